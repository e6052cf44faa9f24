"""The sources of a kinship K: columns of a matrix, or the user's own. Each gives K, or products with it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.model.columns import Response
from ecap_dask.model.contrasts import SINGLE_PRECISION
from ecap_dask.model.correlations import Correlations
from ecap_dask.pipeline.passes import missing_code

MOST_COLUMNS = 30_000
_TASK_OPERATIONS, _MOST_TASKS, _MOST_DENSE_TASKS = 2e10, 64, 4
_STRETCHES, _STRETCH = 16, 256  # how many, and the columns in each
_BYTES = 2**22  # of the matrix, converted at a time


def evenly(columns: np.ndarray, most: int = MOST_COLUMNS) -> np.ndarray:
    count = min(len(columns), most)
    return columns[(2 * np.arange(count) + 1) * len(columns) // max(2 * count, 1)]


def spread_out(columns: np.ndarray, count: int) -> np.ndarray:
    """Evenly, but from a few stretches of a wide matrix, so that few chunks of a store are read."""
    if len(columns) > _STRETCHES * _STRETCH:
        starts = (2 * np.arange(_STRETCHES) + 1) * len(columns) // (2 * _STRETCHES) - _STRETCH // 2
        columns = columns[(starts[:, None] + np.arange(_STRETCH)).ravel()]
    return evenly(columns, count)


class Part(NamedTuple):
    columns: np.ndarray
    means: np.ndarray
    norms: np.ndarray  # of what the covariates leave; 0 for a column that is of no use

    def split(self, count: int) -> list[Part]:
        return list(map(Part, *(np.array_split(each, min(count, len(each))) for each in self)))


class Markers(NamedTuple):
    """The sum of the standardised columns' squares. It is right only beside the covariates."""

    matrix: Matrix
    rows: np.ndarray
    part: Part

    @classmethod
    def measured(
        cls, matrix: Matrix, rows: np.ndarray, response: Response, columns: np.ndarray, runner: Runner
    ) -> Markers:
        parts = np.array_split(columns, min(_pieces(matrix, columns), len(columns)))
        found = list(
            runner.map("Kinship", _scaling, parts, shared=(matrix, rows, response.basis), cheap=True)
        )
        means, norms = (np.concatenate([each[name] for each in found]) for name in ("means", "norms"))
        return cls(matrix, rows, Part(*(each[norms > 0] for each in (columns, means, norms))))

    @property
    def trace(self) -> float:
        return float(len(self.part.columns))

    def on_basis(self, basis: np.ndarray) -> np.ndarray:
        return np.zeros_like(basis)

    def dense(self, response: Response, runner: Runner) -> np.ndarray:
        parts = self._parts(len(self.rows), _MOST_DENSE_TASKS)
        return runner.total("Kinship", _squares, parts, (self.matrix, self.rows, response.basis))

    def times(self, vectors: np.ndarray, runner: Runner) -> np.ndarray:
        """Of rows that are orthogonal to the covariates, and right up to a combination of those."""
        shared = self.matrix, self.rows, vectors.astype(np.float32)
        return runner.total("Kinship", _products, self._parts(4 * len(vectors), _MOST_TASKS), shared)

    def _parts(self, operations: int, most: int) -> list[Part]:
        tasks = int(operations * len(self.rows) * self.trace // _TASK_OPERATIONS) + 1
        return self.part.split(min(tasks + tasks % 2 * (tasks > 1), most))


class Given(NamedTuple):
    values: Any  # an array, or a sparse one

    @property
    def trace(self) -> float:
        return float(self.values.diagonal().sum())

    def on_basis(self, basis: np.ndarray) -> np.ndarray:
        return (self.values @ basis.T).T

    def dense(self, response: Response, runner: Runner) -> np.ndarray:
        return self.values if isinstance(self.values, np.ndarray) else self.values.toarray()

    def times(self, vectors: np.ndarray, runner: Runner) -> np.ndarray:
        return self.on_basis(vectors)


def _pieces(matrix: Matrix, columns: np.ndarray) -> int:
    return len(columns) * matrix.shape[0] * matrix.dtype.itemsize // _BYTES + 1


def _scaling(matrix: Matrix, rows: np.ndarray, basis: np.ndarray, columns: np.ndarray) -> Arrays:
    found = Correlations(len(columns), rows, np.zeros((1, len(rows))), basis, missing_code(matrix))
    found.add(matrix.take(columns))
    return {"means": found.means, "norms": found.norms}


def _centred(matrix: Matrix, rows: np.ndarray, part: Part, dtype: type) -> np.ndarray:
    """Shape (n, columns), with 0 for a missing cell."""
    raw = matrix.take(part.columns)
    raw = raw if len(rows) == len(raw) else raw[rows]
    means = part.means.astype(dtype) if raw.dtype.itemsize == 1 else part.means
    values = (raw - means).astype(dtype, copy=False)
    if raw.dtype.kind == "f":
        values[np.isnan(raw)] = 0.0
    elif raw.min() <= missing_code(matrix) < np.inf:
        values[raw == missing_code(matrix)] = 0.0
    return values


@task("kinship")
def _squares(matrix: Matrix, rows: np.ndarray, basis: np.ndarray, part: Part) -> Arrays:
    dtype: Any = np.float32 if len(rows) > SINGLE_PRECISION else np.float64
    total, basis = np.zeros((len(rows), len(rows)), dtype), basis.astype(dtype)
    for piece in part.split(_pieces(matrix, part.columns)):
        values = _centred(matrix, rows, piece, dtype)
        if len(basis):
            values -= basis.T @ (basis @ values)
        values /= piece.norms.astype(dtype)
        total += values @ values.T
    return {"sum": total}


@task("kinship-products")
def _products(matrix: Matrix, rows: np.ndarray, vectors: np.ndarray, part: Part) -> Arrays:
    total = np.zeros_like(vectors)
    for piece in part.split(_pieces(matrix, part.columns)):
        values = _centred(matrix, rows, piece, np.float32)
        total += ((vectors @ values) / piece.norms.astype(np.float32) ** 2) @ values.T
    return {"sum": total}
