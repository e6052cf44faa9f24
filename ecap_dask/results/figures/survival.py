"""Figures for survival times and counts: Kaplan–Meier curves, and events against those expected."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.outcome import Outcome
from ecap_dask.families.cox.times import risk_sets
from ecap_dask.families.scores import ratio
from ecap_dask.messages import counted, shorten
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.marks import Blank, Chart, Key, Mark, PlotAxis, Points, Segments, padded

_COLOURS = marks.BLUE, marks.GREY, marks.VERMILION
_MOST_STEPS, _MOST_CENSORED = 150, 60  # that are drawn of a curve
_EVENTS_A_GROUP = 15


def risk_groups(held_out: Any) -> Chart | Blank:
    """Of a cross-validation or a second cohort."""
    title, table = "Survival by predicted risk, held-out samples", held_out.predictions
    if "event" not in table:
        return Blank(title, "It needs survival times.")
    risks = table.groupby("sample", sort=False)["predicted"].transform("mean")  # over any repeats
    once = ~table["sample"].duplicated().to_numpy()
    groups, names = thirds(risks.to_numpy()[once], ("Low risk", "Middle", "High risk"))
    return kaplan_meier(title, held_out.response, table[once], groups, names)


def by_feature(title: str, response: str, samples: pd.DataFrame, values: np.ndarray) -> Chart:
    known = ~np.isnan(values)
    levels, groups = np.unique(values[known], return_inverse=True)
    names: Sequence[str] = [f"{level:.3g}" for level in levels]
    if len(levels) > len(_COLOURS):
        groups, names = thirds(values[known], ("Low", "Middle", "High"))
    return kaplan_meier(title, response, samples[known], groups, names, height=170)


def thirds(values: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, Sequence[str]]:
    """Equal values stay together, so a third can be empty."""
    from scipy.stats import rankdata

    return (3 * (rankdata(values) - 0.5) / len(values)).astype(int), names


def kaplan_meier(
    title: str,
    response: str,
    table: pd.DataFrame,
    groups: np.ndarray,
    names: Sequence[str],
    height: int = 240,
) -> Chart:
    """Dots mark censored times."""
    outcome, drawn, keys = Outcome.of_table(table, "cox"), list[Mark](), []
    for group in np.unique(groups):
        own, colour = outcome.subset(groups == group), _COLOURS[group * (3 if len(names) > 2 else 6) // 3]
        sets = risk_sets(own, stratified=False)
        x, y = np.append(0.0, sets.times), np.append(1.0, sets.kaplan_meier())
        censored = _some(np.unique(own.y[own.columns["event"] == 0]), _MOST_CENSORED)
        heights, kept = (
            y[np.searchsorted(sets.times, censored, "right")],
            _some(np.arange(len(x)), _MOST_STEPS),
        )
        x, y = x[kept], y[kept]
        drawn += [
            Segments(x, y, np.append(x[1:], own.y.max()), y, colour, 2),
            Segments(x[1:], y[:-1], x[1:], y[1:], colour, 2),
            Points(censored, heights, colour, 2, hollow=True),
        ]
        keys.append(
            Key(f"{names[group]} ({counted(int(sets.ties.sum()), 'event')} in {len(own.y):,})", colour)
        )
    across = PlotAxis(shorten(response, 40), padded(0, outcome.y, margin=0.02))
    return Chart(title, across, PlotAxis("Share with no event", padded(0, 1), grid=True), drawn, keys, height)


def expected_events(held_out: Any) -> Chart | Blank:
    title, table = "Calibration, held-out samples", held_out.predictions
    is_timed = "expected_events" in table
    names = ["counted_events", "expected_events"] if is_timed else ["observed", "predicted"]
    table = table.dropna(subset=names)
    (observed, expected), predicted = table[names].to_numpy().T, table["predicted"].to_numpy()
    if not expected.sum():
        return Blank(title, "No event is expected.")
    samples = pd.factorize(table["sample"])[0]
    repeats = len(samples) / (samples.max() + 1)
    count = int(
        np.clip(min(observed.sum() / _EVENTS_A_GROUP, len(samples) / _EVENTS_A_GROUP) / repeats, 2, 8)
    )
    bins, rows = np.searchsorted(np.quantile(predicted, np.arange(1, count) / count), predicted), []
    for own in (bins == number for number in np.unique(bins)):
        found = ratio(observed[own], expected[own])
        ends = found.interval(np.unique(samples[own], return_inverse=True)[1])
        rows.append(expected[own].mean() * np.array([1, found.value, *ends]))
    x, y, lower, upper = np.array(rows).T
    low, high = limits = padded(0, x, upper, y)
    drawn: list[Mark] = [
        Segments(low, low, high, high, marks.GREY, dashed=True),
        Segments(x, lower, x, upper, marks.SKY, 2),
        Points(x, y, marks.BLUE, 4),
    ]
    what = "events for each sample" if is_timed else "mean count"
    return Chart(
        title, PlotAxis(f"Expected {what}", limits, grid=True), PlotAxis("Observed", limits, grid=True), drawn
    )


def _some(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.unique(np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int))]
