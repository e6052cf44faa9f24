"""Figures of what was found: coefficients, the leading models, and correlation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ecap_dask.families import family_of
from ecap_dask.messages import shorten
from ecap_dask.results.fields import FitData
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.marks import Blank, Boxes, Chart, Key, Mark, Note, PlotAxis, Points, Segments
from ecap_dask.results.names import labels
from ecap_dask.results.tables import CONDITION, leading_features
from ecap_dask.results.text import interval, number, probability

MOST_FEATURES = 20
MOST_MODELS = 12
ROW_HEIGHT = 24
NO_FEATURE = "No feature has an appreciable probability."


def feature_rows(names: Iterable[str], top: float = -0.5) -> PlotAxis:
    """An axis with a row for each name, from the top down."""
    ticks = [(float(row), shorten(name, 20)) for row, name in enumerate(names)]
    return PlotAxis("", (len(ticks) - 0.5, top), ticks)


def _cells(rows: np.ndarray, columns: np.ndarray, colours: list[str], tips: list[str]) -> Boxes:
    return Boxes(columns - 0.47, rows - 0.46, columns + 0.47, rows + 0.46, colours, tips)


def coefficients(result: FitData) -> Chart | Blank:
    title = "Coefficients"
    table = leading_features(result, MOST_FEATURES, min_pip=0.05).head(MOST_FEATURES)
    if table.empty:
        return Blank(title, NO_FEATURE)
    y = feature_rows(labels(result, table.index))
    drawn: list[Mark] = [Segments(0, y.limits[0], 0, y.limits[1], marks.GREY, dashed=True)]
    keys, ends = [], [np.zeros(1)]
    # A selected feature has two estimates, which share its row.
    apart = np.where(table["coef_selected"].notna(), 0.16, 0.0)
    for kind, colour, shift in (("average", marks.BLUE, -apart), ("selected", marks.ORANGE, apart)):
        mean, lower, upper = table[[f"coef_{kind}", f"lower_{kind}", f"upper_{kind}"]].to_numpy(float).T
        rows = np.flatnonzero(np.isfinite(mean))
        if rows.size:
            hollow, level = kind == "selected", rows + shift[rows]
            tips = [f"{number(mean[i])} ({interval(lower[i], upper[i])})" for i in rows]
            drawn.append(Segments(lower[rows], level, upper[rows], level, colour, 2))
            drawn.append(Points(mean[rows], level, colour, hollow=hollow, tips=tips))
            keys.append(Key(CONDITION[kind].capitalize(), colour, "ring" if hollow else "dot"))
            ends += [mean, lower, upper]
    x = PlotAxis(
        f"{family_of(result.settings).prose.coefficient}, with its 95% interval",
        marks.padded(*ends),
        grid=True,
    )
    return Chart(title, x, y, drawn, keys, height=max(30 * len(table), 90))


def models(result: FitData) -> Chart | Blank:
    title = "Leading models"
    leading = result.models.head(MOST_MODELS)
    chances, members = leading["probability"].to_numpy(), leading["features"].tolist()
    weight: dict[int, float] = defaultdict(float)
    for model, chance in zip(members, chances, strict=True):
        for index in model:
            weight[index] += chance
    if not weight:
        return Blank(title, "The only model recorded has no features.")
    shown = sorted(weight, key=weight.__getitem__, reverse=True)[: MOST_FEATURES + 5]
    names = labels(result, shown)
    signs = np.where(result.features["coef_average"].to_numpy()[shown] < 0, marks.VERMILION, marks.BLUE)
    rows, columns = np.indices((len(shown), len(members))).reshape(2, -1)
    inside = [shown[row] in members[column] for row, column in zip(rows, columns, strict=True)]
    colours = np.where(inside, signs[rows], marks.PALE).tolist()
    # Above the map, a bar for each model's probability.
    floor, rank = -0.8, np.arange(len(members))
    tops = floor - 0.04 - 2 * chances / chances.max()
    tips = [f"Model {i + 1}, size {len(members[i])}: {probability(chances[i])}" for i in rank]
    drawn: list[Mark] = [
        _cells(rows, columns, colours, []),
        Boxes(rank - 0.47, tops, rank + 0.47, floor, [marks.GREY] * len(rank), tips),
        *(
            Note(i, tops[i], f"{chances[i]:.2f}", rise=8, optional=i > 0)
            for i in rank.tolist()
            if chances[i] >= 0.005 or i == 0
        ),
    ]
    y = feature_rows(names, top=-3.6)
    y = PlotAxis("", y.limits, [(-1.5, "Probability"), *(y.ticks or [])])
    x = PlotAxis(
        "Model, best first", (-0.5, max(len(rank), 4) - 0.5), [(i, str(i + 1)) for i in rank.tolist()]
    )
    keys = [Key("Positive effect", marks.BLUE, "square"), Key("Negative effect", marks.VERMILION, "square")]
    return Chart(title, x, y, drawn, keys, height=ROW_HEIGHT * (len(shown) + 3))


def correlation(result: FitData) -> Chart | Blank:
    title = "Correlation among the leading features"
    size = min(len(result.leading), 15)
    if size < 2:
        return Blank(title, "Fewer than two features have an appreciable probability.")
    names = labels(result, result.leading[:size])
    rows, columns = np.indices((size, size)).reshape(2, -1)
    values = result.leading_correlation[rows, columns]
    tips = [
        f"{shorten(names[i], 30)} and {shorten(names[j], 30)}: {value:.2f}"
        for i, j, value in zip(rows, columns, values, strict=True)
    ]
    cells = _cells(rows, columns, [marks.diverging(value) for value in values], tips)
    x = PlotAxis(
        "Feature, numbered as on the left", (-0.5, size - 0.5), [(i, str(i + 1)) for i in range(size)]
    )
    y = feature_rows(f"{shorten(name, 15)} · {i + 1}" for i, name in enumerate(names))
    keys = [Key(f"{value:g}", marks.diverging(value), "square") for value in (-1, -0.5, 0, 0.5, 1)]
    return Chart(title, x, y, [cells], keys, height=ROW_HEIGHT * max(size, 6))
