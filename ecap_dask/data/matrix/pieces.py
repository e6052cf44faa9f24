"""Columns that arrive in order, kept compressed in files until they are read back or put in a store."""

from __future__ import annotations

import tempfile
import threading
import weakref
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ecap_dask.data.matrix import SLAB_BYTES, Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.store import compress, decompress
from ecap_dask.data.matrix.values import FLOAT32, FLOAT64, INT8, compact, widen
from ecap_dask.errors import EcapError

_PIECE_BYTES, _TILE = 2**20, 512
_TYPES = {dtype.itemsize: dtype for dtype in (INT8, FLOAT32, FLOAT64)}


class PieceWriter:
    """``index`` has each piece's columns, the size of a value, its bytes and their checksum."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.index = file, list[tuple[int, int, int, int]]()
        self._pending: list[np.ndarray] = []
        self._pending_bytes = 0

    @classmethod
    def temporary(cls, folder: Path | None) -> PieceWriter:
        """Small inputs never reach the disk."""
        file = tempfile.SpooledTemporaryFile(SLAB_BYTES // 2, dir=str(folder) if folder else None)  # noqa: SIM115
        weakref.finalize(writer := cls(file), file.close)
        return writer

    def append(self, columns: np.ndarray) -> None:
        """Shape (columns, samples)."""
        self._pending.append(compact(columns))
        self._pending_bytes += self._pending[-1].nbytes
        if self._pending_bytes >= _PIECE_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        dtype = np.result_type(*{own.dtype for own in self._pending})
        values = np.concatenate([widen(own, dtype) for own in self._pending])
        self._pending, self._pending_bytes = [], 0
        for piece in np.array_split(values, min(values.nbytes // (2 * _PIECE_BYTES) + 1, len(values))):
            content = compress(np.ascontiguousarray(piece))
            self.index.append((len(piece), dtype.itemsize, len(content), zlib.crc32(content)))
            try:
                self.file.write(content)
                self.file.flush()
            except OSError as error:
                raise EcapError(f"Cannot write a temporary file of genotypes: {error.strerror}.") from error


class PiecedMatrix(Matrix):
    """From files that all workers can read, or from a temporary one, whose values a pickle must carry."""

    _reopened = ("_lock",)

    def __init__(self, sources: Sequence[tuple[Path | PieceWriter, Any]], n: int, label: str) -> None:
        """Each source comes with its index."""
        indices = [np.reshape(index, (-1, 4)).astype(np.int64) for _, index in sources]
        self._sources, self._index = [source for source, _ in sources], np.vstack(indices)
        self._owners = np.repeat(np.arange(len(indices)), [*map(len, indices)])
        self._offsets = np.concatenate([np.cumsum(own[:, 2]) - own[:, 2] for own in indices])
        self._starts, self._lock = np.append(0, np.cumsum(self._index[:, 0])), threading.Lock()
        super().__init__((n, int(self._starts[-1])), _TYPES[int(self._index[:, 1].max())], label)
        self.has_missing_code = self.dtype == INT8
        self.in_memory = isinstance(self._sources[0], PieceWriter)

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self.shape[1])
        out = np.empty((self.shape[0], stop - start), self.dtype)
        for number in range(self._starts.searchsorted(start, "right") - 1, self._starts.searchsorted(stop)):
            first = self._starts[number]
            low, high = max(start, first), min(stop, self._starts[number + 1])
            values = widen(self._piece(number)[low - first : high - first], self.dtype)
            for top in range(0, len(out), _TILE):  # a tile at a time stays in the cache
                out[top : top + _TILE, low - start : high - start] = values[:, top : top + _TILE].T
        return out

    def _piece(self, number: int) -> np.ndarray:
        (count, size, length, checksum), source = self._index[number], self._sources[self._owners[number]]
        if isinstance(source, PieceWriter):
            with self._lock:
                source.file.seek(self._offsets[number])
                content = source.file.read(length)
        else:
            with source.open("rb") as file:
                file.seek(self._offsets[number])
                content = file.read(length)
            if zlib.crc32(content) != checksum:
                raise EcapError(f"{source}, a part of {self.label}, is damaged. Delete it and run again.")
        decompress(content, values := np.empty((count, self.shape[0]), _TYPES[size]))
        return values

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.in_memory:
            return object.__new__, (ArrayMatrix,), ArrayMatrix.holding(self).__getstate__()
        return super().__reduce_ex__(protocol)
