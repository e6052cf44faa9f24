"""What every table offers, whether it is text, a workbook, Parquet or a data frame."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ecap_dask.data.io.cells import MISSING_SPELLINGS, as_cell, decimal_mark, to_number, to_position
from ecap_dask.data.io.frames import is_numbered
from ecap_dask.data.io.lines import normalised
from ecap_dask.data.limits import check_table
from ecap_dask.errors import EcapError
from ecap_dask.messages import quoted

BATCH_ROWS = 2**17
NULLS = (*MISSING_SPELLINGS, "None")
"""pandas writes None too. Only among a sample's categories could that be a value."""
_GROUPED = re.compile(r"\d{1,3}([.,]\d{3})+")


def plain(title: object) -> str:
    """A column's title in lower case, without spaces or punctuation."""
    name = str(title).lower()
    # PLINK's NMISS counts the samples that are not missing, and GEMMA's n_miss those that are.
    return name if name == "n_miss" else re.sub(r"[\W_]", "", name)


@dataclass(frozen=True)
class Roles:
    """What a reader of a table declares of its columns."""

    titles: Mapping[str, str] = field(default_factory=dict)
    """For each role, a pattern of its ``plain`` titles. A line that has two of them is the header."""
    ragged: bool = False
    """Whether rows may differ in length, as in a BED."""
    hashed_rows: bool = False
    """Whether a line that starts with # is a row if it looks like one, as it is in X."""

    def find(self, header: Sequence[str] | None) -> dict[str, int]:
        """The first column of each role that the header has."""
        titles, found = [*map(plain, header or ())], {}
        for role, form in self.titles.items():
            if (j := next((j for j, title in enumerate(titles) if re.fullmatch(form, title)), -1)) >= 0:
                found[role] = j
        return found


