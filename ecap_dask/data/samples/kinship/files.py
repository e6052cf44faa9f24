"""Reading kinship matrices: tables with or without ids, and the files of PLINK, GCTA, KING and SAIGE."""

from __future__ import annotations

import io
import math
import re
from dataclasses import replace

import numpy as np

from ecap_dask.data.formats.bare_arrays import load_npy
from ecap_dask.data.formats.detect import Detected, Format, detect
from ecap_dask.data.formats.id_files import companion, id_file_of, read_id_file
from ecap_dask.data.formats.known import plain_name
from ecap_dask.data.formats.square import open_square, read_square
from ecap_dask.data.ids import SampleIds
from ecap_dask.data.io.files import is_readable, open_binary
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.locations import absolute, is_url, shown, split_query
from ecap_dask.data.samples.kinship import pairs
from ecap_dask.data.samples.kinship.matrix import Kinship, from_array, other_size
from ecap_dask.errors import EcapError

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


def _by_content(location: str, listed: SampleIds | None) -> Kinship:
    found = detect(location, "kinship")
    if found.format is Format.NPY:
        return from_array(load_npy(location), location)
    if found.format not in (Format.TABLE, Format.PARQUET):
        raise EcapError(
            f"{location} is no kinship matrix that ecap reads. Give a square table, a list of pairs, "
            "a .npy file, PLINK's .rel or GCTA's .grm.bin."
        )
    first = next(iter(found.lines()), (0, ""))[1] if found.format is Format.TABLE else ""
    if first.lower().startswith("%%matrixmarket"):
        return pairs.read_matrix_market(found.lines(), location)
    if (table := pairs.open_pairs(found.location)) is not None:
        # KING puts the pairs within families in .kin, and the others in .kin0.
        stem, _, suffix = plain_name(location).rpartition(".")
        twin = companion(location, [stem], {"kin": [".kin0"], "kin0": [".kin"]}.get(suffix.lower(), []))
        other = pairs.open_pairs(twin) if twin else None
        return pairs.read_pairs([table, other] if other else [table], listed)
    square = read_square(open_square(found))
    if square.values.ndim == 1 and plain_name(location).lower().endswith(tuple(_OMITTED_DIAGONAL)):
        _read_ids(f"{plain_name(location)}.id", location)  # only the ids tell whether it has a diagonal
    rows, columns = (SampleIds(side) if side else None for side in (square.rows, square.columns))
    return Kinship(location, square.values, rows, columns, square.notices)


def _with_id_file(location: str, id_file: str, kind: str, ending: str) -> Kinship:
    ids = _read_ids(id_file, location)
    n, source = len(ids.names), TextFile(location)
    if ending == ".bin":
        values = _binary(location, id_file, n, kind in _OMITTED_DIAGONAL)
    elif kind == "grm":
        values = pairs.read_gcta_pairs(source, ids, id_file, sparse=ending.startswith(".sp"))
    else:
        values = read_square(open_square(Detected(Format.TABLE, location))).values
    if kind in _OMITTED_DIAGONAL and values.shape == (n * (n - 1) // 2,):
        values = np.insert(values, np.cumsum(np.arange(n)), _OMITTED_DIAGONAL[kind])
    square = isinstance(values, np.ndarray) and values.shape == (n, n)
    if square and not any(values[i, i + 1 :].any() for i in range(n)):  # PLINK's square0
        values = np.concatenate([row[: i + 1] for i, row in enumerate(values)])
    return _named(Kinship(location, values), ids, id_file)


def _named(kinship: Kinship, ids: SampleIds, id_file: str) -> Kinship:
    if kinship.shape != (len(ids.names),) * 2:
        raise other_size(kinship.label, "is {:,} by {:,}".format(*kinship.shape), id_file, len(ids.names))
    return replace(kinship, rows=ids, columns=ids)


def _read_ids(id_file: str, location: str) -> SampleIds:
    if not is_readable(id_file):
        raise EcapError(f"{location} needs {id_file} beside it, which names its samples. Copy that too.")
    return read_id_file(id_file)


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
