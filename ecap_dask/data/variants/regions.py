"""Loci that the user lists, in a BED or a data frame."""

from __future__ import annotations

import os
import re
from typing import Any

import pandas as pd

from ecap_dask.data.gwas.layouts import plain
from ecap_dask.data.io.cells import SPACE, as_cell, is_text, split, to_number
from ecap_dask.data.io.frames import to_pandas
from ecap_dask.data.io.lines import TextFile
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_FORM = "Give a BED: chromosome, start, end and, if you like, a name."
_TITLES = ("chr|chrom|chromosome|seqnames", "(chrom)?start", "(chrom)?end|stop", "name|locus|id|region")


def read_regions(given: Any) -> list[tuple[str, int, int, str]]:
    """Chromosome, start, end and name, counting from 1. A file counts from 0, as a BED does."""
    if isinstance(given, str | os.PathLike):
        label, shift = os.fspath(given), 1
        rows = [
            (f"line {number}", split(line, next((mark for mark in "\t;," if mark in line), SPACE)))
            for number, line in TextFile(label)
            if not re.match(r"track\b|browser\b|#(?!\s*chr)", line, re.IGNORECASE)
        ]
        titled = bool(rows) and all(map(is_text, rows[0][1][:3]))
        columns = _columns(rows.pop(0)[1], label) if titled else [0, 1, 2, 3]
    elif isinstance(frame := to_pandas(given), pd.DataFrame):
        label, shift = "loci", 0
        columns = _columns(list(frame.columns), label)
        rows = [(f"row {j + 1}", [*map(as_cell, row)]) for j, row in enumerate(frame.itertuples(index=False))]
    else:
        raise EcapError("loci must be the path of a BED, or a data frame of chromosome, start and end.")
    if not rows:
        raise EcapError(f"{label} holds no loci. {_FORM}")
    regions = []
    for place, cells in rows:
        chromosome, *edges, name = (cells[j] if 0 <= j < len(cells) else "" for j in columns)
        start, end = map(to_number, edges)
        if (
            start is None
            or end is None
            or not (chromosome and 0 <= start <= end and start % 1 == end % 1 == 0)
        ):
            raise EcapError(f"{label}, {place}: {listing(cells, 3)} is no region. {_FORM}")
        regions.append((chromosome, max(min(int(start) + shift, int(end)), 1), int(end), name.strip(".")))
    return regions


def _columns(titles: list[Any], label: str) -> list[int]:
    found = [next((j for j, t in enumerate(titles) if re.fullmatch(form, plain(t))), -1) for form in _TITLES]
    if -1 in found[:3]:
        raise EcapError(f"{label} has the columns {listing(titles)}, and needs chromosome, start and end.")
    return found
