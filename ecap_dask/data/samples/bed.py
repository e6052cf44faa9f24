"""Phenotype BED, as tensorQTL, FastQTL and QTLtools read it: a row for each trait, with its place."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import SPACE, split, to_position, trimmed
from ecap_dask.data.io.lines import Line, LineSource
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.data.names import loosest, make_distinct, nearest, text_array
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.errors import EcapError
from ecap_dask.messages import quoted

_HEADER = re.compile(
    r'"?#? ?(?:chr|chrom|chromosome|seqnames?)"?([\t,; ]) *"?(?:chrom)?start\d?"?\1 *'
    r'"?(?:chrom)?(?:end|stop)\d?"?\1',
    re.IGNORECASE,
)
_ANNOTATION = re.compile(r"gid|group.?id|gene.?(?:id|name)?|info|length|score|strand|strd", re.IGNORECASE)
_NAME = 3


@dataclass
class BedLayout(TextTable):
    first_sample: int = _NAME + 1
    """Its column. QTLtools puts a group and a strand before it."""

    def holds_data(self, line: str) -> bool:
        return not line.startswith("#")


def layout_of(source: LineSource) -> BedLayout | None:
    """None if the lines are no phenotype BED."""
    for number, line in source:
        if found := _HEADER.match(line):
            header = trimmed(split(line, found[1]))
            first = next(
                (j for j in range(_NAME + 1, len(header)) if not _ANNOTATION.fullmatch(header[j])), 0
            )
            if not first:
                return None
            return BedLayout(source, found[1], header, len(header), number + 1, first_sample=first)
        if not line.startswith(("#", "track ", "browser ")):
            break
    return None


def wanted_lines(layout: BedLayout, wanted: Sequence[str]) -> Iterator[Line]:
    """The lines of these traits, so that the cells of thousands of others are never made. All, if none."""
    spellings, names, found = set(map(loosest, wanted)), [], False
    for number, line in layout.lines():
        # Quotes may hide a separator. Otherwise the first cells are enough, and a count of the rest.
        whole = '"' in line or layout.delimiter == SPACE or line.count(layout.delimiter) != layout.width - 1
        cells = layout.cells(number, line) if whole else line.split(layout.delimiter, _NAME + 1)
        names.append(cells[_NAME].strip())
        if not wanted or loosest(names[-1]) in spellings:
            found = True
            yield number, line
    if wanted and not found:
        raise EcapError(f"There is no trait {wanted[0]!r} in {layout.label}. {nearest(wanted[0], names)}")


def traits(table: SampleTable, layout: BedLayout, rows: list[list[str]]) -> SampleTable:
    """``table``, which describes the file's lines, filled with these rows as its columns."""
    if not rows:
        raise EcapError(f"{table.label} has a header but no traits.")
    names, notices = make_distinct(text_array(row[_NAME] for row in rows), table.label)
    positions = pd.DataFrame({"chromosome": [row[0] for row in rows]}, index=names)
    for j, side in ((1, "start"), (2, "end")):
        positions[side] = np.array([_position(table, i, j, row[j]) for i, row in enumerate(rows)], np.int64)
    first = layout.first_sample
    return replace(
        table,
        names=["", *names],
        columns=[table.names[first:], *(row[first:] for row in rows)],
        place=lambda i, j: table.place(max(j - 1, 0), i + first),
        positions=positions,
        notices=table.notices + notices,
    )


def _position(table: SampleTable, row: int, column: int, cell: str) -> int:
    if (position := to_position(cell)) is None:
        raise EcapError(
            f"{table.place(row, column)}: {quoted(cell)} is no position. Write a whole number of bases, "
            "without a point."
        )
    return position
