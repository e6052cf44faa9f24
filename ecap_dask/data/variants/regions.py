"""Regions that the user lists, in a BED, a table or a data frame."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.io.table import Roles
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_FORM = "Give a BED: chromosome, start, end and, if you like, a name."
_TITLES = {
    "chromosome": "chr|chrom|chromosome|seqnames?",
    "start": "(chrom)?start",
    "end": "(chrom)?end|stop",
    "name": "name|locus|id|region",
}
_ROLES = Roles(_TITLES, ragged=True)


def read_regions(given: Any, what: str, notices: list[str]) -> pd.DataFrame:
    """``chromosome``, ``start``, ``end`` and ``name``. Starts count from 0, as they do in any such file.

    Those of a data frame count from 1, and are moved down.
    """
    table = open_table(given, _ROLES, what)
    columns = (
        _ROLES.find(table.header) if table.header else dict(zip(_TITLES, range(table.width), strict=False))
    )
    if not {"chromosome", "start", "end"} <= columns.keys():
        found = f"the columns {listing(table.header)}" if table.header else "too few columns"
        raise EcapError(f"{table.label} has {found}, and needs chromosome, start and end. {_FORM}")
    if not len(rows := table.read(columns)):
        raise EcapError(f"{table.label} holds no regions. {_FORM}")
    start, end, chromosomes = rows.positions("start"), rows.positions("end"), rows.cells("chromosome")
    rows.refuse(chromosomes == "", "chromosome", f"is empty. {_FORM}")
    rows.refuse((start < 0) | (start > end), "start", f"is not between 0 and the region's end. {_FORM}")
    notices += table.notices
    if not isinstance(given, str | os.PathLike):
        start = np.maximum(start - 1, 0)
    return pd.DataFrame({"chromosome": chromosomes, "start": start, "end": end, "name": rows.cells("name")})
