"""Inclusion probabilities along the features or the genome. Its size does not grow with their number."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecap_dask.messages import shorten
from ecap_dask.results.fields import CredibleSet, FitData
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.layout import CHARACTER_WIDTH, Layout, layout_of
from ecap_dask.results.figures.marks import Chart, Key, Mark, Note, PlotAxis, Points, Segments
from ecap_dask.results.text import probability, set_label

MOST_POINTS, MOST_NAMED = 1500, 100
LEAST_PIP = 0.001
SET_COLOURS = (marks.BLUE, marks.VERMILION, marks.GREEN, marks.PURPLE, marks.ORANGE, marks.SKY)
TOP = 1.22  # room for two rows of names


def inclusion(result: FitData) -> Chart:
    return inclusion_chart(result.features, result.credible_sets, layout_of(result.features))


def inclusion_chart(features: pd.DataFrame, credible_sets: list[CredibleSet], layout: Layout) -> Chart:
    """``features`` needs ``feature``, ``pip`` and ``credible_set``. A set that is out of view is empty."""
    places, axis = layout.places, layout.axis
    pips, sets = features["pip"].to_numpy(), features["credible_set"].to_numpy()
    shown = np.flatnonzero((pips >= LEAST_PIP) | (sets >= 0))
    shown = shown[np.argsort(-pips[shown], kind="stable")[:MOST_POINTS]]
    # Of faint points that would cover one another, the first is enough.
    cells = (places[shown] - axis.limits[0]) // (np.ptp(axis.limits) / 300) + 1000 * (pips[shown] // 0.01)
    uncovered = np.isin(np.arange(len(shown)), np.unique(cells, return_index=True)[1])
    shown = shown[uncovered | (pips[shown] >= 0.02) | (sets[shown] >= 0)]
    in_view = {number: found for number, found in enumerate(credible_sets) if len(found.features)}
    named = [*shown.tolist(), *(found.features[0] for found in in_view.values())]
    names = dict(zip(named, features["feature"].iloc[named].tolist(), strict=True))
    ticks = [(value, f"{value:g}") for value in (0, 0.25, 0.5, 0.75, 1)]
    y = PlotAxis("Inclusion probability", (-0.04, TOP), ticks, grid=True)

    def lollipops(group: np.ndarray, colour: str, radius: float) -> list[Mark]:
        tall = group[pips[group] >= 0.03]
        tips = [f"{shorten(names[i], 60)}: {probability(pips[i])}" for i in group[:MOST_NAMED]]
        return [
            Segments(places[tall], 0, places[tall], pips[tall], colour, 1.2),
            Points(places[group], pips[group], colour, radius, tips=tips),
        ]

    drawn = [*layout.backdrop(y), Segments(places.min(), 0, places.max(), 0, marks.GREY, 2.5)]
    drawn += lollipops(shown[sets[shown] < 0], marks.GREY, 3)
    keys, labels = list[Key](), []
    for number, found in in_view.items():
        colour, lead = SET_COLOURS[number % len(SET_COLOURS)], found.features[0]
        label, height = shorten(names[lead], 18), pips[lead]
        if len(found.features) > 1:
            label, height = f"{label} +{len(found.features) - 1}", found.probability
            tip = f"Set {set_label(number)}, {len(found.features)} features together: {probability(height)}"
            drawn.append(Segments(places[lead], pips[lead], places[lead], height, colour, dashed=True))
            drawn.append(Points(places[lead], height, colour, 6.5, hollow=True, tips=[tip]))
        drawn += lollipops(shown[sets[shown] == number], colour, 4)
        labels.append((places[lead], height, label))
        keys.append(Key(f"{'Set' if keys else 'Credible set'} {set_label(number)}", colour))
    if len(keys) > len({key.colour for key in keys}):
        keys = [Key("In a credible set (colours repeat)", SET_COLOURS[0])]
    if any(len(found.features) > 1 for found in credible_sets):
        keys.append(Key("Whole set", marks.INK, "ring"))
    if keys:
        keys.append(Key("In no set", marks.GREY))
    labels += [
        (places[i], pips[i], shorten(names[i], 18)) for i in shown[:30] if sets[i] < 0 and pips[i] >= 0.2
    ]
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
            level = y + 0.08 * row
            if all(left > end or left + width < start or abs(level - at) > 0.07 for start, end, at in taken):
                taken.append((left, left + width, level))
                notes.append(Note(x, level, text, rise=15, align=align, optional=True))
                break
    return notes
