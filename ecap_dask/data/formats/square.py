"""A table of the same things down and across, as a kinship and LD are: whole, or its lower triangle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from ecap_dask.data import limits
from ecap_dask.data.formats.detect import Detected, Format
from ecap_dask.data.ids import names_ids
from ecap_dask.data.io.cells import decimal_mark, is_numeric, is_text, split, to_number, trimmed
from ecap_dask.data.io.layout import DELIMITERS, find_layout, first_lines
from ecap_dask.data.io.lines import LineSource
from ecap_dask.data.io.parquet import ParquetTable
from ecap_dask.data.io.table import Grid
from ecap_dask.data.io.text_table import TextTable, is_comment
from ecap_dask.data.limits import check_table
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

_MOST_TITLE_LINES, _ROWS_LOOKED_AT = 10, 5


@dataclass(frozen=True)
class Square:
    values: np.ndarray
    """Shape (rows, columns), which may differ; or one-dimensional, for a lower triangle packed row by row."""
    rows: list[str] | None
    columns: list[str] | None
    notices: list[str]


def open_square(found: Detected) -> Grid:
    if found.format is Format.PARQUET:
        table = ParquetTable(found.location)
        check_table(table.n_rows, table.width, table.label)
        return table
    source = found.lines(narrow=True)
    return _triangle_layout(source) or find_layout(source, narrow=True)


def read_square(table: Grid) -> Square:
    """Ids may head the columns, start the rows, do both or do neither. Numbers can be ids too."""
    try:
        return _triangle(table) if isinstance(table, TextTable) and table.ragged else _rectangle(table)
    except MemoryError:
        raise too_large(table.label, table.width) from None


def too_large(label: str, size: int) -> EcapError:
    return EcapError(
        f"{label} is {size:,} by {size:,}, which takes {8 * size**2 / 1e9:.1f} GB, more memory than there "
        "is. Give a part of it, or use a larger machine."
    )


def _triangle_layout(source: LineSource) -> TextTable | None:
    """None unless the rows start with one number, and each has one more than the last."""
    lines, stated = first_lines(source, narrow=True)
    lines = [line for line in lines if not is_comment(line[1])][: _MOST_TITLE_LINES + _ROWS_LOOKED_AT]
    for delimiter in [stated] if stated else DELIMITERS:
        rows = [trimmed(split(line, delimiter)) for _, line in lines]
        for top, first in enumerate(rows[:-1]):
            run = rows[top : top + _ROWS_LOOKED_AT]
            growing = len(first) <= 2 and all(len(b) == len(a) + 1 for a, b in pairwise(run))
            if growing and not any(is_text(row[-1]) for row in run):
                table = TextTable(source, delimiter, None, len(first), lines[top][0], rows[top:], ragged=True)
                table.header = rows[top - 1] if top else None
                return table
    return None


def _triangle(table: TextTable) -> Square:
    start, names, rows = table.width - 1, list[str](), list[np.ndarray]()
    decimal = decimal_mark((cell for row in table.top for cell in row[start:]), table.delimiter, table.label)
    header, table.header = table.header or [], None
    for count, (number, line) in enumerate(table.lines(), 1):
        cells = trimmed(split(line, table.delimiter))
        check_table(0, count, table.label)
        if len(cells) != start + count:
            raise EcapError(
                f"{table.label}, line {number} has {counted(len(cells) - start, 'value')} where {count:,} "
                "are expected. The file may be cut short: copy it again."
            )
        names += cells[:start]
        rows.append(table.parsed(number, cells[start:], range(start, len(cells)), decimal))
    columns = header[-len(rows) :] if len(header) - len(rows) in (0, 1) else None
    return Square(np.concatenate(rows, dtype=float), names or None, columns, table.notices)


def _rectangle(table: Grid) -> Square:
    margin = next((j for j in range(table.width) if table.name(j) or any(table.peek(j))), 0)  # empty columns
    header, width = table.header and table.header[margin:], table.width - margin
    top, first = [table.peek(j)[0] for j in range(margin, table.width)], table.peek(margin)
    named = 2 * sum(map(is_text, first)) > len(first) or bool(
        header and (not header[0] or names_ids(header[0]))
    )
    # A first column of whole numbers is read as text too, since only the matrix's shape shows if it is ids.
    aside = named or (width > 1 and _may_be_ids(first))
    first, blocks = [], []
    if width == aside:
        raise EcapError(f"{table.label} has no column of numbers. Give a square matrix.")
    for cells, values in table.values([*range(margin + aside)]):
        first += cells[margin] if aside else ()
        blocks.append(values)
        if sum(map(len, blocks)) > limits.MAX_COLUMNS:
            raise EcapError(f"{table.label} has over {limits.MAX_COLUMNS:,} rows. Give a square matrix.")
    count = sum(map(len, blocks))
    if header and isinstance(table, TextTable) and all(map(is_numeric, header)):
        if not (_may_be_ids(header) and count == width):  # it is the first row
            first[:0], count = header[:aside], count + 1
            blocks.insert(0, _numbers(header[aside:])[None])
            header = None
    elif header is None and count == width + 1 and _may_be_ids(top):
        header, count, first, blocks[0] = top, count - 1, first[1:], blocks[0][1:]
    named = named or (aside and width == count + 1)
    values, start = np.empty((count, width - named)), int(aside and not named)
    if start:
        values[:, 0] = _numbers(first)
    while blocks:  # from the end, so that the matrix is never held twice
        values[count - len(blocks[-1]) : count, start:] = blocks[-1]
        count -= len(blocks.pop())
    return Square(values, first if named else None, header and header[named:], table.notices)


def _may_be_ids(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cell.isdigit() or is_text(cell) for cell in cells)


def _numbers(cells: Sequence[str]) -> np.ndarray:
    readings = (chain((to_number(cell, mark) for mark in ".,"), [math.nan]) for cell in cells)
    return np.array([next(value for value in values if value is not None) for values in readings])
