"""Locus plots: −log p above the probabilities, on one axis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ecap_dask.results.answer import threshold
from ecap_dask.results.fields import CredibleSet, FitData
from ecap_dask.results.figures.associations import NO_TESTS, association_chart
from ecap_dask.results.figures.inclusion import inclusion_chart
from ecap_dask.results.figures.layout import Layout, layout_of, positions_of
from ecap_dask.results.figures.marks import Blank, Chart

MOST_LOCI, MOST_IN_BLOCKS = 6, 20
_REACH, _NEIGHBOURS = 250_000, 40  # bases either way; and features, where they are sparse


def panels(
    features: pd.DataFrame, layout: Layout, sets: list[CredibleSet], lead: int | None, line: float | None
) -> list[Chart]:
    """Without p-values, as in a released result, there is only the lower panel."""
    lower = inclusion_chart(features, sets, layout)
    if "minus_log10_p" not in features:
        return [lower]
    return [association_chart(features, layout, lead, line), replace(lower, height=200)]


def close_ups(result: FitData) -> Iterator[tuple[list[int], list[Chart]]]:
    """Around each credible set that is a small part of the whole: the sets in view, and the panels."""
    features, seen = result.features, set[int]()
    if not result.credible_sets or "minus_log10_p" not in features:
        return
    if (positions := positions_of(features)) is None:
        if not result.blocks:
            return
        # The columns are in the genome's order, as if a thousand bases apart.
        positions = 1000.0 * np.arange(len(features))
    heights, line, count = features["minus_log10_p"].to_numpy(), threshold(result), 0
    leads = [int(found.features[0]) for found in result.credible_sets]
    for number in np.argsort(-heights[leads], kind="stable").tolist():
        if number in seen or count == (MOST_IN_BLOCKS if result.blocks else MOST_LOCI):
            continue
        rows = _around(features, positions, result.credible_sets[number].features)
        if not 1 < len(rows) < len(features) / 3:
            continue
        inside = np.flatnonzero(np.isin(leads, rows)).tolist()
        seen.update(inside)
        count += 1
        sets = [
            replace(found, features=np.searchsorted(rows, found.features) if k in inside else rows[:0])
            for k, found in enumerate(result.credible_sets)
        ]
        lead, near = leads[number], features.iloc[rows].assign(lead_r2=_r2_in_set(result, number, rows))
        yield inside, panels(near, layout_of(near), sets, int(np.searchsorted(rows, lead)), line)


def locus(result: FitData) -> Chart | Blank:
    """The upper panel around the lead."""
    features, lead = result.features, result.lead
    if lead is None or "minus_log10_p" not in features:
        return Blank("Associations", NO_TESTS)
    if (positions := positions_of(features)) is not None and not np.isnan(positions[lead]):
        rows = _around(features, positions, np.array([lead]))
        features, lead = features.iloc[rows], int(np.searchsorted(rows, lead))
    return association_chart(features, layout_of(features), lead, threshold(result))


def _around(features: pd.DataFrame, positions: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The rows near the first member, with room for the others on its chromosome."""
    distances = np.abs(positions - positions[members[0]])
    if "chromosome" in features:
        chromosomes = features["chromosome"]
        distances[~chromosomes.eq(chromosomes.iloc[members[0]]).to_numpy(bool, na_value=False)] = np.nan
    known = np.sort(distances[~np.isnan(distances)])
    if not len(known):
        return members[:0]
    reach = max(1.2 * np.nanmax(distances[members]), known[:_NEIGHBOURS][-1], min(_REACH, known[-1] / 4))
    return np.flatnonzero(distances <= reach)


def _r2_in_set(result: FitData, number: int, rows: np.ndarray) -> np.ndarray:
    """Of these rows with the set's most probable feature; NaN where the fit did not use their LD."""
    signals = result.signals
    if signals is None or not len(signals.r2) or not result.features["lead_r2"].count():
        return np.full(len(rows), np.nan)
    columns, *_, r2 = signals.of(number)
    places = np.searchsorted(columns, rows).clip(max=len(columns) - 1)
    return np.where(columns[places] == rows, r2[places], np.nan)
