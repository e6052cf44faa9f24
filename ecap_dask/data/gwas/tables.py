"""A table of statistics in blocks of rows, from text, Parquet, a workbook or a data frame."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ecap_dask.data.gwas.layouts import looks_like_header
from ecap_dask.data.gwas.streams import first_bytes, open_text
from ecap_dask.data.io.cells import MISSING, SPACE, as_cell, decimal_mark, split, to_number, trimmed
from ecap_dask.data.io.excel import Sheet
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.lines import normalised
from ecap_dask.data.io.locations import has_suffix, shown, split_part
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted

_BLOCK_CHARACTERS = 2**23
_BLOCK_ROWS = 2**17
_MOST_TITLE_LINES = 100
_LONGEST_LINE = 2**22
_MISSING = sorted({form for word in (*MISSING, "#na") for form in (word, word.upper())} | {"NaN", "None"})
_COUNTS = ("position", "n", "n_cases", "n_controls")


@dataclass(frozen=True)
class Block:
    """Some rows, with a column of text or of numbers for each role."""

    columns: dict[str, pa.Array]
    place: Callable[[int], str]
    """The file and line of a row."""
    decimal: str = "."

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def take(self, rows: np.ndarray) -> Block:
        columns = {role: cells.take(rows) for role, cells in self.columns.items()}
        return Block(columns, lambda row: self.place(int(rows[row])), self.decimal)

    def text(self, role: str) -> pa.Array:
        """Null where a cell is missing, or there is no such column."""
        if role not in self.columns:
            return pa.nulls(len(self), pa.string())
        cells = pc.ascii_trim_whitespace(self.columns[role].cast(pa.string()))
        missing = [
            word for word in _MISSING if word != "-" or role not in ("sign", "effect_allele", "other_allele")
        ]
        return pc.if_else(pc.is_in(cells, pa.array(missing)), None, cells)

    def numbers(self, role: str) -> np.ndarray:
        """NaN where a cell is missing, or there is no such column."""
        if (cells := self.columns.get(role)) is None:
            return np.full(len(self), np.nan)
        if not pa.types.is_string(cells.type):
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)
        try:
            if self.decimal == ".":
                return cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        except pa.ArrowInvalid:
            pass
        return np.array([self._number(role, *cell) for cell in enumerate(self.text(role).to_pylist())], float)

    def refuse(self, wrong: np.ndarray, role: str, reason: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise EcapError(
                f"{self.place(row)}: the {role} {quoted(self.columns[role][row].as_py())} {reason}"
            )

    def _number(self, role: str, row: int, cell: str | None) -> float:
        cell = normalised(cell or "").strip()
        if role in _COUNTS and re.fullmatch(r"\d{1,3}([.,]\d{3})+", cell) and self.decimal not in cell:
            cell = re.sub(r"\D", "", cell)
        if (value := to_number(cell, self.decimal)) is None:
            raise EcapError(
                f"{self.place(row)}: the {role} {quoted(cell)} is not a number. Correct it, or write NA. If "
                f"this is the wrong column, name the right one with --column {role}=NAME."
            )
        return value


class Table(Protocol):
    label: str
    titles: list[str]

    def blocks(self, roles: Mapping[str, int]) -> Iterator[Block]: ...


@contextmanager
def open_table(location: str, columns: Mapping[str, str]) -> Iterator[Table]:
    label, file = shown(location), split_part(location)[0]
    if first_bytes(file).startswith(b"PAR1"):
        with open_binary(location) as stream:
            yield _ParquetTable(stream, label)
    elif has_suffix(file, (".xlsx", ".xlsm")):
        sheet = Sheet(location, ())
        lines = ["\t".join(split(line, sheet.delimiter or "\t")) for _, line in sheet]
        yield TextTable(io.StringIO("\n".join(lines)), label, columns)
    else:
        with open_text(location) as text:
            yield TextTable(text, label, columns)


class FrameTable:
    def __init__(self, frame: pd.DataFrame, label: str) -> None:
        if frame.index.name is not None or frame.index.inferred_type == "string":
            frame = frame.rename_axis(frame.index.name or "name").reset_index(allow_duplicates=True)
        self.label, self.titles, self._frame = label, [*map(str, frame.columns)], frame

    def blocks(self, roles: Mapping[str, int]) -> Iterator[Block]:
        for start in range(0, len(self._frame), _BLOCK_ROWS):
            part = self._frame.iloc[start : start + _BLOCK_ROWS]
            columns = {role: _from_series(part.iloc[:, j]) for role, j in roles.items()}
            yield Block(columns, _counting_rows(self.label, start))


class _ParquetTable:
    def __init__(self, stream: IO[bytes], label: str) -> None:
        from pyarrow import parquet

        try:
            self._file = parquet.ParquetFile(stream)
        except (pa.ArrowException, OSError) as error:
            raise EcapError(f"{label} is truncated or damaged ({error}). Copy it again.") from error
        self.label, self.titles = label, self._file.schema_arrow.names

    def blocks(self, roles: Mapping[str, int]) -> Iterator[Block]:
        start = 0
        for batch in self._file.iter_batches(
            _BLOCK_ROWS, columns=[self.titles[j] for j in {*roles.values()}]
        ):
            columns = {role: _simple(batch[self.titles[j]]) for role, j in roles.items()}
            yield Block(columns, _counting_rows(self.label, start))
            start += len(batch)


class TextTable:
    """Blocks of whole lines are cut from the stream, and Arrow parses the wanted columns of each."""

    def __init__(self, text: IO[str], label: str, columns: Mapping[str, str]) -> None:
        self.label, self._text, self._line = label, text, 0
        self.preamble: list[str] = []
        self._header, self._delimiter = self._find_header(columns)
        self._ahead = self._read()
        lines = (line for line in self._ahead[: 2**16].split("\n") if not self._is_no_row(line))
        self.first_rows = [split(line, self._delimiter) for line in islice(lines, 50)]
        self.titles = trimmed(split(normalised(self._header), self._delimiter))
        if self._delimiter == SPACE and self.titles[0] == "#":
            del self.titles[0]
        self._width = max(len(self.first_rows[0]) if self.first_rows else 0, len(self.titles))
        if self.first_rows and len(trimmed(self.first_rows[0])) == len(self.titles) + 1:
            self._name_row_names()

    def blocks(self, roles: Mapping[str, int]) -> Iterator[Block]:
        cells = (
            row[j]
            for row in self.first_rows
            for role, j in roles.items()
            if j < len(row) and role not in _COUNTS
        )
        decimal = "." if self._delimiter == "," else decimal_mark(cells, self._delimiter, self.label)
        while text := self._ahead or self._read():
            self._ahead = ""
            table = self._parse(text, sorted({*roles.values()}))
            columns = {role: table[str(j)].combine_chunks() for role, j in roles.items()}
            if len(table):
                yield Block(columns, self._places(text, self._line), decimal)
            self._line += text.count("\n")

    def _name_row_names(self) -> None:
        """R names every column but the first, which then differs in each row."""
        if len({row[0] for row in self.first_rows}) < len(self.first_rows):
            raise EcapError(
                f"{self.label} has more fields in its rows than in its header. Name every column."
            )
        self.titles.insert(0, "")

    def _read(self) -> str:
        return self._text.read(_BLOCK_CHARACTERS) + self._text.readline(_LONGEST_LINE)

    def _find_header(self, columns: Mapping[str, str]) -> tuple[str, str]:
        """The last line before the rows that names known columns, since a comment above it may too."""
        found, others = None, 0
        while others < _MOST_TITLE_LINES and (line := self._text.readline(_LONGEST_LINE)):
            self._line += 1
            self.preamble.append(line := line.rstrip("\n"))
            others += not line.startswith("##")
            marks = [mark for mark in ("\t", ";", ",", "|") if mark in line] + [SPACE]
            marks = [mark for mark in marks if looks_like_header(split(line, mark), columns)]
            if marks and not line.startswith("##"):
                if not _is_prose(line, marks[0]):
                    return line, marks[0]
                found = found or line
        first = found or next((line for line in self.preamble if line.strip() and line[0] != "#"), None)
        if first is None:
            raise EcapError(f"{self.label} holds no statistics. If it was cut short, copy it again.")
        raise EcapError(
            f"{self.label} has no header with the usual names of summary statistics; it starts with "
            f"{quoted(first)}. Add a header, or name its columns with --column ROLE=NAME."
        )

    def _is_no_row(self, line: str) -> bool:
        comment = line.startswith("#") and not line.upper().startswith(("#NA", "#N/A"))
        return comment or line == self._header or not line.strip(' \t,;|"\x1a')

    def _parse(self, text: str, wanted: list[int]) -> pa.Table:
        # Files that were joined end to end repeat their header.
        if not (text.startswith("#") or "\n#" in text or self._header in text):
            try:
                table = self._arrow(text, wanted)
                if min(column.null_count for column in table.columns) == 0:
                    return table
            except pa.ArrowInvalid:
                pass
        rows = [line for line in text.split("\n") if not self._is_no_row(line)]
        try:
            return self._arrow("\n".join([*rows, "\n"]), wanted)
        except pa.ArrowInvalid:
            return self._by_cells(rows, wanted, self._places(text, self._line))

    def _arrow(self, text: str, wanted: list[int]) -> pa.Table:
        content = _single_spaced(text) if self._delimiter == SPACE else text.encode()
        names = [*map(str, wanted)]
        return csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(
                column_names=[*map(str, range(self._width))], use_threads=False, block_size=2**25
            ),
            csv.ParseOptions(delimiter=self._delimiter),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=names,
                null_values=[word for word in _MISSING if word != "-"],
                strings_can_be_null=True,
            ),
        )

    def _by_cells(self, lines: list[str], wanted: list[int], place: Callable[[int], str]) -> pa.Table:
        rows = [split(line, self._delimiter) for line in lines]
        for number, row in enumerate(rows):
            if not len(trimmed(row)) <= len(self.titles) <= len(row):
                raise EcapError(
                    f"{place(number)} has {counted(len(row), 'field')}, but the header has "
                    f"{len(self.titles)}. Mend the line, or copy the file again if it is truncated."
                )
        return pa.table({str(j): pa.array([row[j] for row in rows], pa.string()) for j in wanted})

    def _places(self, text: str, before: int) -> Callable[[int], str]:
        def place(row: int) -> str:
            lines = enumerate(text.split("\n"), before + 1)
            numbers = [number for number, line in lines if not self._is_no_row(line)]
            return f"{self.label}, line {numbers[min(row, len(numbers) - 1)]}"

        return place


def _is_prose(line: str, delimiter: str) -> bool:
    return delimiter == SPACE and re.search(r"[:,=] |\b(of|the|for|from|with|and)\b", line) is not None


def _single_spaced(text: str) -> Any:
    """The lines with one space between their cells, and none around them."""
    codes = np.frombuffer(text.replace("\t", " ").encode() + b"\n", np.uint8)
    space = codes == ord(" ")
    spare = space[:-1] & (space[1:] | (codes[1:] == ord("\n")))
    if spare.any():
        codes = codes[np.append(~spare, True)]
    leading = (codes == ord(" ")) & np.append(True, codes[:-1] == ord("\n"))
    return pa.py_buffer(codes[~leading] if leading.any() else codes)


def _counting_rows(label: str, start: int) -> Callable[[int], str]:
    return lambda row: f"{label}, row {start + row + 1}"


def _from_series(values: pd.Series) -> pa.Array:
    try:
        return _simple(pa.array(values))
    except pa.ArrowException:
        return pa.array([as_cell(value) for value in values], pa.string())


def _simple(cells: Any) -> pa.Array:
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return (
        cells
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)
        else cells.cast(pa.string())
    )
