"""Parquet, read by groups of columns or batches of rows, whichever are the features."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ecap_dask.data.access.files import open_binary
from ecap_dask.data.hints import Hints
from ecap_dask.data.limits import check_shape
from ecap_dask.data.locations import shown
from ecap_dask.data.matrix import SLAB_BYTES
from ecap_dask.data.readers.grid import Grid, Plan
from ecap_dask.data.spool import Spool
from ecap_dask.data.text.cells import as_cell, bad_number, to_number
from ecap_dask.errors import EcapError
from ecap_dask.messages import quoted


@contextmanager
def open_parquet(location: str) -> Iterator[ParquetGrid]:
    try:
        with open_binary(location) as file:
            yield ParquetGrid(parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False), shown(location))
    except (pa.ArrowException, OSError) as error:
        raise EcapError(
            f"{location} is a truncated or damaged Parquet file ({error}). Copy it again."
        ) from error


class ParquetGrid(Grid):
    header: list[str]

    def __init__(self, file: Any, label: str) -> None:
        self._file, self.label, self.notices = file, label, []
        schema = file.schema_arrow
        names, self.n_rows = schema.names, file.metadata.num_rows
        if len(file.schema.names) != len(names) or any(map(pa.types.is_nested, schema.types)):
            raise EcapError(f"{label} has nested columns. Save it with one number in each cell.")
        if not (self.n_rows and names):
            check_shape((self.n_rows, len(names)), label)
        # pandas writes its index last; a range of integers it only describes.
        described = (schema.pandas_metadata or {}).get("index_columns", [])
        index = [names.index(name) for name in described if isinstance(name, str) and name in names]
        self._order = index + [j for j in range(len(names)) if j not in index]
        self._types = [schema.field(j).type for j in self._order]
        self.header = ["" if names[j].startswith("__index_level_") else names[j].strip() for j in self._order]
        self.width = len(names)

    def peek(self, column: int) -> list[str]:
        return next(
            ([as_cell(v) for v in batch[0].to_pylist()] for batch in self._batches([column], 200)), []
        )

    def not_plain_numbers(self) -> list[int]:
        return [j for j, kind in enumerate(self._types) if not _is_number(kind)]

    def is_categorical(self, column: int) -> bool:
        return pa.types.is_dictionary(self._types[column])

    def cells(self, column: int) -> list[str]:
        return [as_cell(value) for value in self._columns([column])[0].to_pylist()]

    def scan(self, columns: Sequence[int]) -> Iterator[Sequence[str]]:
        return zip(*map(self.cells, columns), strict=True)

    def place(self, row: int, column: int) -> str:
        name = quoted(self.header[column])
        return f"{self.label}, row {row + 1}, column {self._order[column] + 1} ({name})"

    def read(self, plan: Plan, hints: Hints) -> tuple[Spool, dict[int, list[str]]]:
        columns = np.delete(np.arange(self.width), plan.text_columns).tolist()
        check_shape((self.n_rows, len(columns))[:: -1 if plan.rows_are_features else 1], self.label)
        spool, cells = Spool(rows_are_features=True, folder=hints.folder), SLAB_BYTES // 32
        if plan.rows_are_features:
            row = 0
            for batch in self._batches(columns, max(cells // len(columns), 1)):
                spool.append(self._numbers(batch, columns, row).T)
                row += len(batch[0])
        else:
            step = min(max(cells // self.n_rows, 1), 2048)
            for group in (columns[i : i + step] for i in range(0, len(columns), step)):
                spool.append(self._numbers(self._columns(group), group, 0))
        return spool, {j: self.cells(j) for j in plan.text_columns}

    def _columns(self, columns: Sequence[int]) -> list[Any]:
        return self._file.reader.read_all([self._order[j] for j in columns], use_threads=False).columns

    def _batches(self, columns: Sequence[int], size: int) -> Iterator[list[Any]]:
        # The reader takes positions, so that repeated names do no harm.
        indices = [self._order[j] for j in columns]
        for group in range(self._file.num_row_groups):
            for batch in self._file.reader.iter_batches(size, [group], indices, use_threads=False):
                yield batch.columns

    def _numbers(self, arrays: list[Any], columns: Sequence[int], first_row: int) -> np.ndarray:
        """Shape (columns, rows)."""
        out = np.empty((len(arrays), len(arrays[0])))
        for values, array, j in zip(out, arrays, columns, strict=True):
            if _is_number(array.type):
                values[:] = np.asarray(array.cast(pa.float64(), safe=False))
            else:
                parsed = (to_number(as_cell(value)) for value in array.to_pylist())
                values[:] = [math.inf if value is None else value for value in parsed]
            for row in np.flatnonzero(np.isinf(values))[:1].tolist():
                raise bad_number(self.place(first_row + row, j), as_cell(array[row].as_py()), ".")
        return out


def _is_number(kind: Any) -> bool:
    types = pa.types
    return (
        types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind) or types.is_decimal(kind)
    )
