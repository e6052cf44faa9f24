"""Parquet as a table. A matrix is read by columns or by rows, whichever are the features."""

from __future__ import annotations

import math
import os
import weakref
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from ecap_dask.data.io.cells import as_cell, bad_number, to_number
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.locations import shown
from ecap_dask.data.io.table import BATCH_ROWS, Grid, RowBatch, numbers_or_text
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing, quoted

_DESCRIBED = -1
"""In place of a column's position: the index that the file only describes."""
_BLOCK_CELLS = 2**20


class ParquetTable(Grid):
    header: list[str]

    def __init__(self, location: str) -> None:
        from pyarrow import parquet

        self.label = shown(location)
        with self._naming_damage():
            file = open_binary(location)
            weakref.finalize(self, file.close)
            # The footer of a wide table passes Thrift's limits. No count in it can pass the file's size.
            limit = min(max(file.seek(0, os.SEEK_END), 10**6), 2**31 - 1)
            self._file = parquet.ParquetFile(
                file,
                buffer_size=2**14,
                pre_buffer=False,
                thrift_string_size_limit=limit,
                thrift_container_size_limit=limit,
                page_checksum_verification=True,
            )
            self._lay_out(self._file.schema_arrow, self.label)

    def _lay_out(self, schema: Any, label: str) -> None:
        fields = list(zip(schema.names, schema.types, strict=True))
        self.nested = [name for name, kind in fields if pa.types.is_nested(kind)]
        self.notices = [f"{label}: left out the nested columns {listing(self.nested)}."] * bool(self.nested)
        names, types = (
            [field[side] for field in fields if not pa.types.is_nested(field[1])] for side in (0, 1)
        )
        self.n_rows, self._leaves = self._file.metadata.num_rows, list(range(len(names)))
        if self.nested:  # each has several columns in the file
            self._leaves = [j for j, leaf in enumerate(self._file.schema) if leaf.path == leaf.name]
        if not (self.n_rows and names):
            raise EcapError(f"{label} is empty: it has {self.n_rows} rows and {len(names)} plain columns.")
        # pandas writes its index last; a range of integers it only describes.
        described = _index_columns(schema, label)
        index = [names.index(name) for name in described if isinstance(name, str) and name in names]
        self._order = index + [j for j in range(len(names)) if j not in index]
        self._types = [types[j] for j in self._order]
        self.header = ["" if names[j].startswith("__index_level_") else names[j].strip() for j in self._order]
        self._range = _range_of_ids(described, self.n_rows, all(map(_is_number, types)))
        if self._range:
            self._order.insert(0, _DESCRIBED)
            self._types.insert(0, pa.int64())
            self.header.insert(0, self._range[0])
        self.width = len(self.header)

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
        where = "index" if self._order[column] == _DESCRIBED else f"column {self._order[column] + 1}"
        return f"{self.label}, row {row + 1}, {where} ({name})"

    def batches(self, columns: Mapping[str, int], numbers: Collection[str] = ()) -> Iterator[RowBatch]:
        wanted, row = sorted({*columns.values()}), 1
        for arrays in self._batches(wanted, BATCH_ROWS):
            with self._naming_damage():
                by_role = {role: numbers_or_text(arrays[wanted.index(j)]) for role, j in columns.items()}
            yield RowBatch(self.label, by_role, row + np.arange(len(arrays[0])), "row")
            row += len(arrays[0])

    def values(self, text_columns: list[int]) -> Iterator[tuple[Sequence[Sequence[str]], np.ndarray]]:
        columns, row = np.delete(np.arange(self.width), text_columns).tolist(), 0
        text = [*map(self.cells, text_columns)]
        for arrays in self._batches(columns, max(_BLOCK_CELLS // len(columns), 1)):
            values = self._numbers(arrays, columns, row).T
            yield [cells[row : row + len(values)] for cells in text], values
            row += len(values)

    def by_columns(self, text_columns: list[int]) -> Iterator[np.ndarray]:
        """The other columns' values, some at a time, with shape (columns, rows)."""
        columns = np.delete(np.arange(self.width), text_columns).tolist()
        step = min(max(_BLOCK_CELLS // self.n_rows, 1), 2048)
        for group in (columns[i : i + step] for i in range(0, len(columns), step)):
            yield self._numbers(self._columns(group), group, 0)

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            reason = " ".join(str(error).split())
            raise EcapError(
                f"{self.label} is a truncated or damaged Parquet file ({reason}). Copy it again."
            ) from error

    def _columns(self, columns: Sequence[int]) -> list[Any]:
        with self._naming_damage():
            # The reader takes positions, so that repeated names do no harm.
            table = self._file.reader.read_all(self._stored(columns), use_threads=False)
            self._require_all_rows(table.num_rows)
            table.validate(full=True)
        return self._with_range(table.columns, columns, 0, self.n_rows)

    def _batches(self, columns: Sequence[int], size: int) -> Iterator[list[Any]]:
        row, stored = 0, self._stored(columns)
        with self._naming_damage():
            for group in range(self._file.num_row_groups):
                for batch in self._file.reader.iter_batches(size, [group], stored, use_threads=False):
                    batch.validate(full=True)  # a damaged page may hold text that is not UTF-8
                    yield self._with_range(batch.columns, columns, row, row + batch.num_rows)
                    row += batch.num_rows
            self._require_all_rows(row)

    def _stored(self, columns: Sequence[int]) -> list[int]:
        return [self._leaves[self._order[j]] for j in columns if self._order[j] != _DESCRIBED]

    def _with_range(self, arrays: list[Any], columns: Sequence[int], start: int, stop: int) -> list[Any]:
        if self._range and 0 in columns:
            arrays.insert(columns.index(0), pa.array(self._range[1][start:stop], pa.int64()))
        return arrays

    def _require_all_rows(self, found: int) -> None:
        if found != self.n_rows:
            raise OSError(f"it has {found:,} rows where its footer says {self.n_rows:,}")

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


def _index_columns(schema: Any, label: str) -> list[Any]:
    try:
        return list((schema.pandas_metadata or {}).get("index_columns", []))
    except (AttributeError, TypeError, ValueError) as error:
        raise EcapError(
            f"{label} is damaged: its description by pandas is no JSON. Copy it again."
        ) from error


def _range_of_ids(described: list[Any], n_rows: int, only_numbers: bool) -> tuple[str, range] | None:
    """The name and values of a RangeIndex, unless it merely counts the rows."""
    for index in described:
        if isinstance(index, dict) and all(
            isinstance(index.get(key), int) for key in ("start", "stop", "step")
        ):
            name, ids = index.get("name"), range(index["start"], index["stop"], index["step"] or 1)
            # pyarrow keeps the description of a table whose rows it has filtered.
            if len(ids) == n_rows and (name is not None or (only_numbers and ids != range(n_rows))):
                return "" if name is None else str(name).strip(), ids
    return None


def _is_number(kind: Any) -> bool:
    types = pa.types
    return (
        types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind) or types.is_decimal(kind)
    )
