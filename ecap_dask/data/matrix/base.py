"""The one view of X that the rest of the package sees, whatever it was read from."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.limits import check_shape
from ecap_dask.data.matrix.values import MISSING_INT8, widen
from ecap_dask.data.names import capped, make_distinct, require_distinct_ids
from ecap_dask.errors import EcapError
from ecap_dask.messages import without_secrets

SLAB_BYTES = 2**25
"""How much of a matrix is handled at once when all of it must be gone through."""


LARGE_BYTES = 2**28
"""Above this a matrix is converted in parts, and its store has shards."""


def block_width(n_samples: int, dtype: np.dtype) -> int:
    """Columns in a chunk of the store: a power of two, of about 1 MiB where the samples allow."""
    column = n_samples * dtype.itemsize
    width = min(max(2**20 // column, 64), 4096, max(SLAB_BYTES // column, 1))
    return 1 << (width.bit_length() - 1)


@dataclass(frozen=True)
class Axis:
    """The ids along one side of a matrix, and a table of what else is known of each."""

    ids: np.ndarray | None = None
    """Text, shape (length,)."""
    table: pd.DataFrame | None = None


class Matrix(ABC):
    """Raw values, shape (n, p). One that is backed by a file pickles without them, and is thread-safe."""

    has_missing_code = False
    """Whether ``MISSING_INT8`` marks a missing cell of an int8 block. Floats use NaN."""
    in_memory = False
    """Whether pickling it carries the data."""
    notices: Sequence[str] = ()
    """What was assumed or changed in reading it."""
    _reopened: tuple[str, ...] = ()
    """Cached attributes that a pickle leaves out."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, label: str) -> None:
        self.shape = check_shape(shape, label)
        self.dtype = dtype
        self.label = without_secrets(label)
        self.chunk_columns = block_width(self.shape[0], dtype)

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """Shape (n, stop − start), each row contiguous. It may be a view, so do not write to it."""

    def take(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        """Shape (n, len(columns)), in the given order. Each chunk is read at most once."""
        columns = np.asarray(columns, dtype=np.int64)
        out = np.empty((self.shape[0], len(columns)), self.dtype)
        if len(columns) == 0:
            return out
        if columns.min() < 0 or columns.max() >= self.shape[1]:
            raise IndexError(f"{self.label} has {self.shape[1]} columns")
        order = np.argsort(columns, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(columns[order] // self.chunk_columns)) + 1):
            wanted = columns[group]
            out[:, group] = self.read(int(wanted[0]), int(wanted[-1]) + 1)[:, wanted - wanted[0]]
        return out

    def take_floats(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        """As ``take``, in float64 with NaN for missing cells."""
        return widen(self.take(columns), has_missing_code=self.has_missing_code)

    def slabs(self) -> Iterator[tuple[int, np.ndarray]]:
        """The matrix in slabs of shape (n, width), each with its first column."""
        p, step = self.shape[1], self._slab_columns
        return ((start, self.read(start, min(start + step, p))) for start in range(0, p, step))

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """These columns, or all, in contiguous blocks of ``block_width`` columns."""
        width, stop = block_width(self.shape[0], self.dtype), min(stop or self.shape[1], self.shape[1])
        step = -(-self._slab_columns // width) * width
        for left in range(start, stop, step):
            values = self.read(left, min(left + step, stop))
            for first in range(0, values.shape[1], width):
                yield np.ascontiguousarray(values[:, first : first + width])

    @property
    def _slab_columns(self) -> int:
        chunk_bytes = self.shape[0] * self.dtype.itemsize * self.chunk_columns
        return max(SLAB_BYTES // 4 // chunk_bytes, 1) * self.chunk_columns

    @property
    def is_large(self) -> bool:
        return self.nbytes > LARGE_BYTES

    def row_blocks(self) -> Iterator[np.ndarray] | None:
        """The matrix in blocks of shape (rows, p) if it is stored by rows; None if columns are cheap."""
        return None

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @cached_property
    def samples(self) -> Axis:
        return Axis()

    @cached_property
    def features(self) -> Axis:
        return Axis()

    def with_axes(self, samples: Axis, features: Axis) -> Matrix:
        """Set the ids and return the matrix. Repeated sample ids are refused, and features renamed."""
        if samples.ids is not None:
            require_distinct_ids(samples.ids, self.label)
        if features.ids is not None:
            names, notices = make_distinct(capped(features.ids), self.label)
            features, self.notices = Axis(names, features.table), [*self.notices, *notices]
        self.samples, self.features = samples, features
        return self

    def ids_of(self, rows: np.ndarray) -> np.ndarray:
        """The ids of these rows, or their numbers as text where the matrix has no ids."""
        return rows.astype(str).astype(object) if self.sample_ids is None else self.sample_ids[rows]

    @property
    def sample_ids(self) -> np.ndarray | None:
        return self.samples.ids

    @property
    def sample_annotations(self) -> pd.DataFrame:
        return _or_empty(self.samples.table, self.shape[0])

    @property
    def has_feature_names(self) -> bool:
        return self.features.ids is not None

    @cached_property
    def feature_names(self) -> np.ndarray:
        return self.names_of(np.arange(self.shape[1])) if self.features.ids is None else self.features.ids

    def names_of(self, columns: np.ndarray) -> np.ndarray:
        """The names of these columns. Unnamed ones are ``x0``, ``x1`` and so on."""
        names = self.features.ids
        return (
            np.array([f"x{j}" for j in columns.tolist()], dtype=object) if names is None else names[columns]
        )

    @property
    def annotations(self) -> pd.DataFrame:
        return _or_empty(self.features.table, self.shape[1])

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the values, ids and names, which a file and its store share."""
        fingerprint = Fingerprint(self)
        for block in self.blocks():
            fingerprint.add(block)
        return fingerprint.finish()

    def _finite(self, block: np.ndarray, start: int = 0, first_row: int = 0) -> np.ndarray:
        if block.dtype.kind == "f" and np.isinf(block).any():
            row, column = np.argwhere(np.isinf(block))[0] + (first_row, start)
            sample = f"row {row}" if self.sample_ids is None else f"sample {self.sample_ids[row]!r}"
            raise EcapError(
                f"{self.label} has an infinite value at {sample}, column {column} "
                f"({self.feature_names[column]!r}). Replace it with a number, or with NaN if it is missing."
            )
        return block

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "feature_names" and k not in self._reopened}

    def __repr__(self) -> str:
        return f"<{self.label}: {self.shape[0]:,} samples by {self.shape[1]:,} features, {self.dtype}>"


class Fingerprint:
    """Digests ``Matrix.blocks()`` as they go by, so that writing a store needs no second pass."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._digest = hashlib.sha256(f"{matrix.shape} {matrix.dtype}".encode())
        self.saw_missing_code = False

    def add(self, block: np.ndarray) -> None:
        """A large matrix enters by its blocks' own digests, which parts can make."""
        self.add_digested(
            block_digest(block) if self._matrix.is_large else block.data,
            not self.saw_missing_code and has_gaps(self._matrix, block),
        )

    def add_digested(self, content: Any, saw_missing_code: bool) -> None:
        self._digest.update(content)
        self.saw_missing_code |= saw_missing_code

    def finish(self) -> str:
        self._digest.update(bytes([self.saw_missing_code]))
        for ids in (self._matrix.samples.ids, self._matrix.features.ids):
            self._digest.update(b"\1" + ("" if ids is None else "\0".join(ids)).encode(errors="replace"))
        return self._digest.hexdigest()[:32]


def block_digest(block: np.ndarray) -> bytes:
    return hashlib.sha256(block.data).digest()


def has_gaps(matrix: Matrix, block: np.ndarray) -> bool:
    return bool(matrix.has_missing_code and block.min() <= MISSING_INT8 and (block == MISSING_INT8).any())


def _or_empty(table: pd.DataFrame | None, length: int) -> pd.DataFrame:
    return _empty(length).copy(deep=False) if table is None else table


@lru_cache(maxsize=8)
def _empty(length: int) -> pd.DataFrame:
    """Making one takes a good part of a millisecond, and a small fit asks ten times."""
    return pd.DataFrame(index=pd.RangeIndex(length))
