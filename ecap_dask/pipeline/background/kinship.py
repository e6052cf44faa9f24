"""The sources of a kinship K: columns of a matrix, or the user's own. Each gives K, or products with it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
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
_DENSE_OPERATIONS, _MOST_DENSE_TASKS = 2e10, 4
_TASK_CELLS, _MOST_TASKS = 2e7, 4096  # of a product with K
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


@dataclass(frozen=True)
class Markers:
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
        tasks = int(len(self.rows) ** 2 * self.trace // _DENSE_OPERATIONS) + 1
        parts = self.part.split(min(tasks + tasks % 2 * (tasks > 1), _MOST_DENSE_TASKS))
        return runner.total("Kinship", _squares, parts, (self.matrix, self.rows, response.basis))

    def times(self, vectors: np.ndarray, runner: Runner) -> np.ndarray:
        """Of rows that are orthogonal to the covariates, and right up to a combination of those."""
        return runner.total("Kinship", _products, self.spans(), (self, vectors.astype(np.float32)))

    def combined(self, places: np.ndarray, coef: np.ndarray, runner: Runner) -> np.ndarray:
        """The sum of these centred columns, each over its norm and times its coefficient."""
        if not len(places):
            return np.zeros(len(self.rows))
        edges = np.unique(np.searchsorted(places, [0, *(span.stop for span in self.spans())]))
        items = [(places[start:stop], coef[start:stop]) for start, stop in pairwise(edges)]
        return runner.total("Fitted values", _combined, items, (self,)).astype(float)

    def spans(self) -> list[range]:
        """Places for the tasks of a pass. There are about a power of two, and no two share a chunk."""
        columns, width = self.part.columns, self.matrix.chunk_columns
        count = min(1 << int(len(self.rows) * len(columns) // _TASK_CELLS).bit_length(), _MOST_TASKS)
        starts = columns.searchsorted(columns[np.arange(count) * len(columns) // count] // width * width)
        return [range(*ends) for ends in pairwise([*np.unique(starts).tolist(), len(columns)])]

    def pieces(self, places: Any) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """A chunk at a time: a slice of these ascending places, its values in float32, and their means.

        Whole genotypes are not centred, which would take longer than a product with them. A missing cell
        has its column's mean.
        """
        matrix, columns, means = self.matrix, self.part.columns[places], self.part.means[places]
        for start, stop in pairwise(
            np.flatnonzero(np.diff(columns // matrix.chunk_columns, prepend=-1, append=-1))
        ):
            wanted, own = columns[start:stop], means[start:stop]
            raw = matrix.read(int(wanted[0]), int(wanted[-1]) + 1)
            raw = raw if raw.shape[1] == len(wanted) else raw.take(wanted - wanted[0], axis=1)
            raw = raw if len(self.rows) == len(raw) else raw[self.rows]
            if raw.dtype.itemsize == 1 and not (
                matrix.has_missing_code and raw.min() <= missing_code(matrix)
            ):
                yield slice(start, stop), raw.astype(np.float32), own.astype(np.float32)
            else:
                yield (
                    slice(start, stop),
                    _less_means(matrix, raw, own, np.float32),
                    np.zeros(len(own), np.float32),
                )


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
    return _less_means(matrix, raw if len(rows) == len(raw) else raw[rows], part.means, dtype)


def _less_means(matrix: Matrix, raw: np.ndarray, means: np.ndarray, dtype: type) -> np.ndarray:
    means = means.astype(dtype) if raw.dtype.itemsize == 1 else means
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
def _products(markers: Markers, vectors: np.ndarray, span: range) -> Arrays:
    places, sums = slice(span.start, span.stop), vectors.sum(axis=1, keepdims=True)
    total, shift = np.zeros(vectors.shape[::-1], np.float32), np.zeros(len(vectors), np.float32)
    squares = markers.part.norms[places].astype(np.float32) ** 2
    for own, values, means in markers.pieces(places):
        coef = (vectors @ values - sums * means) / squares[own]
        total += values @ coef.T
        shift += coef @ means
    return {"sum": (total - shift).T}


@task("fitted-values")
def _combined(markers: Markers, item: tuple[np.ndarray, np.ndarray]) -> Arrays:
    places, total = item[0], np.zeros(len(markers.rows), np.float32)
    coef = (item[1] / markers.part.norms[places]).astype(np.float32)
    for own, values, means in markers.pieces(places):
        total += values @ coef[own] - means @ coef[own]
    return {"sum": total}
