"""How a pass over the matrix is cut into tasks, and read within one."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ecap_dask.data.matrix import MISSING_INT8, Matrix
from ecap_dask.kernels.lanes import aligned, padded
from ecap_dask.model.columns import Scaling, standardise

_TASK_BYTES = 2**23
_MAX_TASKS = 4096
_TILE = 128  # samples transposed at a time, which then stay in the cache


def spans(matrix: Matrix) -> list[range]:
    """Whole chunks for each task. They do not depend on the workers, so neither do checkpoints."""
    n, p = matrix.shape
    chunk_bytes = n * matrix.chunk_columns * matrix.dtype.itemsize
    width = matrix.chunk_columns * max(max(_TASK_BYTES, matrix.nbytes // _MAX_TASKS) // chunk_bytes, 1)
    return [range(start, min(start + width, p)) for start in range(0, p, width)]


def blocks(matrix: Matrix, span: range) -> Iterator[np.ndarray]:
    for start in span[:: matrix.chunk_columns]:
        yield matrix.read(start, min(start + matrix.chunk_columns, span.stop))


def read_columns(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These ascending columns in float64, one in each padded row."""
    raw = aligned(len(columns), padded(len(rows)))
    kept = slice(None) if len(rows) == matrix.shape[0] else rows
    edges = np.flatnonzero(np.diff(columns // matrix.chunk_columns, prepend=-1, append=-1))
    for start, stop in pairwise(edges):
        wanted = columns[start:stop]
        first, end = int(wanted[0]), int(wanted[-1]) + 1
        block = matrix.read(first, end) if end - first == len(wanted) else matrix.take(wanted)
        block, out = block[kept], raw[start:stop, : len(rows)]
        for top in range(0, len(rows), _TILE):
            out[:, top : top + _TILE] = block[top : top + _TILE].T
    return raw


def standardised(
    matrix: Matrix, rows: np.ndarray, basis: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, Scaling]:
    """These ascending columns at unit length, shape (columns, len(rows))."""
    values = read_columns(matrix, rows, columns)
    scaling = standardise(values, basis, missing_code(matrix))
    return values[:, : len(rows)], scaling


def pieces(columns: np.ndarray, n_samples: int) -> list[np.ndarray]:
    """Runs of these columns that are small enough to hold as float64."""
    return np.array_split(columns, min(-(-8 * n_samples * len(columns) // _TASK_BYTES), len(columns)))


def missing_code(matrix: Matrix) -> float:
    """The value that marks a missing cell besides NaN. No matrix holds infinity."""
    return float(MISSING_INT8) if matrix.has_missing_code else np.inf
