"""All that is done to one study's locus before the search."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.locus import Locus, places_of
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.fine_mapping import absent
from ecap_dask.fine_mapping.blocks import find_blocks
from ecap_dask.fine_mapping.conditioning import condition_on
from ecap_dask.fine_mapping.evidence import Evidence, linear_for_a_panel, people_of, weigh
from ecap_dask.fine_mapping.own_ld import linear, student
from ecap_dask.messages import listing

_SHARED = 1e-4  # a dimension that all variants have, so that no product within a block is exactly zero


def examined(
    locus: Locus,
    dropped: np.ndarray | None = None,
    condition: Sequence[str] = (),
    most_nu: float = math.inf,
    plain: bool = False,
) -> tuple[Locus, Evidence]:
    """The locus may gain rows: those of its absent variants that are candidates."""
    evidence = weigh(locus, locus.table["prior_weight"].to_numpy() == 0, dropped, most_nu)
    if not len(evidence.members):
        raise NothingToFit("No variant is left that has a statistic, LD and a prior weight above 0.")
    names = locus.table["variant"].iloc[evidence.members]
    if evidence.factor is None or plain:
        return locus, evidence
    if len(lacking := np.setdiff1d(condition, names.to_numpy(str))):
        raise EcapError(
            f"--condition names {listing(lacking.tolist())}, which the statistics or the LD lack here, or "
            "which was set aside. Name a close proxy instead."
        )
    locus, evidence = _with_absent(locus, evidence)
    if evidence.nu < math.inf:
        _divide(locus, evidence)
    if condition:
        condition_on(locus, evidence, condition)
    return locus, evidence


def _with_absent(locus: Locus, evidence: Evidence) -> tuple[Locus, Evidence]:
    lacking, members = locus.absent, evidence.members
    sizes = lacking["z"].abs().where(lacking["prior_weight"] > 0).to_numpy(float)
    sizes = np.where(lacking["n"] < 0.1 * locus.table["n"].max(), np.nan, sizes)
    chosen = np.argsort(-sizes, kind="stable")[: min(absent.MOST, np.count_nonzero(sizes >= absent.NOTABLE))]
    if not len(chosen):
        return locus, evidence
    assert evidence.factor is not None
    table = _stacked(locus.table.iloc[members], lacking.iloc[chosen])
    given, is_own = table["z"].to_numpy(float)[len(members) :], evidence.nu == math.inf
    strongest = np.abs(locus.table["z"].to_numpy(float)[members]).max()
    dofs = table["dof"].to_numpy(float)[len(members) :]
    z = linear(given, evidence.dof) if is_own else linear_for_a_panel(given, dofs, strongest)
    places = places_of(table)
    ranks = np.argsort(
        np.argsort(table["row"].to_numpy() if np.isnan(places).any() else places, kind="stable")
    )
    frequencies = table["maf"].where(table["maf"] > 0).to_numpy(float)
    variants = absent.Variants(np.append(evidence.linear_z[members], z), places, ranks, frequencies)
    found = absent.with_absent(variants, evidence.factor, evidence.nu)
    if not len(added := np.array(found.rows[len(members) :], int) - len(members)):
        return locus, evidence
    table = _stacked(locus.table, lacking.iloc[chosen[added]].assign(lacks_ld=True))
    order = np.argsort(table["row"].to_numpy(), kind="stable")
    now = np.argsort(order)[np.append(members, len(locus.table) + np.arange(len(added)))]
    fitted = found.z[len(members) :]
    fitted = student(fitted, evidence.dof) if is_own else fitted
    more = {"z": fitted, "status": "candidate", "expected": np.nan, "scales": np.abs(given[added] / fitted)}
    for name, values in more.items():
        setattr(
            evidence, name, np.append(getattr(evidence, name), np.broadcast_to(values, len(added)))[order]
        )
    evidence.factor = found.factor[np.argsort(now)]
    evidence.absorbed = {int(now[row]): value for row, value in found.absorbed.items()}
    return replace(locus, table=table.iloc[order].reset_index(drop=True)), evidence


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: np.append(first[name].to_numpy(), second[name].to_numpy()) for name in first})


def _divide(locus: Locus, evidence: Evidence) -> None:
    assert evidence.factor is not None
    members, factor = evidence.members, evidence.factor
    factor = np.column_stack([factor, np.full(len(factor), _SHARED)])
    places, blocks = places_of(locus.table)[members], None
    if locus.ld_samples != math.inf:  # in the study's own LD, chance correlations are real
        blocks = find_blocks(evidence.z[members], factor, places, people_of(locus), evidence.nu)
    evidence.factor = blocks.factor if blocks else factor
    if blocks:
        evidence.inflation = inflation = np.ones(len(evidence.z))
        inflation[members], evidence.blocks = blocks.inflation, blocks.count
        evidence.take(evidence.z / np.sqrt(inflation))
