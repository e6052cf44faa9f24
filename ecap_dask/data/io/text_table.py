"""The rows of a delimited file, once its header and delimiter are known. Arrow splits and parses them."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ecap_dask.data.io.cells import (
    SPACE,
    bad_number,
    decimal_mark,
    is_missing,
    is_numeric,
    parse_quickly,
    split,
    to_number,
    trimmed,
)
from ecap_dask.data.io.lines import Block, Line, LineSource
from ecap_dask.data.io.table import NULLS, Grid, RowBatch
from ecap_dask.data.limits import check_table
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted

_BATCH_CHARACTERS = 2**20
_TOTAL = re.compile(r"(?:grand )?(?:total|sum)s?:?", re.IGNORECASE)
_COMMENT = re.compile(r'[ "]*(?:#(?!\d)|//)')
_REMARK = re.compile(r'[ "]*(?:#(?!N/?A\b)|//)|track |browser ')
_DIGIT = re.compile(r"\d")
_FIRST_OF_NO_ROW = np.isin(np.arange(256), list(b'\n\t #/,;|"\x1a'))


def is_comment(line: str) -> bool:
    """In a matrix, where ``#1`` may be an id."""
    return bool(_COMMENT.match(line))


def is_remark(line: str) -> bool:
    """A comment in any other table, or a line of a BED that is meant for a genome browser."""
    return bool(_REMARK.match(line))


