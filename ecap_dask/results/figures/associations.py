"""Each feature's own test: Manhattan and QQ plots. Their size does not grow with the number of features."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.messages import shorten
from ecap_dask.results.answer import threshold
from ecap_dask.results.fields import FitData
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.layout import Layout, layout_of
from ecap_dask.results.figures.marks import Blank, Chart, Key, Mark, Note, PlotAxis, Points, Segments, padded
from ecap_dask.results.text import p_value

NO_TESTS = "This result has no p-values. Fit again to get them."
SET_ASIDE = "contradicts its neighbours"
_COLUMNS, _ROWS = 320, 48  # of the grid, in which each cell gets one point
_NAMED, _AT_ONCE = 30, 2**16
_LOCUS = 1e7  # bases
_LD_COLOURS = ("#9aa7b4", marks.SKY, marks.GREEN, marks.ORANGE, marks.VERMILION)
_UNKNOWN_LD = "#d3dae1"


class Measure(NamedTuple):
    """What the height of a point stands for. It is never negative."""

    column: str
    label: str
    tip: Callable[[float], str]


P_VALUES = Measure("minus_log10_p", "−log₁₀ p", lambda height: f"p = {p_value(height)}")


def manhattan(result: FitData) -> Chart | Blank:
    features = result.features
    if "minus_log10_p" not in features:
        return Blank("Associations", NO_TESTS)
    return association_chart(features, layout_of(features), result.lead, threshold(result))


def association_chart(
    features: pd.DataFrame,
    layout: Layout,
    lead: int | None,
    line: float | None,
    title: str = "Associations",
    measure: Measure = P_VALUES,
) -> Chart:
    """−log p along the layout. Within one chromosome, points are coloured by ``lead_r2``."""
    heights, level = features[measure.column].to_numpy(float), -np.log10(line or 1.0)
    heights = np.where(np.isfinite(heights), heights, np.nan)
    top = max(float(np.fmax.reduce(heights, initial=1.0)), level)
    y = PlotAxis(measure.label, (-0.03 * top, 1.16 * top), grid=True)
    drawn, (left, right), keys = layout.backdrop(y, named=True), layout.axis.limits, []
    tested = np.flatnonzero(~np.isnan(heights))
    groups = [(tested, marks.BLUE)]
    if layout.shaded is None and lead is not None and "lead_r2" in features and features["lead_r2"].count():
        r2 = features["lead_r2"].to_numpy(float)[tested]
        bins = np.where(np.isnan(r2), -1, np.minimum(np.floor(5 * r2), 4))
        groups = [(tested[bins == k], colour) for k, colour in enumerate((_UNKNOWN_LD, *_LD_COLOURS), -1)]
        keys = [Key(f"{k / 5:g}–{(k + 1) / 5:g}", colour) for k, colour in enumerate(_LD_COLOURS)][::-1]
        keys[0] = Key("r² with the lead: 0.8–1", _LD_COLOURS[-1])
        keys += [Key("not known", _UNKNOWN_LD)] * bool(len(groups[0][0]))
    for rows, colour in groups:
        drawn += _cloud(features, rows, layout, heights, top, colour, measure)
    if line:
        drawn.append(Segments(left, level, right, level, marks.VERMILION, dashed=True))
    if lead is not None and not np.isnan(heights[lead]):
        place, name = layout.places[lead], shorten(features["feature"].iloc[lead], 24)
        tip = f"{name}: {measure.tip(heights[lead])}"
        drawn.append(Points(place, heights[lead], marks.INK, 5, hollow=True, opacity=0, tips=[tip]))
        drawn.append(Note(place, heights[lead], name, rise=14, align=layout.align(place)))
        keys.append(Key("Lead", marks.INK, "ring"))
    return Chart(title, layout.axis, y, drawn, keys, height=200)


def _cloud(
    features: pd.DataFrame,
    rows: np.ndarray,
    layout: Layout,
    heights: np.ndarray,
    top: float,
    colour: str,
    measure: Measure,
) -> list[Mark]:
    """A point in each occupied cell of a grid. Cells that are full from the floor up become a bar."""
    if not len(rows):
        return []
    left, right = layout.axis.limits
    tallest = np.full((_COLUMNS + 1) * (_ROWS + 2), -1.0)
    owners = np.full(len(tallest), -1)
    for part in np.array_split(rows, len(rows) // _AT_ONCE + 1):
        across = ((layout.places[part] - left) * (_COLUMNS / (right - left))).astype(np.intp)
        cells = across * (_ROWS + 2) + (heights[part] * (_ROWS / top)).astype(np.intp)
        np.maximum.at(tallest, cells, heights[part])
        best = heights[part] == tallest[cells]
        owners[cells[best]] = part[best]
    grid = owners.reshape(_COLUMNS + 1, -1)
    floor = (grid < 0).argmax(axis=1)
    floor[floor < 4] = 0
    bars = grid[floor > 0, floor[floor > 0] - 1]
    shown = grid[(grid >= 0) & (np.arange(_ROWS + 2) >= floor[:, None])]
    shown = shown[np.argsort(-heights[shown], kind="stable")]
    named = shown[:_NAMED][heights[shown[:_NAMED]] > top / 3] if "feature" in features else shown[:0]
    names = features["feature"].iloc[named] if len(named) else []
    tips = [f"{shorten(name)}: {measure.tip(heights[i])}" for name, i in zip(names, named, strict=True)]
    return [
        Segments(layout.places[bars], 0, layout.places[bars], heights[bars], colour, 4),
        Points(layout.places[shown], heights[shown], colour, 2.4 if len(rows) > 300 else 3, tips=tips),
    ]


def qq(result: FitData, layout: Layout | None = None) -> Chart | Blank:
    if "minus_log10_p" not in result.features:
        return Blank("QQ plot", NO_TESTS)
    # Within a locus, one signal lifts most variants, and the factor would say nothing of confounding.
    layout = layout or layout_of(result.features)
    is_locus = layout.unit is not None and np.ptp(layout.places) * layout.unit < _LOCUS
    return qq_chart(result.features["minus_log10_p"].to_numpy(float), inflation=not is_locus)


def qq_chart(minus_log10: np.ndarray, inflation: bool = False) -> Chart | Blank:
    observed = np.sort(minus_log10[np.isfinite(minus_log10)])[::-1]
    if not (count := len(observed)):
        return Blank("QQ plot", "Nothing was tested.")
    ranks = np.union1d(np.arange(min(count, 100)), np.geomspace(1, count, 300).round().astype(int) - 1)
    expected = -np.log10((ranks + 0.5) / count)
    x = PlotAxis("Expected −log₁₀ p", padded(0, expected), grid=True)
    y = PlotAxis("Observed −log₁₀ p", padded(0, expected, observed[0]), grid=True)
    drawn: list[Mark] = [
        Segments(0, 0, expected[0], expected[0], marks.GREY, dashed=True),
        Points(expected, observed[ranks], marks.BLUE, 2.6),
    ]
    if inflation:
        normal, middle = (
            NormalDist(),
            10 ** -min(float(observed[(count - 1) // 2 : count // 2 + 1].mean()), 300),
        )
        ratio = (normal.inv_cdf(middle / 2) / normal.inv_cdf(0.25)) ** 2
        drawn.append(Note(0, y.limits[1], f"Inflation factor {ratio:.2f}", rise=-10, align="left"))
    return Chart("QQ plot", x, y, drawn)


def expected_z(result: FitData) -> Chart | Blank:
    title, features = "Observed against expected z", result.features
    if "expected_z" not in features or not features["expected_z"].count():
        return Blank(title, "No z-scores were predicted from LD.")
    rows = features.dropna(subset=["z", "expected_z"])
    z, expected, aside = rows["z"].to_numpy(), rows["expected_z"].to_numpy(), rows["status"] == SET_ASIDE
    low, high = limits = padded(z, expected)
    cells = (np.array([z, expected]).T - low) // ((high - low) / 90) @ [100, 1]
    worst = np.argsort(-np.abs(z - expected), kind="stable")
    drawn: list[Mark] = [Segments(low, low, high, high, marks.GREY, dashed=True)]
    for is_aside, colour in ((False, marks.BLUE), (True, marks.VERMILION)):
        own = worst[aside.to_numpy()[worst] == is_aside]
        own = own[np.sort(np.unique(cells[own], return_index=True)[1])]
        tips = [shorten(name) for name in rows["feature"].iloc[own[:_NAMED]]]
        drawn.append(Points(expected[own], z[own], colour, 3, hollow=is_aside, opacity=0.6, tips=tips))
    keys = [Key("Set aside: it contradicts its neighbours", marks.VERMILION, "ring")] * bool(aside.any())
    x = PlotAxis("Expected z", limits, grid=True)
    return Chart(title, x, PlotAxis("Observed z", limits, grid=True), drawn, keys)
