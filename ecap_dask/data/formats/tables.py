"""The one way to open a table whose columns have roles: statistics, weights, positions, loci, ids, pairs."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from ecap_dask.data.formats.detect import Format, detect_table
from ecap_dask.data.io.frames import to_pandas
from ecap_dask.data.io.named_layout import find_named_layout
from ecap_dask.data.io.parquet import ParquetTable
from ecap_dask.data.io.table import FrameTable, Roles, Table
from ecap_dask.data.limits import check_table
from ecap_dask.errors import EcapError


def open_table(given: Any, roles: Roles, what: str = "") -> Table:
    """From a path, a URL or a data frame, which messages call ``what``.

    ``roles.find(table.header)`` then gives the columns, and ``table.batches`` or ``table.read`` their cells.
    """
    if not isinstance(given, str | os.PathLike):
        if not isinstance(frame := to_pandas(given), pd.DataFrame):
            raise EcapError(f"{what} must be a path or a data frame; got {type(given).__name__}.")
        return FrameTable(frame, what)
    found = detect_table(os.fspath(given))
    if found.format is not Format.PARQUET:
        return find_named_layout(found.lines(narrow=True), roles)
    table = ParquetTable(found.location)
    check_table(table.n_rows, table.width, table.label)
    return table
