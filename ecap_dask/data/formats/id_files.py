"""The file of sample ids that may lie beside an array or a kinship."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ecap_dask.data.formats.known import plain_name
from ecap_dask.data.io.files import is_readable, open_binary
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.locations import is_web, split_query
from ecap_dask.data.names import repeated
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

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


def listed_samples(id_file: str) -> list[str]:
    """By IID, or by FID_IID where IIDs repeat between families."""
    names, families = read_id_file(id_file)
    return [*map("_".join, zip(families, names, strict=True))] if families and repeated(names) else names


def read_id_file(id_file: str) -> tuple[list[str], list[str] | None]:
    """The ids, and their families if it has them."""
    lines = [(number, line.split()) for number, line in TextFile(id_file) if line[:2] not in ("# ", "##")]
    header = lines.pop(0)[1] if lines and lines[0][1][0] in ("#FID", "#IID", "FID", "IID") else None
    if not lines:
        raise EcapError(f"{id_file} names no samples. Copy it again.")
    width = len(header or lines[0][1])
    for number, cells in lines:
        if len(cells) != width:
            raise EcapError(
                f"{id_file}, line {number} has {counted(len(cells), 'field')} where {width} are expected. "
                "Ids cannot hold spaces."
            )
    columns = [list(column) for column in zip(*(cells for _, cells in lines), strict=True)]
    in_families = header[0].endswith("FID") if header else width > 1
    return (columns[1], columns[0]) if in_families and width > 1 else (columns[0], None)
