"""Reading kinship matrices: tables with or without ids, and the files of PLINK, GCTA, KING and SAIGE."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ecap_dask.data.formats.detect import Format, detect
from ecap_dask.data.formats.id_files import companion, id_file_of, read_id_file
from ecap_dask.data.formats.known import plain_name
from ecap_dask.data.formats.plain import load_npy
from ecap_dask.data.ids import names_ids
from ecap_dask.data.io.cells import decimal_mark, is_numeric, is_text, parse_quickly, to_number
from ecap_dask.data.io.files import is_readable, open_binary
from ecap_dask.data.io.layout import Layout, find_layout
from ecap_dask.data.io.lines import Line, TextFile
from ecap_dask.data.io.locations import absolute, is_url, shown, split_query
from ecap_dask.data.samples.kinship import pairs as kinship_pairs
from ecap_dask.data.samples.kinship.matrix import Ids, Kinship, from_array, other_size
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted

# In the order in which they are looked for when only the files' common prefix is given.
_ENDINGS = (
    *(".grm.bin", ".grm.gz", ".grm", ".grm.zst", ".grm.sp"),
    *(f".{kind}{form}" for kind in ("rel", "king", "mibs") for form in ("", ".bin", ".gz", ".zst")),
)
_WITH_ID_FILE = re.compile(r"(.*\.(grm|rel|king|mibs))(\.bin|\.gz|\.zst|\.sp|\.sp\.gz)?", re.IGNORECASE)
_OMITTED_DIAGONAL = {"king": 0.5, "mibs": 1.0}


def kinship_file(location: str) -> str:
    """The file of values. PLINK's and GCTA's may also be named by their prefix, or by their file of ids."""
    path, query = split_query(location)
    stem = re.sub(r"(\.grm|\.rel|\.king|\.mibs)(\.id|\.N\.bin)$", r"\1", path)
    if stem == path and is_readable(location):
        return location
    if found := _WITH_ID_FILE.fullmatch(stem):
        prefix = stem.rpartition(".")[0]
        candidates = [prefix + end for end in _ENDINGS if end.startswith(f".{found[2]}") and not found[3]]
    else:
        candidates = [stem + end for end in _ENDINGS]
    return next(filter(is_readable, (file + query for file in candidates)), location)


def read_kinship(location: str) -> Kinship:
    kinship = _read(location)
    return replace(kinship, label=shown(kinship.label))


def _read(location: str) -> Kinship:
    try:
        location = kinship_file(location)
        path, query = split_query(location)
        if (named := _WITH_ID_FILE.fullmatch(path)) and is_readable(location):
            kind, ending = named[2].lower(), (named[3] or "").lower()
            if (id_file := companion(location, [named[1]], [".id"])) or _needs_ids(ending):
                return _with_id_file(location, id_file or f"{named[1]}.id{query}", kind, ending)
        id_file = id_file_of(location)
    except OSError as error:
        raise EcapError(f"Cannot read {location}: {error.strerror or error}.") from error
    listed = _read_ids(id_file, location) if id_file else None
    kinship = _by_content(location, listed)
    if not (id_file and listed) or kinship.rows or kinship.columns:
        return kinship
    notices = [*kinship.notices, f"Took the samples of {shown(location)} from {shown(id_file)}."]
    return _named(replace(kinship, notices=notices), listed, id_file)


def _needs_ids(ending: str | None) -> bool:
    return ending in (".bin", ".zst", ".sp", ".sp.gz")


def _by_content(location: str, listed: Ids | None) -> Kinship:
    found = detect(location, "kinship")
    if found.format is Format.NPY:
        return from_array(load_npy(location), location)
    if found.format is not Format.TABLE:
        raise EcapError(
            f"{location} is no kinship matrix that ecap reads. Give a square table, a list of pairs, "
            "a .npy file, PLINK's .rel or GCTA's .grm.bin."
        )
    source, plain = found.lines(), plain_name(location)
    top = [line for _, line in islice(source, 3)]
    if top and top[0].lower().startswith("%%matrixmarket"):
        return kinship_pairs.read_matrix_market(source, location)
    if [len(line.split()) for line in top] == [1, 2, 3]:
        if plain.lower().endswith(tuple(_OMITTED_DIAGONAL)):  # only the ids tell whether it has a diagonal
            _read_ids(f"{plain}.id", location)
        return Kinship(location, _plink_text(iter(source), location))
    if kinship_pairs.lists_pairs(source):
        # KING puts the pairs within families in .kin, and the others in .kin0.
        stem, _, suffix = plain.rpartition(".")
        twin = companion(location, [stem], {"kin": [".kin0"], "kin0": [".kin"]}.get(suffix.lower(), []))
        others = [TextFile(twin)] if twin else []
        return kinship_pairs.read_pairs([source, *others], listed)
    return _table(find_layout(source))


def _table(layout: Layout) -> Kinship:
    """Ids may head the columns, start the rows, do both or do neither. Numbers can be ids too."""
    lines = [*layout.lines()]
    rows: Iterator[tuple[int, list[str]]] = ((number, layout.cells(number, line)) for number, line in lines)
    header, count = layout.header, len(lines)
    # The look of a first line of whole numbers says little, so the matrix's shape decides.
    if header and all(map(is_numeric, header)) and not (_may_be_ids(header) and count == layout.width):
        rows, header, count = chain([(layout.first_line - 1, header)], rows), None, count + 1
    elif header is None and count == layout.width + 1 and _may_be_ids(layout.peek[0]):
        header, count = next(rows)[1], count - 1
    first = [cells[0] for cells in layout.peek]
    labelled = (
        2 * sum(map(is_text, first)) > len(first)
        or (header is not None and (not header[0] or names_ids(header[0])))
        or (layout.width == count + 1 and _may_be_ids(first))
    )
    start = int(labelled)
    decimal = decimal_mark(
        (c for cells in layout.peek for c in cells[start:]), layout.delimiter, layout.label
    )
    names, values = [], np.empty((count, layout.width - start))
    for i, (number, cells) in enumerate(rows):
        names.append(cells[0])
        values[i] = _numbers(cells[start:], decimal, f"{layout.label}, line {number}", start)
    return Kinship(
        layout.label,
        values,
        Ids(names) if labelled else None,
        Ids(header[start:]) if header else None,
        [*layout.source.notices, *layout.notices],
    )


def _may_be_ids(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cell.isdigit() or is_text(cell) for cell in cells)


def _numbers(cells: Sequence[str], decimal: str, place: str, skipped: int = 0) -> np.ndarray:
    values = parse_quickly("\n".join(cells), len(cells), decimal)
    if values is None:
        values = np.empty(len(cells))
        for j, cell in enumerate(cells):
            if (value := to_number(cell, decimal)) is None or math.isinf(value):
                raise EcapError(
                    f"{place}, column {skipped + j + 1}: {quoted(cell)} is not a number like the others. "
                    "Correct it. Ids go in the first row and the first column only."
                )
            values[j] = value
    return values.astype(np.float64)


def _with_id_file(location: str, id_file: str, kind: str, ending: str) -> Kinship:
    ids = _read_ids(id_file, location)
    n, source = len(ids.names), TextFile(location)
    if ending == ".bin":
        values = _binary(location, id_file, n, kind in _OMITTED_DIAGONAL)
    elif kind == "grm":
        values = kinship_pairs.read_gcta_pairs(source, ids, id_file, sparse=ending.startswith(".sp"))
    else:
        values = _plink_text(iter(source), location)
    if kind in _OMITTED_DIAGONAL and values.shape == (n * (n - 1) // 2,):
        values = np.insert(values, np.cumsum(np.arange(n)), _OMITTED_DIAGONAL[kind])
    square = isinstance(values, np.ndarray) and values.shape == (n, n)
    if square and not any(values[i, i + 1 :].any() for i in range(n)):  # PLINK's square0
        values = np.concatenate([row[: i + 1] for i, row in enumerate(values)])
    return _named(Kinship(location, values), ids, id_file)


def _named(kinship: Kinship, ids: Ids, id_file: str) -> Kinship:
    if kinship.shape != (len(ids.names),) * 2:
        raise other_size(kinship.label, "is {:,} by {:,}".format(*kinship.shape), id_file, len(ids.names))
    return replace(kinship, rows=ids, columns=ids)


def _read_ids(id_file: str, location: str) -> Ids:
    if not is_readable(id_file):
        raise EcapError(f"{location} needs {id_file} beside it, which names its samples. Copy that too.")
    return Ids(*read_id_file(id_file))


def _binary(location: str, id_file: str, n: int, no_diagonal: bool) -> np.ndarray:
    """The file says nothing of its shape or precision, but each of the four forms has its own size."""
    path = absolute(location)
    with open_binary(path) as file:
        size = file.seek(0, io.SEEK_END)
        for dtype in map(np.dtype, ("<f4", "<f8")):
            for shape in ((n * (n - 1 if no_diagonal else n + 1) // 2,), (n, n)):
                if size == dtype.itemsize * math.prod(shape):
                    if not is_url(path):
                        return np.memmap(path, dtype, "r", shape=shape)
                    file.seek(0)
                    return np.frombuffer(file.read(), dtype).reshape(shape)
    raise other_size(location, f"has {size:,} bytes", id_file, n)


def _plink_text(lines: Iterator[Line], label: str) -> np.ndarray:
    """PLINK's text: a packed triangle if the first line has one value, and else a matrix."""
    rows: list[np.ndarray] = []
    for number, line in lines:
        rows.append(_numbers(line.split(), ".", f"{label}, line {number}"))
        expected = len(rows) if len(rows[0]) == 1 else len(rows[0])
        if len(rows[-1]) != expected:
            raise EcapError(
                f"{label}, line {number} has {counted(len(rows[-1]), 'value')} where {expected:,} are "
                "expected. The file may be cut short: copy it again."
            )
    if not rows:
        raise EcapError(f"{label} is empty. Copy it again.")
    return np.concatenate(rows) if len(rows[0]) == 1 else np.array(rows)
