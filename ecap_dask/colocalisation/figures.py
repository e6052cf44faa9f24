"""Paired locus plots, and one study against the other."""

from __future__ import annotations

import numpy as np

from ecap_dask.colocalisation.answer import signal_name
from ecap_dask.colocalisation.compare import Pair
from ecap_dask.messages import shorten
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.associations import Measure, association_chart
from ecap_dask.results.figures.layout import layout_of
from ecap_dask.results.figures.marks import Chart, Key, Mark, PlotAxis, Points, padded

_FACTORS = Measure("height", "log₁₀ Bayes factor", "{:.1f}".format)
_CELLS, _NAMED = 90, 20  # along each axis, of which each gets one point; variants with a tip


def paired_loci(pair: Pair) -> list[Chart]:
    """Each signal beside its trait's others, over the shared variants and on one axis."""
    placed = pair.first if pair.first["position"].count() else pair.second
    layout = layout_of(placed.assign(chromosome=placed["chromosome"].where(placed["chromosome"] != "")))
    charts = []
    for signal, table in zip(pair.signals, (pair.first, pair.second), strict=True):
        lead = next(iter(np.flatnonzero(table["feature"] == signal.members[0]).tolist()), None)
        heights = table.assign(height=table["log_bayes_factor"].clip(lower=0) / np.log(10))
        charts.append(
            association_chart(heights, layout, lead, None, signal_name(signal.trait, signal.number), _FACTORS)
        )
    return charts


def one_against_the_other(pair: Pair) -> Chart:
    tables = pair.first, pair.second
    logs = np.array([table["log_bayes_factor"].to_numpy(float) for table in tables]) / np.log(10)
    heights, order = logs.clip(0), np.argsort(-logs.sum(axis=0), kind="stable")
    cells = (heights / heights.max(axis=1, keepdims=True).clip(1) * _CELLS).astype(int).T @ [_CELLS + 1, 1]
    shown = order[np.sort(np.unique(cells[order], return_index=True)[1])]
    tips = [shorten(name) for name in pair.first["feature"].iloc[shown[:_NAMED]]]
    (x, y), (across, up) = heights[:, shown], (signal_name(own.trait, own.number) for own in pair.signals)
    drawn: list[Mark] = [
        Points(x, y, marks.BLUE, 3, opacity=0.6, tips=tips),
        Points(x[0], y[0], marks.INK, 5, hollow=True, opacity=0, tips=tips[:1]),
    ]
    return Chart(
        "One study against the other, in log₁₀ Bayes factors",
        PlotAxis(across, padded(0, 1, x), grid=True),
        PlotAxis(up, padded(0, 1, y), grid=True),
        drawn,
        [Key(f"Likeliest shared variant: {shorten(tips[0], 24)}", marks.INK, "ring")],
    )
