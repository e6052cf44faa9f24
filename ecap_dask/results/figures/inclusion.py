"""Inclusion probabilities along the features or the genome. Its size does not grow with their number."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ecap_dask.messages import shorten
from ecap_dask.results.fields import CredibleSet, FitData
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.marks import Boxes, Chart, Key, Mark, Note, PlotAxis, Points, Segments, padded
from ecap_dask.results.text import probability

MOST_POINTS = 1500
LEAST_PIP = 0.001
SET_COLOURS = (marks.BLUE, marks.VERMILION, marks.GREEN, marks.PURPLE, marks.ORANGE, marks.SKY)
TOP = 1.18  # room for two rows of names
CHARACTER_WIDTH = 0.0085  # as a share of the axis, on a wide screen


def inclusion(result: FitData) -> Chart:
    return inclusion_chart(result.features, result.credible_sets)


def inclusion_chart(features: pd.DataFrame, credible_sets: list[CredibleSet]) -> Chart:
    """``features`` needs ``feature``, ``pip``, ``credible_set`` and ``selected``."""
    places, axis, bands = _layout(features)
    pips, sets = features["pip"].to_numpy(), features["credible_set"].to_numpy()
    names, selected = features["feature"].to_numpy(), features["selected"].to_numpy()
    shown = np.flatnonzero((pips >= LEAST_PIP) | (sets >= 0) | selected)
    shown = shown[np.argsort(-pips[shown], kind="stable")[:MOST_POINTS]]

    def lollipops(group: np.ndarray, colour: str, radius: float) -> list[Mark]:
        tall = group[pips[group] >= 0.03]
        tips = [f"{shorten(names[i], 60)}: {probability(pips[i])}" for i in group]
        return [
            Segments(places[tall], 0, places[tall], pips[tall], colour, 1.2),
            Points(places[group], pips[group], colour, radius, tips=tips),
        ]

    drawn: list[Mark] = [*bands, Segments(places.min(), 0, places.max(), 0, marks.GREY, 2.5)]
    drawn += lollipops(shown[sets[shown] < 0], marks.GREY, 3)
    keys, labels = [], []
    for number, found in enumerate(credible_sets):
        colour, lead = SET_COLOURS[number % len(SET_COLOURS)], found.features[0]
        label, height = shorten(names[lead], 18), pips[lead]
        if len(found.features) > 1:
            label, height = f"{label} +{len(found.features) - 1}", found.probability
            tip = f"Set {number}, {len(found.features)} features together: {probability(height)}"
            drawn.append(Segments(places[lead], pips[lead], places[lead], height, colour, dashed=True))
            drawn.append(Points(places[lead], height, colour, 6.5, hollow=True, tips=[tip]))
        drawn += lollipops(shown[sets[shown] == number], colour, 4)
        labels.append((places[lead], height, label))
        if number < len(SET_COLOURS):
            keys.append(Key(f"{'Set' if number else 'Credible set'} {number}", colour))
    if len(credible_sets) > len(SET_COLOURS):
        keys = [Key("In a credible set (colours repeat)", SET_COLOURS[0])]
    if any(len(found.features) > 1 for found in credible_sets):
        keys.append(Key("Whole set", marks.INK, "ring"))
    if keys:
        keys.append(Key("In no set", marks.GREY))
    labels += [
        (places[i], pips[i], shorten(names[i], 18)) for i in shown[:30] if sets[i] < 0 and pips[i] >= 0.2
    ]
    ticks = [(value, f"{value:g}") for value in (0, 0.25, 0.5, 0.75, 1)]
    y = PlotAxis("Inclusion probability", (-0.04, TOP), ticks, grid=True)
    return Chart("Inclusion probabilities", axis, y, drawn + _names(labels, axis), keys, height=280)


def _names(labels: list[tuple[float, float, str]], axis: PlotAxis) -> list[Mark]:
    """Each name above its point, or a row higher; left out where both are taken."""
    low, high = axis.limits
    taken: list[tuple[float, float, float]] = []
    notes: list[Mark] = []
    for x, y, text in labels:
        share, width = (x - low) / (high - low), CHARACTER_WIDTH * (len(text) + 1)
        align = "left" if share < width / 2 else "right" if share > 1 - width / 2 else "center"
        left = share - width * {"left": 0, "center": 0.5, "right": 1}[align]
        for row in (0, 1):
            level = y + 0.065 * row
            if all(left > end or left + width < start or abs(level - at) > 0.055 for start, end, at in taken):
                taken.append((left, left + width, level))
                notes.append(Note(x, level, text, rise=15, align=align, optional=True))
                break
    return notes


def _layout(features: pd.DataFrame) -> tuple[np.ndarray, PlotAxis, list[Mark]]:
    """Each feature's place on the axis; the axis; and a band behind every other chromosome."""
    order = np.arange(len(features), dtype=float)
    if "chromosome" not in features or features["chromosome"].isna().all():
        few = [(float(i), str(i)) for i in range(len(order))] if len(order) < 12 else None
        return order, PlotAxis("Feature, in the order of the matrix", padded(order, margin=0.015), few), []
    codes, found = pd.factorize(features["chromosome"])
    labels = [*map(str, found), "?"]
    codes = np.where(codes < 0, len(found), codes)
    positions = pd.to_numeric(features.get("position", pd.Series(np.nan, features.index)), errors="coerce")
    within = pd.Series(positions.to_numpy(float, na_value=np.nan)).where(np.isfinite)
    known = within.nunique() > 1  # files without a map give every marker position 0
    if not known:
        within = pd.Series(order).groupby(codes).cumcount().astype(float)
    # A feature of unknown position stands at the start of its chromosome.
    starts = within.groupby(codes).transform("min").fillna(0)
    within = within.fillna(starts)
    if known and not codes.any():
        unit, scale = ("Mb", 1e6) if within.max() >= 1e6 else ("", 1.0)
        places = within.to_numpy() / scale
        label = f"Position on chromosome {shorten(labels[0], 20)}" + (f" ({unit})" if unit else "")
        return places, PlotAxis(label, padded(places, margin=0.015)), []

    offsets = (within - starts).to_numpy()
    lengths = pd.Series(offsets).groupby(codes).max()
    lengths = lengths.loc[
        sorted(lengths.index, key=lambda code: (code == len(found), _natural(labels[code])))
    ]
    gap = max(float(lengths.sum()), 1.0) * min(0.008, 0.2 / len(lengths))
    widths = lengths.to_numpy() + gap
    edges = np.concatenate([[0], np.cumsum(widths)])
    left = np.zeros(len(labels))
    left[lengths.index] = edges[:-1] + gap / 2
    wide = np.flatnonzero(widths >= 0.004 * edges[-1])  # a genome can have thousands of small contigs
    ticks: list[tuple[float, str]] = []
    free = -np.inf
    for k in wide:
        text = shorten(re.sub("^chr(?=.)", "", labels[lengths.index[k]], flags=re.IGNORECASE), 12)
        middle, half = edges[k] + widths[k] / 2, CHARACTER_WIDTH * (len(text) + 0.5) / 2 * edges[-1]
        if middle - half >= free:
            ticks.append((middle, text))
            free = middle + half
    shaded = wide[wide % 2 == 1]
    bands = Boxes(edges[shaded], -0.04, edges[shaded + 1], TOP, [marks.PALE] * len(shaded))
    return left[codes] + offsets, PlotAxis("Chromosome", (0.0, float(edges[-1])), ticks), [bands]


def _natural(label: str) -> list[str | int]:
    """Sorts chr2 before chr10, and both before chrX."""
    parts = re.split("([0-9]+)", label.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]
