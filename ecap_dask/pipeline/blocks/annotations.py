"""Prior weights from annotations, learnt across the blocks. Each half of the genome gets the other's."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecap_dask.data.dataset import Annotated
from ecap_dask.pipeline.blocks.quick_task import Sweep, Weights
from ecap_dask.pipeline.enrichment import Sum, enrichment_table, near_best, weights_from, without_half

_SURE = 0.9  # the probability of a clump whose signal is learnt from


def learnt_weights(
    annotated: Annotated, columns: np.ndarray, given: Weights, sweep: Sweep
) -> tuple[Weights, list[dict[str, Any]]]:
    """The given weights times the learnt ones, and the table of enrichments."""
    rows, logs = annotated.values[columns], given.logs(np.arange(len(columns)))
    genome, signals, middle = Sum.of(rows, logs), [], len(columns) // 2
    for clump, factors, chance in zip(sweep.leads.clumps, sweep.factors, sweep.probabilities, strict=True):
        if chance > _SURE:
            signals.append((int(clump[0] >= middle), near_best(rows[clump], factors + logs[clump]), genome))
    halves = [
        weights_from(own, without_half(signals, half, rows.shape[1]))
        for half, own in enumerate(np.split(rows, [middle]))
    ]
    weights = np.exp(logs) * np.concatenate([own / own.mean() for own in halves])
    table = enrichment_table(annotated.names, signals, np.ptp(rows, axis=0) > 0)
    return Weights((weights / weights.mean()).astype(np.float32)), table.to_dict("records")  # type: ignore[return-value]
