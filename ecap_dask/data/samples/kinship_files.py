"""Reading kinship matrices: tables with or without ids, and the files of PLINK and GCTA."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np

from ecap_dask.data.access.files import is_readable, open_binary
from ecap_dask.data.access.locations import absolute, is_url, shown
from ecap_dask.data.readers.plain import load_npy
from ecap_dask.data.reading.detect import Format, detect
from ecap_dask.data.reading.ids import names_ids
from ecap_dask.data.text.cells import decimal_mark, is_numeric, is_text, parse_quickly, to_number
from ecap_dask.data.text.layout import Layout, find_layout
from ecap_dask.data.text.lines import Line, TextFile
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted

# In the order in which they are looked for when only the files' common prefix is given.
_ENDINGS = (".grm.bin", ".grm.gz", ".grm", ".grm.sp", ".rel", ".rel.bin", ".rel.gz", ".rel.zst")
_WITH_ID_FILE = re.compile(r"(.*\.(grm|rel))(\.bin|\.gz|\.zst|\.sp)?")


@dataclass(frozen=True)
class Ids:
    """The samples along one side of a matrix."""

    names: list[str]
    families: list[str] | None = None


@dataclass(frozen=True)
class Kinship:
    """A matrix as it was given, before it is matched with any samples. It need not be square."""

    label: str
    values: np.ndarray
    """Shape (rows, columns); or one-dimensional, for a lower triangle packed row by row."""
    rows: Ids | None = None
    columns: Ids | None = None
    notices: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape if self.values.ndim == 2 else (math.isqrt(2 * len(self.values)),) * 2

    def take(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """These cells in float64; the indices broadcast. A binary file is read only where it is needed."""
        if self.values.ndim == 2:
            return np.asarray(self.values[rows, columns], np.float64)
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        return np.asarray(self.values[high * (high + 1) // 2 + low], np.float64)


def kinship_file(location: str) -> str:
    """The file of values. PLINK's and GCTA's may also be named by their prefix, or by their file of ids."""
    stem = re.sub(r"(\.grm|\.rel)(\.id|\.N\.bin)$", r"\1", location)
    if stem == location and is_readable(location):
        return location
    if found := _WITH_ID_FILE.fullmatch(stem):
        candidates = [stem[:-4] + end for end in _ENDINGS if end.startswith(f".{found[2]}") and not found[3]]
    else:
        candidates = [stem + end for end in _ENDINGS]
    return next(filter(is_readable, candidates), location)


def read_kinship(location: str) -> Kinship:
    kinship = _read(location)
    return replace(kinship, label=shown(kinship.label))


def _read(location: str) -> Kinship:
    try:
        location = kinship_file(location)
        named = _WITH_ID_FILE.fullmatch(location)
        if (
            named
            and is_readable(location)
            and (is_readable(f"{named[1]}.id") or named[3] in (".bin", ".zst", ".sp"))
        ):
            return _with_id_file(location, f"{named[1]}.id", named[2], named[3])
    except OSError as error:
        raise EcapError(f"Cannot read {location}: {error.strerror or error}.") from error
    found = detect(location)
    if found.format is Format.NPY:
        return from_array(load_npy(location), location)
    if found.format is not Format.TABLE:
        raise EcapError(
            f"{location} is no kinship matrix that ecap reads. Give a square table, a .npy file, "
            "PLINK's .rel or GCTA's .grm.bin."
        )
    top = [len(line.split()) for _, line in islice(found.lines(), 3)]
    if top == [1, 2, 3]:
        return Kinship(location, _plink_text(iter(found.lines()), location))
    return _table(find_layout(found.lines()))


def from_array(
    values: np.ndarray, label: str, rows: Ids | None = None, columns: Ids | None = None
) -> Kinship:
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise EcapError(
            f"{label} must be a matrix of numbers, samples by samples; it has shape {values.shape} "
            f"and type {values.dtype}."
        )
    return Kinship(label, values, rows, columns)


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


def _with_id_file(location: str, id_file: str, kind: str, ending: str | None) -> Kinship:
    ids = _read_ids(id_file, location)
    n = len(ids.names)
    if ending == ".bin":
        values = _binary(location, id_file, n)
    elif kind == "grm":
        values = _pairs(location, id_file, n, sparse=ending == ".sp")
    else:
        values = _plink_text(
            _zstd_lines(location) if ending == ".zst" else iter(TextFile(location)), location
        )
    if values.ndim == 2 and not any(values[i, i + 1 :].any() for i in range(len(values))):  # PLINK's square0
        values = np.concatenate([row[: i + 1] for i, row in enumerate(values)])
    kinship = Kinship(location, values, ids, ids)
    if kinship.shape != (n, n):
        raise _other_size(location, "is {:,} by {:,}".format(*kinship.shape), id_file, n)
    return kinship


def _read_ids(id_file: str, location: str) -> Ids:
    if not is_readable(id_file):
        raise EcapError(f"{location} needs {id_file} beside it, which names its samples. Copy that too.")
    lines = [(number, line.split()) for number, line in TextFile(id_file)]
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
    return Ids(columns[1], columns[0]) if in_families and width > 1 else Ids(columns[0])


def _binary(location: str, id_file: str, n: int) -> np.ndarray:
    """The file says nothing of its shape or precision, but each of the four forms has its own size."""
    path = absolute(location)
    with open_binary(path) as file:
        size = file.seek(0, io.SEEK_END)
        for dtype in map(np.dtype, ("<f4", "<f8")):
            for shape in ((n * (n + 1) // 2,), (n, n)):
                if size == dtype.itemsize * math.prod(shape):
                    if not is_url(path):
                        return np.memmap(path, dtype, "r", shape=shape)
                    file.seek(0)
                    return np.frombuffer(file.read(), dtype).reshape(shape)
    raise _other_size(location, f"has {size:,} bytes", id_file, n)


def _pairs(location: str, id_file: str, n: int, sparse: bool) -> np.ndarray:
    """GCTA's text: two indices first and the value last. The sparse form counts from 0, and omits zeros."""
    values = np.full(n * (n + 1) // 2, 0.0 if sparse else np.nan)
    first, count = int(not sparse), 0
    for number, line in TextFile(location):
        cells, count = line.split(), count + 1
        try:
            low, high = sorted((int(cells[0]) - first, int(cells[1]) - first))
            value = float(cells[2 if sparse else 3])
        except (ValueError, IndexError):
            raise EcapError(
                f"{location}, line {number} is not two indices and {'a' if sparse else 'a count and a'} "
                "value, as GCTA writes them. Copy the file again."
            ) from None
        if low < 0 or high >= n:
            raise _other_size(location, f"has the index {high + first:,} on line {number}", id_file, n)
        values[high * (high + 1) // 2 + low] = value
    if not sparse and count != len(values):
        raise _other_size(location, f"has {counted(count, 'pair')}", id_file, n)
    return values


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


def _zstd_lines(location: str) -> Iterator[Line]:
    import pyarrow as pa

    with open_binary(location) as file, pa.CompressedInputStream(file, "zstd") as stream:
        yield from enumerate(io.TextIOWrapper(stream, "ascii", "replace"), 1)


def _other_size(location: str, found: str, id_file: str, n: int) -> EcapError:
    return EcapError(
        f"{location} {found}, which is the wrong size for the {counted(n, 'sample')} of {id_file}. "
        "One of them is cut short, or they come from different runs: make both again."
    )
