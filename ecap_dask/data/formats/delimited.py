"""CSV, TSV and their kin, streamed a batch of lines at a time."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ecap_dask.data.formats.grid import ColumnRoles, Grid
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.io.cells import (
    SPACE,
    bad_number,
    decimal_mark,
    is_numeric,
    parse_quickly,
    split,
    to_number,
)
from ecap_dask.data.io.layout import Layout
from ecap_dask.data.io.lines import Line
from ecap_dask.data.limits import check_limits
from ecap_dask.data.matrix.spool import Spool

_BATCH_CHARACTERS = 2**20


class DelimitedGrid(Grid):
    def __init__(self, layout: Layout, missing_words: frozenset[str] = frozenset()) -> None:
        self.layout, self._missing = layout, missing_words
        self.label, self.header, self.width = layout.label, layout.header, layout.width

    @property
    def notices(self) -> list[str]:  # type: ignore[override]
        return [*self.layout.source.notices, *self.layout.notices]

    def peek(self, column: int) -> list[str]:
        return ["" if row[column] in self._missing else row[column] for row in self.layout.peek]

    def not_plain_numbers(self) -> list[int]:
        first, last = self.layout.peek[0], self.layout.peek[-1]
        return [j for j in range(self.width) if not (is_numeric(first[j]) and is_numeric(last[j]))]

    def scan(self, columns: Sequence[int]) -> Iterator[Sequence[str]]:
        cut = _Cutter(self.layout, list(range(max(columns) + 1)))
        for number, line in self.layout.lines():
            cells = cut(number, line)[0]
            yield [cells[j] for j in columns]

    def place(self, row: int, column: int) -> str:
        return self.layout.place(next(islice(self.layout.lines(), row, None))[0], column)

    def read(self, plan: ColumnRoles, hints: Hints) -> tuple[Spool, dict[int, list[str]]]:
        cut = _Cutter(self.layout, plan.text_columns)
        marked = (c for row in self.layout.peek for c in cut.values(row) if "." in c or "," in c)
        decimal = decimal_mark(marked, self.layout.delimiter, self.label)
        self.layout.peek = []  # a few very long rows, cell by cell, are a lot of memory
        spool = Spool(rows_are_features=plan.rows_are_features, folder=hints.folder)
        text: dict[int, list[str]] = {j: [] for j in plan.text_columns}
        n_rows, order = 0, -1 if plan.rows_are_features else 1
        for batch in _batches(self.layout.lines()):
            n_rows += len(batch)
            check_limits(*(n_rows, cut.n_values)[::order], self.label)  # type: ignore[call-arg, arg-type]
            labels, numbers = zip(*(cut(*line) for line in batch), strict=True)
            for column, cells in zip(text.values(), zip(*labels, strict=True), strict=True):
                column.extend(cells)
            values = parse_quickly("\n".join(numbers), len(batch) * cut.n_values, decimal)
            if values is None:
                values = np.concatenate([self._parse_carefully(line, cut, decimal) for line in batch])
            spool.append(values.reshape(len(batch), cut.n_values))
        return spool, text

    def _parse_carefully(self, line: Line, cut: _Cutter, decimal: str) -> np.ndarray:
        cells = ["" if cell in self._missing else cell for cell in cut.values(self.layout.cells(*line))]
        values = parse_quickly("\n".join(cells), len(cells), decimal)
        if values is not None:
            return values
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            value = to_number(cell, decimal)
            if value is None or math.isinf(value):
                column = cut.values(range(self.width))[i]
                raise bad_number(self.layout.place(line[0], column), cell, decimal)
            values[i] = value
        return values


class _Cutter:
    """Parts a line into its text cells and its values, the latter as one string with a value a line."""

    def __init__(self, layout: Layout, text_columns: list[int]) -> None:
        self._layout, self._text = layout, text_columns
        self.n_values = layout.width - len(text_columns)
        self._lead = None
        if layout.delimiter != SPACE and not layout.padded and text_columns == list(range(len(text_columns))):
            mark = re.escape(layout.delimiter)
            self._lead = re.compile(f'(?:(?:"[^"]*"|[^"{mark}]*){mark}){{{len(text_columns)}}}')

    def __call__(self, number: int, line: str) -> tuple[list[str], str]:
        delimiter = self._layout.delimiter
        # The usual line is never split into a string for each value.
        if self._lead and (lead := self._lead.match(line)):
            rest = line[lead.end() :]
            if '"' not in rest and rest.count(delimiter) == self.n_values - 1:
                return split(lead[0], delimiter)[: len(self._text)], rest.replace(delimiter, "\n")
        cells = self._layout.cells(number, line)
        return [cells[j] for j in self._text], "\n".join(self.values(cells))

    def values(self, row: Sequence) -> list:
        kept = list(row)
        for j in reversed(self._text):
            del kept[j]
        return kept


def _batches(lines: Iterator[Line]) -> Iterator[list[Line]]:
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        size += len(line[1])
        if size >= _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
