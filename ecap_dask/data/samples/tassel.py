"""TASSEL's tables of traits, whose headers are marked by tags such as ``<Trait>`` and ``<Phenotype>``."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice

from ecap_dask.data.io.cells import SPACE, split, trimmed
from ecap_dask.data.io.lines import LineSource
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.data.names import repeated
from ecap_dask.errors import EcapError

MISSING = -999.0
_TAG = re.compile(r'\s*"?<(trait|phenotype|data|covariate|factor|use|format|header)\b[^>]*>"?', re.IGNORECASE)
_MOST_HEADER_LINES = 20


@dataclass
class TasselLayout(TextTable):
    factors: frozenset[int] = frozenset()


def layout_of(source: LineSource) -> TasselLayout | None:
    """None if the lines are not TASSEL's."""
    lines = (line for line in source if not line[1].startswith("#"))
    tags: dict[str, str] = {}
    untagged = []
    for number, line in islice(lines, _MOST_HEADER_LINES):
        if tag := _TAG.match(line):
            tags[tag[1].lower()] = f"taxa{line[tag.end() :]}"
        elif not tags:
            break
        else:
            untagged.append((number, line))
            if len(untagged) > 2 or "phenotype" not in tags:
                break
    if not tags:
        return None
    # Under <Phenotype> stand a line of kinds and a line of names. The older form has each after a tag.
    above = (
        [line for _, line in untagged[:-1]]
        if "phenotype" in tags
        else [tags.get("use", ""), tags.get("trait")]
    )
    if len(above) < 2 or not above[1] or not untagged:
        raise EcapError(f"{source.label} starts like a TASSEL table, but lacks its header or rows.")
    delimiter = next((mark for mark in "\t;," if mark in above[1] and mark in untagged[-1][1]), SPACE)
    kinds, header = (trimmed(split(line or "", delimiter)) for line in above)
    if repeated(header) and "header" in tags:  # one trait in several environments
        places = split(tags["header"], delimiter)[1:]
        header[1 : len(places) + 1] = [f"{name}_{at}" for name, at in zip(header[1:], places, strict=False)]
    factors = frozenset(
        j for j in range(1, len(header)) if "factor" in tags or "".join(kinds[j : j + 1]).lower() == "factor"
    )
    return TasselLayout(source, delimiter, header, len(header), untagged[-1][0], factors=factors)