@dataclass
class TextTable(Grid):
    source: LineSource
    delimiter: str
    header: list[str] | None
    """A name for each cell of a row; the first is empty where R left it out."""
    width: int
    first_line: int = 1
    """The number of the first line of data."""
    top: list[list[str]] = field(default_factory=list)
    """The cells of the first rows."""
    assumed: list[str] = field(default_factory=list)
    padded: bool = False
    """Whether rows end in a separator."""
    may_have_totals: bool = False
    ragged: bool = False
    """Whether a row may be longer or shorter than ``width``. In a batch, the cells that it lacks are null."""
    hashed_rows: bool = True
    """Whether a line that starts with # is a row if it looks like one."""
    header_line: str = "\0"
    """Files that were joined end to end repeat it."""

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.source.label

    @property
    def notices(self) -> list[str]:  # type: ignore[override]
        return [*self.source.notices, *self.assumed]

    def lines(self) -> Iterator[Line]:
        """The lines of data, without a last row of totals."""
        last = None
        for line in self.source:
            if line[0] >= self.first_line and self.holds_data(line[1]):
                if last:
                    yield last
                last = line
        if last and not self._drops_totals(*last):
            yield last

    def holds_data(self, line: str) -> bool:
        """False for a comment, a repeated header, and a row of missing cells only."""
        if line == self.header_line or (not self.hashed_rows and is_remark(line)):
            return False
        if self.hashed_rows and is_comment(line):
            cells = split(line, self.delimiter)
            return line[1:2] != " " and len(cells) >= self.width and any(map(is_numeric, cells[1:]))
        unnamed = line[0] == self.delimiter and not _DIGIT.search(line)
        return not (unnamed and all(map(is_missing, split(line, self.delimiter))))

    def cells(self, number: int, line: str) -> list[str]:
        """Exactly ``width`` cells."""
        cells = split(line, self.delimiter)
        if self.ragged:
            return [*cells, *[""] * (self.width - len(cells))][: self.width]
        # Where rows end in a separator, one that lost a cell would seem to end in a missing value.
        short = len(cells) < self.width or (self.padded and len(cells) == self.width and not cells[-1])
        if short or any(cells[self.width :]):
            found = len(cells) if len(cells) < self.width else len(trimmed(cells))
            row = f" ({quoted(cells[0])})" if self.header and self.hashed_rows else ""
            raise EcapError(
                f"{self.label}, line {number}{row} has {counted(found, 'field')} where {self.width:,} are "
                "expected. Look there for a lost or stray separator, or for a file cut short."
            )
        return cells[: self.width]

    def at(self, number: int, column: int) -> str:
        name = f" ({quoted(self.header[column])})" if self.header else ""
        return f"{self.label}, line {number}, column {column + 1}{name}"

    def place(self, row: int, column: int) -> str:
        return self.at(next(islice(self.lines(), row, None))[0], column)

    def peek(self, column: int) -> list[str]:
        return ["" if row[column] in (self.missing_words or ()) else row[column] for row in self.top]

    def not_plain_numbers(self) -> list[int]:
        first, last = self.top[0], self.top[-1]
        return [j for j in range(self.width) if not (is_numeric(first[j]) and is_numeric(last[j]))]

    def scan(self, columns: Sequence[int]) -> Iterator[Sequence[str]]:
        cut = _Cutter(self, list(range(max(columns) + 1)))
        for number, line in self.lines():
            cells = cut(number, line)[0]
            yield [cells[j] for j in columns]

    def values(self, text_columns: list[int]) -> Iterator[tuple[Sequence[Sequence[str]], np.ndarray]]:
        cut = _Cutter(self, text_columns)
        marked = (c for row in self.top for c in cut.values(row) if "." in c or "," in c)
        decimal = decimal_mark(marked, self.delimiter, self.label)
        self.top = []  # a few very long rows, cell by cell, are a lot of memory
        for lines in _grouped(self.lines()):
            labels, numbers = zip(*(cut(*line) for line in lines), strict=True)
            values = parse_quickly("\n".join(numbers), len(lines) * cut.n_values, decimal)
            if values is None:
                columns = cut.values(range(self.width))
                rows = ((number, cut.values(self.cells(number, line))) for number, line in lines)
                values = np.concatenate([self.parsed(*row, columns, decimal) for row in rows])
            yield [*zip(*labels, strict=True)], values.reshape(len(lines), cut.n_values)

    def parsed(self, number: int, cells: list[str], columns: Sequence[int], decimal: str) -> np.ndarray:
        """The cells that one line has in these columns, as numbers."""
        cells = ["" if cell in (self.missing_words or ()) else cell for cell in cells]
        if (values := parse_quickly("\n".join(cells), len(cells), decimal)) is not None:
            return values
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            if (value := to_number(cell, decimal)) is None or math.isinf(value):
                raise bad_number(self.at(number, columns[i]), cell, decimal, self.missing_words is not None)
            values[i] = value
        return values

    def batches(self, columns: Mapping[str, int], numbers: Collection[str] = ()) -> Iterator[RowBatch]:
        marked = [c for row in self.top for j in columns.values() if is_numeric(c := row[j]) and _has_mark(c)]
        decimal = decimal_mark(marked, self.delimiter, self.label) if marked and numbers else None
        as_text = {j for role, j in columns.items() if role not in numbers}
        types = {j: pa.string() if j in as_text else pa.float64() for j in columns.values()}
        held, last, count = None, "", 0
        for block in self.source.blocks():
            lines, arrays, last_line = self._rows(
                block, types, decimal or decimal_mark((), self.delimiter, "")
            )
            if not len(lines):
                continue
            if held:
                yield held
            check_table(count := count + len(lines), 0, self.label)
            by_role = {role: arrays[j] for role, j in columns.items()}
            held, last = RowBatch(self.label, by_role, lines, "line", self.delimiter, decimal), last_line
        if held and self._drops_totals(int(held.lines[-1]), last):
            held = held.take(np.arange(len(held) - 1))
        if held:
            yield held

    def _rows(
        self, block: Block, types: dict[int, pa.DataType], decimal: str
    ) -> tuple[np.ndarray, dict[int, pa.Array], str]:
        """The numbers of a block's rows, their columns and the last one's text, by the quickest safe way."""
        number, text = block
        if number < self.first_line:
            above = text.split("\n", self.first_line - number)
            number, text = number + len(above) - 1, above[-1]
        remarks = (self.header_line, *(("track ", "browser ") if self.ragged else ()))
        only_rows = text and not any(remark in text for remark in remarks)
        if only_rows and (arrays := self._split(text, types, decimal, unfiltered=True)):
            count = len(next(iter(arrays.values())))
            return number + np.arange(count), arrays, text[text.rfind("\n", 0, -1) + 1 : -1]
        lines = [line for line in self.source.lines_of((number, text)) if self.holds_data(line[1])]
        if not lines:
            return np.zeros(0, int), {}, ""
        numbers, rows = zip(*lines, strict=True)
        kept, as_text = "\n".join([*rows, ""]), dict.fromkeys(types, pa.string())
        arrays = self._split(kept, types, decimal) or self._split(kept, as_text, decimal)
        if not arrays:
            cells = [split(line[1], self.delimiter) if self.ragged else self.cells(*line) for line in lines]
            arrays = {
                j: pa.array([row[j] if j < len(row) else None for row in cells], pa.string()) for j in types
            }
        return np.array(numbers), arrays, rows[-1]

    def _split(
        self, text: str, types: dict[int, pa.DataType], decimal: str, unfiltered: bool = False
    ) -> dict[int, pa.Array]:
        """The columns of these lines. None, unless each line is a row that Arrow reads as ``cells`` would."""
        spaced = self.delimiter == SPACE
        codes = _single_spaced(text) if spaced else np.frombuffer(text.encode(), np.uint8)
        starts = np.append(0, np.flatnonzero(codes == ord("\n"))[:-1] + 1)
        firsts = codes[starts + (codes[starts] == ord('"'))]
        width = len(split(text[: text.index("\n")], self.delimiter))
        if (
            (unfiltered and _FIRST_OF_NO_ROW[firsts].any())
            or (not spaced and '"' in text and f'{self.delimiter} "' in text)
            or width < (max(types) + 1 if self.ragged else self.width + self.padded)
        ):
            return {}
        spare = {} if self.ragged else dict.fromkeys(range(self.width, width), pa.null())
        named = {str(j): kind for j, kind in (types | spare).items()}
        try:
            table = csv.read_csv(
                pa.BufferReader(pa.py_buffer(codes)),
                csv.ReadOptions(
                    use_threads=False, block_size=len(codes) + 1, column_names=[*map(str, range(width))]
                ),
                csv.ParseOptions(delimiter=self.delimiter),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types=named,
                    include_columns=list(named),
                    null_values=[""] if spare else NULLS,
                    decimal_point=decimal,
                ),
            )
        except pa.ArrowInvalid:
            return {}
        return {j: table[str(j)].combine_chunks() for j in types} if len(table) == len(starts) else {}

    def _drops_totals(self, number: int, line: str) -> bool:
        if not (self.may_have_totals and _TOTAL.fullmatch(split(line[:20], self.delimiter)[0])):
            return False
        if (notice := f"{self.label}: left out line {number}, a row of totals.") not in self.assumed:
            self.assumed.append(notice)
        return True


