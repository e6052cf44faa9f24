"""Rows that arrive in order, kept in a temporary file so that they can be read back by columns."""

from __future__ import annotations

import tempfile
import threading
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ecap_dask.data.matrix import SLAB_BYTES, Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.values import INT8, compact, widen
from ecap_dask.errors import EcapError


@dataclass(frozen=True)
class _Batch:
    """A piece of the matrix, stored feature by feature so that a run of features is one read."""

    offset: int
    dtype: np.dtype
    samples: range
    features: range


class Spool:
    """Collects a file's rows, which are either features or samples. Small inputs never reach the disk."""

    def __init__(self, *, rows_are_features: bool, folder: Path | None = None, narrow: bool = True) -> None:
        """With ``narrow``, rows are kept in the narrowest exact type."""
        self.rows_are_features, self._narrow = rows_are_features, narrow
        self.n_rows = 0
        self.batches: list[_Batch] = []
        self._pending: list[np.ndarray] = []
        self._pending_bytes = 0
        self._lock = threading.Lock()
        self._folder = folder
        place = None if folder is None else str(folder)
        self._file = tempfile.SpooledTemporaryFile(SLAB_BYTES // 2, dir=place)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        """``rows`` has shape (k, n) if they are features, and (k, p) if they are samples."""
        self._pending.append(compact(rows) if self._narrow else rows)
        self._pending_bytes += self._pending[-1].nbytes
        if self._pending_bytes >= SLAB_BYTES // 4:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        dtype = np.result_type(*{rows.dtype for rows in self._pending})
        values = np.concatenate([widen(rows, dtype) for rows in self._pending])
        along, across = range(self.n_rows, self.n_rows + len(values)), range(values.shape[1])
        samples, features = (across, along) if self.rows_are_features else (along, across)
        self.batches.append(_Batch(self._file.tell(), dtype, samples, features))
        try:
            self._file.write(np.ascontiguousarray(values if self.rows_are_features else values.T).data)
            self._file.flush()
        except OSError as error:
            folder = self._folder or tempfile.gettempdir()
            raise EcapError(f"Cannot write a temporary file in {folder}: {error.strerror}.") from error
        self.n_rows, self._pending, self._pending_bytes = along.stop, [], 0

    def load(self, batch: _Batch, start: int, stop: int) -> np.ndarray:
        column = len(batch.samples) * batch.dtype.itemsize
        with self._lock:
            self._file.seek(batch.offset + (start - batch.features.start) * column)
            content = self._file.read((stop - start) * column)
        return np.frombuffer(content, batch.dtype).reshape(stop - start, len(batch.samples)).T


class SpooledMatrix(Matrix):
    """A finished spool. Its file belongs to this process, so a pickle carries the values."""

    in_memory = True

    def __init__(self, spool: Spool, label: str) -> None:
        spool.flush()
        last = spool.batches[-1]
        dtype = np.result_type(*{batch.dtype for batch in spool.batches})
        super().__init__((last.samples.stop, last.features.stop), dtype, label)
        self.has_missing_code = dtype == INT8
        self._spool = spool

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self.shape[1])
        out = np.empty((self.shape[0], stop - start), self.dtype)
        for batch in self._spool.batches:
            low, high = max(start, batch.features.start), min(stop, batch.features.stop)
            if low < high:
                values = widen(self._spool.load(batch, low, high), self.dtype)
                out[batch.samples.start : batch.samples.stop, low - start : high - start] = values
        return out

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (ArrayMatrix,), ArrayMatrix.holding(self).__getstate__()


def by_columns(matrix: Matrix, folder: Path | None) -> Matrix:
    """The same matrix in a form that is cheap to read by columns, at the price of one pass if it is not."""
    blocks = matrix.row_blocks()
    if blocks is None:
        return matrix
    spool = Spool(rows_are_features=False, folder=folder, narrow=False)
    for block in blocks:
        spool.append(block)
    spooled = SpooledMatrix(spool, matrix.label)
    spooled.samples, spooled.features, spooled.notices = matrix.samples, matrix.features, matrix.notices
    spooled.has_missing_code = matrix.has_missing_code
    return spooled
