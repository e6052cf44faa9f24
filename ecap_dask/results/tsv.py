"""Text tables for people and scripts: quick at a million rows, and never a formula in a spreadsheet."""

from __future__ import annotations

from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

ROWS_AT_ONCE = 100_000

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
        cells = [_cells(column, separator).fill_null("NA") for _, column in rows.items()]
        lines = pc.binary_join_element_wise(*cells, separator)
        lines = lines.combine_chunks() if isinstance(lines, pa.ChunkedArray) else lines
        file.write(pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer())
        file.write(b"\n")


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
    if isinstance(values, pa.DoubleArray) and 2 * len(rest := pc.indices_nonzero(values)) < len(values):
        # Most features are in no model, and formatting their zeros would take as long as the other numbers.
        places = np.zeros(len(values), np.int32)
        places[rest] = 1 + np.arange(len(rest))
        texts = pa.concat_arrays([pa.array(["0"]), values.take(rest).cast(pa.string())])
        return texts.take(pa.array(places, mask=column.isna().to_numpy()))
    text = values.cast(pa.string())
    return text if pd.api.types.is_numeric_dtype(column) else _text(text, separator)


def _text(cells: pa.Array, separator: str) -> pa.Array:
    formula = pc.match_substring_regex(cells, _FORMULA)
    if pc.any(formula).as_py():
        formula = pc.and_not(formula, pc.match_substring_regex(cells, _HARMLESS))
        cells = pc.if_else(formula, pc.binary_join_element_wise("'", cells, ""), cells)
    quoted = pc.match_substring_regex(cells, f"{_NEEDS_QUOTES}|{separator}")
    if pc.any(quoted).as_py():
        doubled = pc.replace_substring(cells, '"', '""')
        cells = pc.if_else(quoted, pc.binary_join_element_wise('"', doubled, '"', ""), cells)
    return cells