class _Cutter:
    """Parts a line into its text cells and its values, the latter as one string with a value a line."""

    def __init__(self, table: TextTable, text_columns: list[int]) -> None:
        self._table, self._text = table, text_columns
        self.n_values = table.width - len(text_columns)
        self._lead = None
        if not table.padded and text_columns == list(range(len(text_columns))):
            mark = re.escape(table.delimiter)
            self._lead = re.compile(f'(?:(?:"[^"]*"|[^"{mark}]*){mark}){{{len(text_columns)}}}')

    def __call__(self, number: int, line: str) -> tuple[list[str], str]:
        delimiter = self._table.delimiter
        uneven = delimiter == SPACE and ("\t" in line or "  " in (line := line.strip()))
        # The usual line is never split into a string for each value.
        if self._lead and not uneven and (lead := self._lead.match(line)):
            rest = line[lead.end() :]
            if '"' not in rest and rest.count(delimiter) == self.n_values - 1:
                return split(lead[0], delimiter)[: len(self._text)], rest.replace(delimiter, "\n")
        cells = self._table.cells(number, line)
        return [cells[j] for j in self._text], "\n".join(self.values(cells))

    def values(self, row: Sequence) -> list:
        kept = list(row)
        for j in reversed(self._text):
            del kept[j]
        return kept


def _grouped(lines: Iterator[Line]) -> Iterator[list[Line]]:
    group, size = [], 0
    for line in lines:
        group.append(line)
        size += len(line[1])
        if size >= _BATCH_CHARACTERS:
            yield group
            group, size = [], 0
    if group:
        yield group


def _has_mark(cell: str) -> bool:
    return "." in cell or "," in cell


def _single_spaced(text: str) -> np.ndarray:
    """The bytes of the lines, with one space between their cells and none around them."""
    codes = np.frombuffer(text.replace("\t", " ").encode(), np.uint8)
    space = codes == ord(" ")
    spare = space[:-1] & (space[1:] | (codes[1:] == ord("\n")))
    if spare.any():
        codes = codes[np.append(~spare, True)]
    leading = (codes == ord(" ")) & np.append(True, codes[:-1] == ord("\n"))
    return codes[~leading] if leading.any() else codes
