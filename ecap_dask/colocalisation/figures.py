"""Paired locus plots."""

from __future__ import annotations

import numpy as np

from ecap_dask.colocalisation.answer import signal_name
from ecap_dask.colocalisation.compare import Pair
from ecap_dask.results.figures.associations import Measure, association_chart
from ecap_dask.results.figures.layout import layout_of
from ecap_dask.results.figures.marks import Chart

_FACTORS = Measure("height", "log₁₀ Bayes factor", "{:.1f}".format)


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
