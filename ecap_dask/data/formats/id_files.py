"""The file of sample ids that may lie beside an array or a kinship."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ecap_dask.data.formats.known import plain_name
from ecap_dask.data.ids import SampleIds
from ecap_dask.data.io.cells import SPACE, split
from ecap_dask.data.io.files import is_readable, open_binary
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.locations import is_web, split_query
from ecap_dask.data.io.named_layout import plink_header
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.errors import EcapError

_ENDINGS = (".id", ".ids", ".sampleIDs.txt", ".id.txt", ".ids.txt")


def companion(location: str, stems: Iterable[str], endings: Iterable[str]) -> str | None:
    """The first that exists: plain or compressed, and in capitals too if the suffix of ``location`` is."""
    (path, query), plain = split_query(location), plain_name(location)
    cases = (str.upper, str) if plain.rpartition(".")[2].isupper() else (str,)
    ends = [
        case(end) + packed for end in endings for case in cases for packed in ("", path[len(plain) :], ".gz")
    ]
    return next(filter(_is_there, dict.fromkeys(stem + end + query for stem in stems for end in ends)), None)


def _is_there(location: str) -> bool:
    if not is_readable(location):
        return False
    with open_binary(location) as file:  # some servers give the same page for any path
        return not (is_web(location) and file.read(512).lstrip().startswith(b"<"))


def id_file_of(location: str) -> str | None:
    """``k.txt.gz`` may have ``k.txt.id`` or ``k.id``."""
    plain = plain_name(location).rstrip("/")
    stems = (split_query(location)[0].rstrip("/"), plain, re.sub(r"\.\w+$", "", plain))
    return companion(location, stems, _ENDINGS)


def with_id_file(location: str) -> list[str]:
    return [location, *filter(None, [id_file_of(location)])]


def read_id_file(id_file: str) -> SampleIds:
    """An id on each line, or PLINK's FID and IID."""
    source = TextFile(id_file, narrow=True)
    number, header = plink_header(source, ("#FID", "#IID", "FID", "IID"))
    lines = [line for line in source if line[0] > number and line[1][:2] not in ("# ", "##")]
    if not lines:
        raise EcapError(f"{id_file} names no samples. Copy it again.")
    table = TextTable(source, SPACE, None, len(header or split(lines[0][1], SPACE)))
    columns = list(zip(*(table.cells(*line) for line in lines), strict=True))
    in_families = len(columns) > 1 and (not header or header[0].endswith("FID"))
    return SampleIds.in_families(columns[0] if in_families else None, columns[in_families])
