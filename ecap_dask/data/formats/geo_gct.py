"""GEO series matrices and GCT: tab-separated, features in rows, with annotation of the samples."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from ecap_dask.data.formats.grid import ColumnRoles, read_grid
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.io.cells import split, trimmed
from ecap_dask.data.io.layout import with_top
from ecap_dask.data.io.lines import Line, LineSource
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.data.limits import check_shape
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.missing_codes import MATRIX
from ecap_dask.data.names import make_distinct, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

_GCT_NULL = "-666"


class _GeoTable(LineSource):
    """The lines of a series matrix up to its table's end, whose absence means a broken download."""

    def __init__(self, source: LineSource) -> None:
        self._source = source
        self.label, self.notices, self.delimiter = source.label, source.notices, source.delimiter

    def __iter__(self) -> Iterator[Line]:
        lines, number = iter(self._source), 0
        for number, line in lines:
            if line.lstrip('" ').startswith("!series_matrix_table_end"):
                if after := next(lines, None):  # reading on also has gzip test its checksum
                    raise EcapError(
                        f"{self.label}, line {after[0]} follows the table's end. Give one series a file."
                    )
                return
            yield number, line
        raise EcapError(
            f"{self.label} is truncated: it ends at line {number}, without !series_matrix_table_end. "
            "Download it again."
        )


def geo_samples(source: LineSource) -> tuple[TextTable, Axis]:
    """The layout of the table, and what the !Sample_ lines above it say."""
    table = _GeoTable(source)
    lines = iter(table)
    above: list[Line] = []
    for number, line in lines:
        if line.lstrip('" ').startswith("!series_matrix_table_begin"):
            break
        if line.lstrip('" ').startswith("!Sample_"):
            above.append((number, line))
    number, line = next(lines, (0, ""))
    if not line:
        raise EcapError(f"{source.label}: its table is empty, without even a header. Download it again.")
    delimiter = max("\t,;", key=line.count)  # a spreadsheet may have saved it again
    header = trimmed(split(line, delimiter))
    layout = TextTable(table, delimiter, header, len(header), number + 1)
    fields: list[tuple[str, list[str]]] = []
    traits: dict[str, list[str]] = {}
    for row in (layout.cells(*line) for line in above):
        name = row[0].removeprefix("!Sample_")
        if not (name.startswith("characteristics") and _add_traits(traits, name, row[1:])):
            fields.append((name, row[1:]))
    return layout, Axis(text_array(header[1:]), _frame([*traits.items(), *fields], source.label))


def _add_traits(traits: dict[str, list[str]], field: str, cells: list[str]) -> bool:
    """File each ``tag: value`` under its tag: samples need not list their tags in the same order."""
    channel = "" if field.endswith("_ch1") else field.removeprefix("characteristics")
    for i, cell in enumerate(cells):
        tag, colon, value = cell.partition(":")
        if colon:
            column = traits.setdefault(tag.strip() + channel, [""] * len(cells))
            column[i] = "; ".join(filter(None, [column[i], value.strip()]))
    return all(":" in cell for cell in cells if cell)


def read_geo(source: LineSource, hints: Hints) -> Matrix:
    layout, samples = geo_samples(source)
    if not with_top(layout):
        raise EcapError(
            f"{source.label}: the series' table is empty (no rows follow its header, line "
            f"{layout.first_line - 1}). GEO keeps the values of sequencing studies in supplementary files: "
            "give one of those as X, and this file as --y."
        )
    return _read(layout, samples, 1, hints)


def gct_samples(source: LineSource) -> tuple[TextTable, Axis, int]:
    """The layout of the table, the samples, and the number of features that the file declares."""
    lines, label = iter(source), source.label
    top = list(islice(lines, 3))
    if len(top) < 3:
        raise EcapError(f"{label} is truncated: a GCT file starts with its version, its size and a header.")
    version, delimiter = "1.3" if "1.3" in top[0][1] else "1.2", max("\t,;", key=top[2][1].count)
    sizes, expected = re.findall(r'[^\s,;"]+', top[1][1]), 4 if version == "1.3" else 2
    if len(sizes) not in (2, expected) or not all(size.isascii() and size.isdigit() for size in sizes):
        raise EcapError(
            f"{label}, line {top[1][0]}: GCT {version} gives its size here, as {expected} whole numbers."
        )
    p, n, row_fields, column_fields = [*map(int, sizes), int(version == "1.2"), 0][:4]
    check_shape((n, p), label)
    header = trimmed(split(top[2][1], delimiter))
    if len(header) != 1 + row_fields + n:
        raise EcapError(
            f"{label}, line {top[2][0]} has {counted(len(header), 'field')}, "
            f"but line {top[1][0]} declares an id, "
            f"{counted(row_fields, 'annotation')} and {counted(n, 'sample')}. Make them agree."
        )
    described = list(islice(lines, column_fields))
    layout = TextTable(source, delimiter, header, len(header), [*top, *described][-1][0] + 1)
    rows = [layout.cells(*line) for line in described]
    fields = [(row[0], ["" if c == _GCT_NULL else c for c in row[1 + row_fields :]]) for row in rows]
    return layout, Axis(text_array(header[1 + row_fields :]), _frame(fields, label)), p


def read_gct(source: LineSource, hints: Hints) -> Matrix:
    layout, samples, p = gct_samples(source)
    assert samples.ids is not None
    matrix = _read(layout, samples, layout.width - len(samples.ids), hints) if with_top(layout) else None
    if matrix is None or matrix.shape[1] != p:
        raise EcapError(
            f"{source.label} has {counted(matrix.shape[1] if matrix else 0, 'row')} of data, but line 2 "
            f"declares {p:,}. If the file is truncated, copy it again; if it was edited, correct line 2."
        )
    if (table := matrix.features.table) is not None:
        for name, column in table.items():
            if (null := column.astype(str) == _GCT_NULL).any():
                table[name] = column.astype(str).mask(null, "")
    return matrix


def _read(layout: TextTable, samples: Axis, n_text_columns: int, hints: Hints) -> Matrix:
    layout.missing_words = hints.na_values.rule(MATRIX).words
    matrix = read_grid(layout, hints, ColumnRoles(True, 0, list(range(n_text_columns))))
    matrix.samples = samples
    return matrix


def _frame(fields: list[tuple[str, list[str]]], label: str) -> pd.DataFrame | None:
    names, _ = make_distinct(text_array(name for name, _ in fields), label)
    columns = {name: np.array(cells, dtype=object) for name, (_, cells) in zip(names, fields, strict=True)}
    return pd.DataFrame(columns) if columns else None
