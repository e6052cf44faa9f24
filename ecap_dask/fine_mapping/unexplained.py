"""The significant variants that the credible sets do not account for."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.locus import Locus, places_of
from ecap_dask.fine_mapping.agreement import beside
from ecap_dask.fine_mapping.evidence import STRONG, Evidence
from ecap_dask.fine_mapping.panel import FAR
from ecap_dask.messages import counted, in_words, shorten
from ecap_dask.model.uncertain_ld import LEFT, NOISE, RESIDUALS
from ecap_dask.posterior.credible_sets import PURITY
from ecap_dask.results.answer import GENOME_WIDE
from ecap_dask.results.methods import CLEANED
from ecap_dask.results.text import probability

_STILL_NOTABLE = 4.0  # a significant variant's conditional |z|
_ONE_SIGNAL = 5e5  # bases, where there is no LD to tell
_SET_ASIDE = ("contradicts its neighbours", "too few samples", *CLEANED)


def unexplained(locus: Locus, evidence: Evidence, table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Three columns, from the ``pip``, ``credible_set`` and ``p_value`` of ``table``.

    ``conditional_z`` is beside the likeliest variant of each set, or for a member beside the other sets'.
    ``unexplained_lead`` groups the unexplained variants into signals, and ``signal_probability`` is the
    probability that a variant in close LD with one, and in no set, has an effect.
    """
    pips, numbers, given = table["pip"], table["credible_set"], locus.table["z"].to_numpy(float)
    leads = [int(np.where(numbers == k, pips, -1).argmax()) for k in range(numbers.max() + 1)]
    significant, members, factor = table["p_value"] <= GENOME_WIDE, evidence.members, evidence.factor
    conditional, chances = np.full((2, len(pips)), np.nan)
    places, listed = places_of(locus.table), np.zeros(len(pips), bool)
    if factor is None:
        far = (np.abs(places[:, None] - places[leads]) > FAR).all(axis=1)
        conditional[far], listed = given[far], far & significant
    else:
        conditional[members], allowing = _conditional(evidence, leads, numbers)
        is_left = (np.abs(conditional) > _STILL_NOTABLE) & (np.abs(conditional) > np.abs(given) / 2)
        listed[members] = (significant & is_left)[members] | (np.abs(allowing) > STRONG)
        for row, z in evidence.absorbed.items():
            if abs(z) > STRONG or (significant[row] and abs(z) > _STILL_NOTABLE):
                listed[row], conditional[row] = True, z
        # Whatever its sign, a z of the size that the neighbours predict comes from their signal.
        is_theirs = np.abs(given) < 1.2 * np.abs(evidence.expected) + 2
        listed |= significant & np.isin(evidence.status, _SET_ASIDE) & ~is_theirs
    listed &= numbers < 0
    names, groups = locus.table["variant"].to_numpy(object), np.full(len(pips), None, object)
    outside = (pips * (numbers < 0))[members]
    while (free := listed & pd.isna(groups)).any():
        lead = int(np.where(free, np.abs(np.where(np.isnan(conditional), given, conditional)), -1).argmax())
        close = (np.abs(places - places[lead]) <= _ONE_SIGNAL) & (
            (evidence.status != "candidate") | (factor is None)
        )
        if factor is not None and evidence.status[lead] == "candidate":
            close[:] = False
            close[members] = np.abs(factor @ factor[members.searchsorted(lead)]) >= PURITY
            chances[free & close] = chances[lead] = min(outside[close[members]].sum(), 1.0)
        groups[free & close] = groups[lead] = names[lead]
    return {"conditional_z": conditional, "signal_probability": chances, "unexplained_lead": groups}


def _conditional(evidence: Evidence, leads: list[int], numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the candidates: as if the LD were exact, and allowing for its errors."""
    assert evidence.factor is not None
    members, factor = evidence.members, evidence.factor
    z, own = evidence.linear_z[members], members.searchsorted(leads)

    def given(others: np.ndarray) -> np.ndarray:
        if evidence.nu < math.inf:
            out = beside(z, factor, others.tolist(), 2 * evidence.nu)[0]
            return out[RESIDUALS] / np.sqrt([out[LEFT] + 0.01 * bool(len(others)), out[NOISE]])
        products = factor[others] @ factor.T
        products[np.arange(len(others)), others] = 1.0
        solved = np.linalg.solve(products[:, others] + 1e-9 * np.eye(len(others)), products)
        left = 1 - (solved * products).sum(axis=0)
        partial = np.where(left > 1e-4, z - z[others] @ solved, 0) / np.sqrt(left.clip(1e-4))
        if evidence.dof < math.inf:
            rest = evidence.dof - z[others] @ np.linalg.lstsq(products[:, others], z[others])[0] - partial**2
            partial *= np.sqrt(max(evidence.dof - len(others) - 1, 1) / np.maximum(rest, 1e-9))
        return np.array([partial, partial])

    found = given(own)
    for number in range(len(leads)):
        found[:, numbers[members] == number] = given(np.delete(own, number))[:, numbers[members] == number]
    return found[0] * np.sqrt(evidence.inflation * np.ones(len(numbers)))[members], found[1]


def warnings_on_unexplained(names: np.ndarray, table: dict[str, np.ndarray], ld: str) -> list[str]:
    leads = np.flatnonzero(table["unexplained_lead"] == names)
    if not len(leads):
        return []
    described = []
    for row in leads[np.argsort(-np.abs(np.nan_to_num(table["conditional_z"][leads])), kind="stable")]:
        z, chance = table["conditional_z"][row], table["signal_probability"][row]
        facts = "set aside" if np.isnan(z) else f"conditional z {z:.1f}"
        facts += "" if np.isnan(chance) else f", probability {probability(chance)}"
        described.append(f"{shorten(names[row], 20)} ({facts})")
    cure = " A larger panel, or the study's own LD, would tell whether they are real." * (ld == "panel")
    return [
        f"The credible sets leave {counted(len(leads), 'significant signal')} unexplained: "
        f"{in_words(described, 4)}. unexplained.tsv lists their variants.{cure}"
    ]