@dataclass(frozen=True)
class RowBatch:
    """Some rows of a table, with a column of text or of numbers for each role."""

    label: str
    columns: dict[str, pa.Array]
    lines: np.ndarray
    """Each row's number in the file, from 1."""
    unit: str = "line"
    delimiter: str = ","
    decimal: str | None = "."
    """None if the top of the file does not show it."""
    advice: str = ""
    """Follows the refusal of a cell that is no number. It may name the ``{role}``."""

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.label}, {self.unit} {self.lines[row]}"

    def take(self, rows: np.ndarray) -> RowBatch:
        columns = {role: cells.take(rows) for role, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def cells(self, role: str) -> np.ndarray:
        """As they are written, and empty where there is no cell or no such column."""
        encoded = self._written(role).fill_null("").dictionary_encode()  # so that equal cells share memory
        return encoded.dictionary.to_numpy(zero_copy_only=False)[encoded.indices.to_numpy()]

    def text(self, role: str, *, dashes: bool = False) -> pa.Array:
        """Null where a cell is missing, or there is no such column. ``dashes`` are a sign or an allele."""
        cells, nulls = self._written(role), [word for word in NULLS if not dashes or word not in ("-", "--")]
        return pc.if_else(pc.is_in(cells, pa.array(nulls)), None, cells)

    def numbers(self, role: str, *, whole: bool = False) -> np.ndarray:
        """NaN where a cell is missing, or there is no such column. ``whole`` numbers may be like 1,234."""
        if (cells := self.columns.get(role)) is None:
            return np.full(len(self), np.nan)
        if not pa.types.is_string(cells.type):
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)
        text = self.text(role)
        decimal = self.decimal or "."
        if not self.decimal and (self.delimiter == ";" or pc.any(pc.match_substring(text, ",")).as_py()):
            decimal = decimal_mark(filter(None, text.to_pylist()), self.delimiter, self.label)
        try:
            if decimal == ".":
                return text.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        except pa.ArrowInvalid:
            pass
        number = partial(self._number, role, decimal, whole)
        return np.array([number(row, cell or "") for row, cell in enumerate(text.to_pylist())], float)

    def positions(self, role: str) -> np.ndarray:
        """Whole numbers of bases, none of which may be missing."""
        try:
            found = self._written(role).fill_null("").cast(pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            found = np.array([*map(to_position, self.cells(role))], float)
            cure = "Write a whole number, without a point."
            self.refuse(np.isnan(found), role, f"is not a number of bases. {cure}")
        return found.astype(np.int64)

    def refuse(self, wrong: np.ndarray, role: str, reason: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            cell = as_cell(self.columns[role][row].as_py())
            raise EcapError(f"{self.place(row)}: the {role} {quoted(cell)} {reason}")

    def _written(self, role: str) -> pa.Array:
        if role not in self.columns:
            return pa.nulls(len(self), pa.string())
        return pc.ascii_trim_whitespace(self.columns[role].cast(pa.string()))

    def _number(self, role: str, decimal: str, whole: bool, row: int, cell: str) -> float:
        cell = normalised(cell).strip()
        if whole and decimal not in cell and _GROUPED.fullmatch(cell):
            cell = re.sub(r"\D", "", cell)
        if (value := to_number(cell, decimal)) is None:
            advice = self.advice.format(role=role) or "Correct it."
            raise EcapError(f"{self.place(row)}: the {role} {quoted(cell)} is not a number. {advice}")
        return value


class Table(ABC):
    label: str
    header: list[str] | None
    width: int
    notices: list[str]
    """What was assumed or skipped. Reading the rows may add to them."""

    @abstractmethod
    def peek(self, column: int) -> list[str]:
        """The first cells of a column."""

    @abstractmethod
    def batches(self, columns: Mapping[str, int], numbers: Collection[str] = ()) -> Iterator[RowBatch]:
        """Every row, with these columns by their roles. Those that are ``numbers`` are read more quickly."""

    def read(self, columns: Mapping[str, int]) -> RowBatch:
        """The whole table as one batch."""
        parts = list(self.batches(columns))
        if not parts:
            return RowBatch(self.label, dict.fromkeys(columns, pa.array([], pa.string())), np.zeros(0, int))
        joined = {role: _joined([part.columns[role] for part in parts]) for role in columns}
        return replace(parts[0], columns=joined, lines=np.concatenate([part.lines for part in parts]))

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""


class Grid(Table):
    """A table that may hold a matrix, with too many columns for an array each."""

    missing_words: frozenset[str] | None = None
    """Those of --na-values, for a table that the option applies to."""
    always_text: Sequence[int] = ()

    @abstractmethod
    def not_plain_numbers(self) -> list[int]:
        """The columns that may hold text."""

    @abstractmethod
    def scan(self, columns: Sequence[int]) -> Iterator[Sequence[str]]:
        """These cells of every row."""

    @abstractmethod
    def values(self, text_columns: list[int]) -> Iterator[tuple[Sequence[Sequence[str]], np.ndarray]]:
        """For some rows at a time: the cells of each text column, and the others as (rows, columns)."""

    @abstractmethod
    def place(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""


class FrameTable(Table):
    """A data frame. Its index is its first column, unless it only counts the rows."""

    def __init__(self, frame: pd.DataFrame, label: str) -> None:
        check_table(len(frame), frame.shape[1], label)
        titles = [] if is_numbered(frame.index) else [name or "" for name in frame.index.names]
        if titles == [""] and frame.index.inferred_type == "string":
            titles = ["name"]
        self._frame = frame.reset_index(drop=not titles, allow_duplicates=True)
        self.label, self.width, self.notices = label, self._frame.shape[1], []
        self.header = [*map(str, (*titles, *frame.columns))]

    def peek(self, column: int) -> list[str]:
        return [*map(as_cell, self._frame.iloc[:200, column])]

    def batches(self, columns: Mapping[str, int], numbers: Collection[str] = ()) -> Iterator[RowBatch]:
        for start in range(0, len(self._frame), BATCH_ROWS):
            part = self._frame.iloc[start : start + BATCH_ROWS]
            arrays = {role: _from_series(part.iloc[:, j]) for role, j in columns.items()}
            yield RowBatch(self.label, arrays, start + 1 + np.arange(len(part)), "row")


def numbers_or_text(cells: Any) -> pa.Array:
    """A column of any of Arrow's types as one of the two that a batch has."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        return cells
    return cells.cast(pa.int8() if pa.types.is_boolean(cells.type) else pa.string())


def _from_series(values: pd.Series) -> pa.Array:
    try:
        return numbers_or_text(pa.array(values))
    except pa.ArrowException:
        return pa.array([as_cell(value) for value in values], pa.string())


def _joined(parts: list[pa.Array]) -> pa.Array:
    alike = len({part.type for part in parts}) == 1  # a data frame's column of objects may not be
    return pa.concat_arrays(parts if alike else [part.cast(pa.string()) for part in parts])
