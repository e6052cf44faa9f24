"""What is to be said of each study, once they have been fitted together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.standard import WARNINGS
from ecap_dask.fine_mapping.doubts import warnings_on
from ecap_dask.fine_mapping.studies.parts import Placed
from ecap_dask.fine_mapping.unexplained import unexplained
from ecap_dask.messages import in_words, with_code
from ecap_dask.pipeline.studies.tables import of_study

ONE_SIGNAL = (
    "No study with a signal has LD that fits, so this is the answer that needs none. It supposes one signal, "
    "and can be wrong if there are more."
)


def overview(studies: Sequence[Placed], used: Sequence[int]) -> pd.DataFrame:
    each = [own.study for own in studies]
    people = np.array([own.locus.ld_samples for own in each], float)
    return pd.DataFrame(
        {
            "study": np.array([own.part.name for own in each], object),
            "samples": np.array([own.size for own in each], float),
            "variants": [len(own.kept) for own in studies],
            "used": np.isin(np.arange(len(each)), used),
            "own_ld": [own.evidence.ld == "study" for own in each],
            "ld_samples": np.where(people < math.inf, people, np.nan),
            "effective_ld_samples": [
                own.evidence.trusted_by_others if own.evidence.ld == "panel" else np.nan for own in each
            ],
            "ld_fit": np.array([str(own.evidence.ld_fit) for own in each], object),
        }
    )


def remarks(
    studies: Sequence[Placed], used: Sequence[int], leads: np.ndarray, in_sets: np.ndarray
) -> tuple[list[str], list[str]]:
    """Notices and warnings. ``leads`` and ``in_sets`` are columns."""
    notices, warnings = list[str](), list[str]()
    lack_variants = all(studies[k].study.locus.untested for k in used)  # else another study has them
    for k, placed in enumerate(studies):
        study, locus, evidence = placed.study, placed.study.locus, placed.study.evidence
        told = [*locus.notices, *locus.allowance.notices, *evidence.notices]
        serious = [notice for code in WARNINGS for notice in with_code(told, code)]
        own = [*serious, *evidence.warnings]
        if evidence.ld == "none":  # its own warning speaks of one signal, which is not the cure here
            left_out = f" So it was left out, with its |z| of up to {study.strongest:.1f}." * (k not in used)
            cure = "Give it signed correlations from people of its ancestry, for the same alleles."
            own = [
                *(text for text in own if evidence.ld_fit not in text),
                f"{evidence.ld_fit}{left_out} {cure}",
            ]
        elif k in used:
            rows = (placed.rows[np.isin(placed.columns[placed.rows], wanted)] for wanted in (leads, in_sets))
            own += warnings_on(locus if lack_variants else replace(locus, untested=None), evidence, *rows)
        notices += [of_study(study.part.name, text) for text in told if text not in serious]
        warnings += [of_study(study.part.name, text) for text in own]
    return notices, warnings


def left_unexplained(
    studies: Sequence[Placed], names: np.ndarray, table: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """As for one study. Each variant has the values of the study where the sets leave most of it."""
    conditional, chances = np.full((2, len(names)), np.nan)
    leads, ranks = np.full(len(names), None, object), np.full(len(names), -1.0)
    for placed in studies:
        study, columns = placed.study, placed.columns
        numbers = np.where(study.evidence.status == "candidate", table["credible_set"][columns], -1)
        numbers = np.unique(np.append(-1, numbers), return_inverse=True)[1][1:] - 1  # of the sets that it has
        own = {
            "pip": table["pip"][columns],
            "credible_set": numbers,
            "p_value": 10.0 ** -study.minus_log10_p.clip(max=300),
        }
        found = unexplained(study.locus, study.evidence, own)
        is_listed = pd.notna(found["unexplained_lead"]) & (table["credible_set"][columns] < 0)
        rank = np.abs(np.nan_to_num(found["conditional_z"])) + 1e6 * is_listed
        wins = rank > ranks[columns]
        ranks[columns[wins]], chances[columns[wins]] = rank[wins], found["signal_probability"][wins]
        conditional[columns[wins]] = (found["conditional_z"] * placed.signs)[wins]
        rows = pd.Index(study.locus.table["variant"]).get_indexer(found["unexplained_lead"][wins & is_listed])
        leads[columns[wins & is_listed]] = names[columns[rows]]
    # One signal can be left over in several studies, under the lead of each.
    places = pd.Index(names).get_indexer(leads[listed := pd.notna(leads)])
    leads[listed] = np.where(pd.notna(leads[places]), leads[places], leads[listed])
    own_leads = pd.Index(names).get_indexer(leads[listed])
    leads[own_leads] = names[own_leads]
    return {"conditional_z": conditional, "signal_probability": chances, "unexplained_lead": leads}


def shared_panel(sources: Mapping[str, LdSource]) -> list[str]:
    sharing: dict[str, list[str]] = {}
    for name, ld in sources.items():
        sharing.setdefault(ld.fingerprint, []).extend([] if ld.is_none else [name])
    return [
        f"{in_words(names, 10)} have the same LD, which suits them only if they are of one ancestry."
        for names in sharing.values()
        if len(names) > 1
    ]
