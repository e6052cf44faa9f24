"""Eight models of one size, which every likelihood scores at once."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, store

SCORE, G, RSS, LOG_DETERMINANT, TRACE, USABLE = range(6)  # rows of Batch.out

Workspace = TypeVar("Workspace")


class Batch(NamedTuple, Generic[Workspace]):
    """Arrays for eight models of one size. The last axis of every array is the model."""

    gram: np.ndarray  # the lower triangle of X_S'X_S, row after row
    xy: np.ndarray  # X_S'y; then Γ'X_S'y; then z²
    eigenvalues: np.ndarray
    work: np.ndarray
    more_work: np.ndarray
    log_eigenvalues: np.ndarray
    out: np.ndarray  # one row for each summary that the score leaves
    log_marginals: np.ndarray  # a row for each λ
    g: np.ndarray  # a row for each λ
    features: np.ndarray  # in the order of the Gram matrix; −1 in a lane without a model
    workspace: Workspace  # the likelihood's own arrays, or None


def new_batch(max_size: int, n_lams: int, workspace: Workspace) -> Batch[Workspace]:
    rows = max(max_size, WIDTH)
    xy, eigenvalues, work, more_work, log_eigenvalues, out, features = aligned(7, rows, WIDTH)
    gram, (log_marginals, g) = aligned(rows * (rows + 1) // 2, WIDTH), aligned(2, n_lams, WIDTH)
    return Batch(
        gram, xy, eigenvalues, work, more_work, log_eigenvalues, out, log_marginals, g, features, workspace
    )


@kernel
def triangle(row: int, column: int) -> int:
    """The row of ``Batch.gram`` that holds an entry on or below the diagonal."""
    return (row * (row + 1) >> 1) + column


@kernel
def clear(batch: Batch, size: int) -> None:
    """Put an identity matrix in every lane, so that unused lanes cost no sweeps."""
    for i in range(size):
        store(batch.xy, i * WIDTH, 0.0)
        store(batch.features, i * WIDTH, -1.0)
        for j in range(i + 1):
            store(batch.gram, triangle(i, j) * WIDTH, 1.0 if i == j else 0.0)
