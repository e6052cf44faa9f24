"""Paired locus plots."""

from __future__ import annotations

import numpy as np

from ecap_dask.colocalisation.answer import signal_name
from ecap_dask.colocalisation.compare import Pair
from ecap_dask.model.p_values import of_z
from ecap_dask.results.figures.associations import association_chart
from ecap_dask.results.figures.layout import layout_of
from ecap_dask.results.figures.marks import Chart


def paired_loci(pair: Pair) -> list[Chart]:
    """Each signal beside its trait's others, over the shared variants and on one axis."""
    placed = pair.first if pair.first["position"].count() else pair.second
    layout = layout_of(placed.assign(chromosome=placed["chromosome"].where(placed["chromosome"] != "")))
    charts = []
    for signal, table in zip(pair.signals, (pair.first, pair.second), strict=True):
        lead = next(iter(np.flatnonzero(table["feature"] == signal.members[0]).tolist()), None)
        heights = table.assign(minus_log10_p=of_z(table["z"].to_numpy(float)))
        charts.append(
            association_chart(heights, layout, lead, None, signal_name(signal.trait, signal.number))
        )
    return charts
