"""Text tables for people and scripts: quick at a million rows, and never a formula in a spreadsheet."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

ROWS_AT_ONCE = 2**15

_FORMULA = r"^[\t\r]|^\s*[=+\-@]"
_HARMLESS = r"^[+\-]([0-9]*\.?[0-9]+([eE][+\-]?[0-9]+)?)?$"  # a signed number, or a strand
# A spreadsheet may split a TSV at commas and semicolons too, which would start a cell mid-name.
_NEEDS_QUOTES = r'["\t\r\n]|[,;]\s*[=+\-@]'


def write_table(table: pd.DataFrame, file: IO[bytes], separator: str = "\t") -> None:
    """Write UTF-8 with a header. Numbers keep every digit, and a missing value is ``NA``."""
    header = _text(pa.array([str(name) for name in table.columns]), separator)
    file.write((separator.join(header.to_pylist()) + "\n").encode())
    for start in range(0, len(table), ROWS_AT_ONCE):
        rows = table.iloc[start : start + ROWS_AT_ONCE]
        lines = _joined(list(_pieces(rows, separator)), separator)
        file.write(pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer())
        file.write(b"\n")


def _pieces(rows: pd.DataFrame, separator: str) -> Iterator[pa.Array]:
    """Most features are in no model, so neighbouring columns that seldom vary are formatted once for them."""
    marked = ((column, _unusual(column)) for _, column in rows.items())
    for is_dense, run in groupby(marked, lambda pair: pair[1] is None):
        columns, masks = zip(*run, strict=True)
        if is_dense or (unusual := np.logical_or.reduce(masks)).all():
            yield from (_cells(column, separator).fill_null("NA") for column in columns)
            continue
        kept = np.append(unusual.argmin(), np.flatnonzero(unusual))
        cells = [_cells(column.iloc[kept], separator).fill_null("NA") for column in columns]
        yield _joined(cells, separator).take(np.cumsum(unusual) * unusual)


def _unusual(column: pd.Series) -> np.ndarray | None:
    """Where numbers differ from their usual value. None for text, and if over a tenth do."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return None
    values = column.to_numpy()
    some = np.sort(values[:: len(values) // 64 + 1])
    differs = ~np.isnan(values) if np.isnan(usual := some[len(some) // 2]) else values != usual
    return differs if 10 * np.count_nonzero(differs) < len(values) else None


def _joined(cells: list[pa.Array], separator: str) -> pa.Array:
    lines = pc.binary_join_element_wise(*cells, separator)
    return lines.combine_chunks() if isinstance(lines, pa.ChunkedArray) else lines


def to_arrow(column: pd.Series) -> pa.Array:
    """The column in Arrow. One that mixes numbers and text, as chromosomes can, becomes text."""
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.array(column.astype("string"), from_pandas=True)


def _cells(column: pd.Series, separator: str) -> pa.Array:
    values = to_arrow(column)
    if pa.types.is_boolean(values.type):
        return pc.if_else(values, "True", "False")
    if isinstance(values, pa.DoubleArray):
        values = pc.add(values, 0.0)  # no minus before a zero
    text = values.cast(pa.string())
    return text if pd.api.types.is_numeric_dtype(column) else _text(text, separator)


def _is_plain(cells: pa.Array, separator: str) -> bool:
    """Whether no cell holds a character that could need care. This is far quicker than the patterns."""
    if isinstance(cells, pa.ChunkedArray) or (data := cells.buffers()[2]) is None:
        return False
    text = data.to_pybytes()
    return not any(mark in text for mark in b'\t\r\n"=+-@' + separator.encode())


def _text(cells: pa.Array, separator: str) -> pa.Array:
    if _is_plain(cells, separator):
        return cells
    formula = pc.match_substring_regex(cells, _FORMULA)
    if pc.any(formula).as_py():
        formula = pc.and_not(formula, pc.match_substring_regex(cells, _HARMLESS))
        cells = pc.if_else(formula, pc.binary_join_element_wise("'", cells, ""), cells)
    quoted = pc.match_substring_regex(cells, f"{_NEEDS_QUOTES}|{separator}")
    if pc.any(quoted).as_py():
        doubled = pc.replace_substring(cells, '"', '""')
        cells = pc.if_else(quoted, pc.binary_join_element_wise('"', doubled, '"', ""), cells)
    return cells
