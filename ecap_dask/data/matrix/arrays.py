"""Matrices over arrays: NumPy, SciPy sparse, and lazy ones such as Dask, Zarr and HDF5."""

from __future__ import annotations

import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ecap_dask.data.matrix import SLAB_BYTES, Axis, Matrix
from ecap_dask.data.matrix.values import INT8, MISSING_INT8, working_dtype
from ecap_dask.errors import EcapError

_LARGEST_BAND = 8 * SLAB_BYTES


class ArrayMatrix(Matrix):
    """A NumPy array. Blocks are views of it where its type and layout allow."""

    in_memory = True

    def __init__(
        self,
        values: np.ndarray,
        label: str = "X",
        *,
        samples: Axis | None = None,
        features: Axis | None = None,
        has_missing_code: bool = False,
    ) -> None:
        if values.dtype.kind in "iu" and values.size and values.min() >= -128 and values.max() <= 127:
            values = values.astype(INT8, copy=False)
        super().__init__(values.shape, working_dtype(values.dtype, label), label)
        self.samples, self.features = samples or Axis(), features or Axis()
        self.has_missing_code = has_missing_code
        self._values = values
        step = self.chunk_columns * 8
        for start in range(0, self.shape[1], step):
            self._finite(values[:, start : start + step], start)

    @classmethod
    def holding(cls, matrix: Matrix) -> ArrayMatrix:
        """All of another matrix, read into memory."""
        values, filled = np.empty(matrix.shape, matrix.dtype), 0
        if row_blocks := matrix.row_blocks():
            for block in row_blocks:
                values[filled : filled + len(block)] = block
                filled += len(block)
        else:
            for start, block in matrix.slabs():
                values[:, start : start + block.shape[1]] = block
        coded = matrix.has_missing_code and bool((values == MISSING_INT8).any())
        held = cls(
            values, matrix.label, samples=matrix.samples, features=matrix.features, has_missing_code=coded
        )
        held.notices = matrix.notices
        return held

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self._values[:, start:stop]
        if block.dtype == self.dtype and block.strides[1] == block.itemsize:
            return block
        return np.ascontiguousarray(block, dtype=self.dtype)

    def take(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        columns = np.asarray(columns, dtype=np.int64)
        # np.take is the quicker, but it first copies an array that is not in C order.
        taken = self._values.take(columns, 1) if self._values.flags.c_contiguous else self._values[:, columns]
        return np.ascontiguousarray(taken, dtype=self.dtype)


class SparseMatrix(Matrix):
    """A SciPy sparse matrix, made dense a block at a time."""

    in_memory = True

    def __init__(self, values: Any, label: str = "X") -> None:
        super().__init__(values.shape, working_dtype(values.dtype, label), label)
        self._values = values.tocsc()
        infinite = np.flatnonzero(np.isinf(self._values.data))
        if len(infinite):
            column = int(np.searchsorted(self._values.indptr, infinite[0], side="right")) - 1
            self._finite(self.read(column, column + 1), column)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._values[:, start:stop].astype(self.dtype, copy=False).toarray(order="C")

    def take(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        taken = self._values[:, np.asarray(columns, dtype=np.int64)]
        return taken.astype(self.dtype, copy=False).toarray(order="C")


class LazyMatrix(Matrix):
    """An array that is read when it is sliced. ``opener`` makes it anew in each process."""

    _reopened = ("_array",)

    def __init__(self, opener: Callable[[], Any], label: str, *, transposed: bool = False) -> None:
        self._opener, self._transposed = opener, transposed
        array = self._array
        order = slice(None, None, -1 if transposed else 1)
        super().__init__(tuple(array.shape)[order], working_dtype(np.dtype(array.dtype), label), label)
        chunks = _chunk_shape(array)[order]
        (n, p), size = self.shape, self.dtype.itemsize
        rows, columns = min(chunks[0], n), min(chunks[1], p)
        # Whole chunks are read, in bands across the rows or down the columns.
        self._band_rows = rows if n * columns * size > 2 * SLAB_BYTES and rows * p < n * columns else 0
        widest = max(_LARGEST_BAND // (n * size), 1)
        if not self._band_rows or getattr(array, "chunks", None):
            self.chunk_columns = min(columns * max(self.chunk_columns // columns, 1), widest)

    @cached_property
    def _array(self) -> Any:
        return self._opener()

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._slice(slice(0, self.shape[0]), slice(start, min(stop, self.shape[1])))

    def row_blocks(self) -> Iterator[np.ndarray] | None:
        if not self._band_rows:
            return None
        n, p = self.shape
        row = p * self.dtype.itemsize
        step = min(
            self._band_rows * max(SLAB_BYTES // (self._band_rows * row), 1), max(_LARGEST_BAND // row, 1)
        )
        return (self._slice(slice(i, min(i + step, n)), slice(0, p)) for i in range(0, n, step))

    def _slice(self, rows: slice, columns: slice) -> np.ndarray:
        try:
            stored = _dense(self._array[(columns, rows) if self._transposed else (rows, columns)])
        except EcapError:
            raise
        except (EOFError, OSError, RuntimeError, ValueError, zlib.error) as error:
            raise EcapError(
                f"{self.label}: cannot read columns {columns.start} to {columns.stop - 1} ({error}). "
                "If the file is damaged, copy or make it again."
            ) from error
        block = stored.T if self._transposed else stored
        return self._finite(np.ascontiguousarray(block, dtype=self.dtype), columns.start, rows.start)


def _chunk_shape(array: Any) -> tuple[int, ...]:
    """The smallest part of the array that is cheap to read."""
    if chunks := getattr(array, "chunksize", None) or getattr(array, "chunks", None):
        return chunks
    by_columns = getattr(array, "format", None) == "csc" or getattr(array, "fortran_order", False)
    return (array.shape[0], 1) if by_columns else (1, array.shape[1])


def _dense(block: Any) -> np.ndarray:
    if hasattr(block, "compute"):
        # This already runs in a task; only an array that lives on a cluster needs that cluster's scheduler.
        remote = "distributed" in sys.modules and sys.modules["distributed"].futures_of(block)
        block = block.compute() if remote else block.compute(scheduler="synchronous")
    return block.toarray() if hasattr(block, "toarray") else np.asarray(block)
