"""Tables of other libraries, such as polars and pyarrow, as pandas tables with the sample ids for index."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.ids import Known, names_samples

_ID_COLUMN = re.compile(
    r"|unnamed: 0|#?iid|ids?|eid|index|samples?|"
    r"(?:sample|subject|patient|individual|participant)[ ._-]?(?:id|name)",
    re.IGNORECASE,
)


def to_pandas(value: Any) -> Any:
    """A table or series that narwhals knows, as one of pandas. Anything else is returned as it is."""
    if value is None or isinstance(value, np.ndarray | list | str | pd.DataFrame | pd.Series):
        return value
    import narwhals

    if type(value).__name__ == "RecordBatch":
        return value.to_pandas()
    wrapped = narwhals.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    return wrapped.to_pandas() if isinstance(wrapped, narwhals.DataFrame | narwhals.Series) else value


def labelled(value: Any, known: Known | None = None, *, numbers_only: bool = False) -> Any:
    """As ``to_pandas``; a table without an index takes its column of sample ids for one.

    That column is named like ``id`` or ``sample``, or is text that holds the ``known`` ids. In a table that
    should hold ``numbers_only``, a first column of distinct text is ids too. A column of numbers in a pandas
    table stays a variable, since its owner could have made it the index.
    """
    table = to_pandas(value)
    if not isinstance(table, pd.DataFrame) or table.shape[1] < 2 or not is_numbered(table.index):
        return table
    kinds = np.array([dtype.kind for dtype in table.dtypes])
    for j in np.flatnonzero(np.isin(kinds, list("OU" if table is value else "OUiu")))[:50].tolist():
        name, column = str(table.columns[j]), table.iloc[:, j]
        if not column.is_unique or column.hasnans:
            continue
        is_text = all(isinstance(cell, str) for cell in column)
        holds_ids = is_text and bool(known and 2 * known.among(column) > min(len(known), len(column)))
        leads = is_text and numbers_only and (names_samples(name) or j == 0) and _is_words(column)
        if (_ID_COLUMN.fullmatch(name) and (is_text or table is not value)) or holds_ids or leads:
            return table.iloc[:, np.arange(table.shape[1]) != j].set_axis(pd.Index(column, name=name or "id"))
    return table


def is_numbered(index: pd.Index) -> bool:
    """Whether this is the index that pandas gives where there is none."""
    return not index.name and index.equals(pd.RangeIndex(len(index)))


def _is_words(column: pd.Series) -> bool:
    return bool(pd.to_numeric(column, errors="coerce").isna().all())
