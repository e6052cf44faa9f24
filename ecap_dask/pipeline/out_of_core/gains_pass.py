"""A pass that tests every column of the matrix against the leading models."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.rss_gains import LeastSquares, largest, rss_gains
from ecap_dask.model.correlations import CANDIDATE, Correlations
from ecap_dask.pipeline.passes import blocks, missing_code, spans
from ecap_dask.pipeline.problem import PriorWeights
from ecap_dask.pipeline.stages.statistics import Statistics

_SWAP_DEPTH = 9.0  # log-likelihood that a swap may cost and still matter


class Test(NamedTuple):
    leader: LeastSquares
    swaps: bool  # or else additions
    wanted: int


def promising_columns(
    statistics: Statistics,
    weights: PriorWeights | None,
    vectors: np.ndarray,
    tests: list[Test],
    runner: Runner,
) -> np.ndarray:
    """The best column of each test, then the second best of each, and so on."""
    dataset, eligible = statistics.dataset, np.packbits(statistics.status == CANDIDATE)
    shared = (
        dataset.matrix,
        dataset.rows,
        vectors,
        statistics.response.basis,
        eligible,
        tests,
        weights and weights.by_column,
    )
    lists = [(np.zeros(0, np.int64), np.zeros(0))] * len(tests)
    for part in runner.map("Working set", _test_span, spans(dataset.matrix), shared=shared):
        for i, (columns, gains) in enumerate(lists):
            columns, gains = np.append(columns, part[f"columns{i}"]), np.append(gains, part[f"gains{i}"])
            best = largest(gains, tests[i].wanted)
            lists[i] = columns[best], gains[best]
    ranks = np.concatenate([np.arange(len(columns)) for columns, _ in lists])
    return np.concatenate([columns for columns, _ in lists])[np.argsort(ranks, kind="stable")]


@task("gains-of-a-span")
def _test_span(
    matrix: Matrix,
    rows: np.ndarray,
    vectors: np.ndarray,
    basis: np.ndarray,
    eligible: np.ndarray,
    tests: list[Test],
    weights: np.ndarray | None,
    span: range,
) -> Arrays:
    correlations = Correlations(len(span), rows, vectors, basis, missing_code(matrix))
    for block in blocks(matrix, span):
        correlations.add(block)
    columns = np.arange(span.start, span.stop)
    allowed = (eligible[columns >> 3] & (128 >> (columns & 7))) > 0
    arrays: Arrays = {}
    for i, (leader, swaps, wanted) in enumerate(tests):
        gains = rss_gains(leader, correlations.values, swaps)
        if weights is not None:
            gains += 2 / len(rows) * np.log(weights[columns])
        useful = np.flatnonzero(allowed & (gains > -np.expm1(2 * _SWAP_DEPTH / len(rows))))
        best = useful[largest(gains[useful], wanted)]
        arrays |= {f"columns{i}": columns[best], f"gains{i}": gains[best]}
    return arrays
