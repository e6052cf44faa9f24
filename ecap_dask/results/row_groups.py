"""One Parquet file from row groups that were encoded elsewhere, and are not decoded again.

Pages hold no offsets, so only the footer must change. It is Thrift's compact protocol, of parquet.thrift.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_MAGIC = b"PAR1"
_BYTE, _DOUBLE, _BINARY, _LIST, _STRUCT, _INTEGERS = 3, 7, 8, 9, 12, (4, 5, 6)
# Fields by their numbers, from FileMetaData down through RowGroup and ColumnChunk to ColumnMetaData.
_ROWS, _GROUPS, _ORDINAL = (3,), (4,), (4, 7)
_OFFSETS = {(4, 5), (4, 1, 2), (4, 1, 3, 9), (4, 1, 3, 10), (4, 1, 3, 11)}


class RowGroup(NamedTuple):
    pages: bytes
    entry: bytes
    """Its part of a footer, less the offsets."""
    offsets: np.ndarray
    """Shape (offsets, 2): where each belongs in the entry, and its value from the start of the pages."""
    rows: int


def encoded(table: pa.Table) -> RowGroup:
    pages, footer = _written(table.schema, table)
    fields = list(_Walk(footer).fields())
    (at, stop), entry, offsets = _span(fields, _GROUPS), bytearray(), []
    at += 1  # the header of a list of one
    for path, start, end, value in fields:
        if path in _OFFSETS and value:
            entry += footer[at:start]
            offsets.append((len(entry), value - len(_MAGIC)))
            at = end
        elif path == _ORDINAL:  # optional, and the last field, so no other's header depends on it
            entry += footer[at : start - 1]
            at = end
    return RowGroup(pages, bytes(entry + footer[at:stop]), np.array(offsets, np.int64), len(table))


class Joined:
    """Writes the file, which is whole after ``close``."""

    def __init__(self, file: IO[bytes], schema: pa.Schema) -> None:
        self._file, self.schema = file, schema
        self._entries, self._groups, self._rows = bytearray(), 0, 0
        self._end = file.write(_MAGIC)

    def add(self, group: RowGroup) -> None:
        at = 0
        for place, offset in group.offsets.tolist():
            self._entries += group.entry[at:place] + _varint(2 * (self._end + offset))
            at = place
        self._entries += group.entry[at:]
        self._end += self._file.write(group.pages)
        self._groups, self._rows = self._groups + 1, self._rows + group.rows

    def close(self) -> None:
        empty = _written(self.schema, None)[1]
        fields, count = list(_Walk(empty).fields()), self._groups
        rows, groups = _span(fields, _ROWS), _span(fields, _GROUPS)
        header = bytes([min(count, 15) << 4 | _STRUCT]) + (_varint(count) if count >= 15 else b"")
        before = empty[: rows[0]] + _varint(2 * self._rows) + empty[rows[1] : groups[0]] + header
        size = self._file.write(before + self._entries + empty[groups[1] :])
        self._file.write(size.to_bytes(4, "little") + _MAGIC)


def _written(schema: pa.Schema, table: pa.Table | None) -> tuple[bytes, bytes]:
    """A file's pages and its footer. Statistics of the first column let a reader skip groups."""
    texts, buffer = [field.name for field in schema if field.type == pa.string()], io.BytesIO()
    options = {"use_dictionary": texts, "write_statistics": schema.names[:1], "write_page_index": False}
    with pq.ParquetWriter(buffer, schema, compression="zstd", write_page_checksum=True, **options) as writer:
        if table is not None:
            writer.write_table(table, row_group_size=len(table))
    content = buffer.getvalue()
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    return content[len(_MAGIC) : start], content[start:-8]


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 127:
        digits.append(value & 127 | 128)
        value >>= 7
    return bytes([*digits, value])


_Field = tuple[tuple[int, ...], int, int, int]
"""Its path, where its value starts and ends, and that value if it is a whole number."""


def _span(fields: list[_Field], path: tuple[int, ...]) -> tuple[int, int]:
    return next((start, end) for own, start, end, _ in fields if own == path)


class _Walk:
    def __init__(self, content: bytes) -> None:
        self._content, self._at = content, 0

    def fields(self, path: tuple[int, ...] = ()) -> Iterator[_Field]:
        """Of the struct that starts here, each after those inside it."""
        number = 0
        while header := self._byte():
            number = number + (header >> 4) if header >> 4 else self._varint() >> 1
            start, kind = self._at, header & 15
            value = self._varint() >> 1 if kind in _INTEGERS else 0
            if kind > _INTEGERS[-1] or kind == _BYTE:
                yield from self._inside(kind, (*path, number))
            yield (*path, number), start, self._at, value

    def _inside(self, kind: int, path: tuple[int, ...]) -> Iterator[_Field]:
        if kind == _STRUCT:
            yield from self.fields(path)
        elif kind == _LIST:
            header = self._byte()
            for _ in range(header >> 4 if header >> 4 < 15 else self._varint()):
                yield from self._inside(header & 15, path)
        elif kind in _INTEGERS:
            self._varint()
        elif kind <= _BINARY:  # in a list, a boolean too takes a byte
            size = self._varint() if kind == _BINARY else 8 if kind == _DOUBLE else 1
            self._at += size
        else:
            raise ValueError(f"a Parquet footer has no value of Thrift's type {kind}")

    def _byte(self) -> int:
        self._at += 1
        return self._content[self._at - 1]

    def _varint(self) -> int:
        value = shift = 0
        while (byte := self._byte()) > 127:
            value, shift = value | (byte & 127) << shift, shift + 7
        return value | byte << shift
