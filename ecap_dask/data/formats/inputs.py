"""From paths and URLs to one matrix: in memory if it is small, and else in a store."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ecap_dask.data.formats.detect import Detected, Format, detect
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.read import read_matrix
from ecap_dask.data.io.files import state
from ecap_dask.data.io.locations import absolute, split_part
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.spool import by_columns
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.data.matrix.store_writer import made_from, write_store
from ecap_dask.data.names import repeated
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing
from ecap_dask.protected import protect

DEFAULT_MEMORY = 10**9
_HELD_FRACTION = 4
"""A file is held in memory if it takes at most one part in this many of the budget."""
_FOLDERS = (Format.STORE, Format.ZARR_ARRAY, Format.VCF_ZARR, Format.ANNDATA_ZARR)


def open_matrix(locations: Sequence[str], hints: Hints) -> Matrix:
    """The inputs side by side. Text is parsed now, into a temporary file; the rest is read on demand."""
    return read_matrix(_detect_all(locations), hints)


def state_of(locations: Sequence[str], hints: Hints) -> str | None:
    """What changes whenever the inputs do; None if that cannot be told without reading them."""
    return _signature(_detect_all(locations), hints)


def load_matrix(
    locations: Sequence[str],
    hints: Hints | None = None,
    *,
    store_at: Path | None = None,
    force_store: bool = False,
    memory: int = DEFAULT_MEMORY,
) -> Matrix:
    """The inputs in a form that is quick to read by columns, again and again."""
    hints = hints or Hints()
    found, matrix = _detect_all(locations), None
    if len(found) == 1 and found[0].format in (Format.STORE, Format.ZARR_ARRAY):
        matrix = read_matrix(found, hints)
        if matrix.row_blocks() is None:
            return matrix
    source = _signature(found, hints) if store_at else None
    if store_at and source and made_from(store_at, source):
        return StoreMatrix(store_at)
    if store_at:  # the system's temporary folder is often small, or held in memory
        hints = replace(
            hints, folder=next(folder for folder in Path(store_at).absolute().parents if folder.is_dir())
        )
    matrix = matrix or read_matrix(found, hints)
    if matrix.nbytes <= memory // _HELD_FRACTION and not (force_store and store_at):
        return ArrayMatrix.holding(matrix)
    if store_at is None:
        return by_columns(matrix, hints.folder)
    if source is None and made_from(store_at, source := _content_signature(matrix)):
        return StoreMatrix(store_at)
    return write_store(matrix, store_at, overwrite=True, source=source)


def _detect_all(locations: Sequence[str]) -> list[Detected]:
    if not locations:
        raise EcapError("No matrix was given. Name a file or a store.")
    if twice := repeated([absolute(location) for location in locations]):
        raise EcapError(f"{listing(twice)} is given twice. Give each input once.")
    found = [detect(location) for location in locations]
    for file in (file for one in found for file in one.files()):
        protect(absolute(file).rpartition("::")[2])  # a member of an archive stands for the archive
    return found


def _signature(found: list[Detected], hints: Hints) -> str | None:
    """A digest of the inputs' state and of the hints, which tells whether a store of them is still valid.

    None if the state of one cannot be told without reading it.
    """
    digest = hashlib.sha256(
        ascii((hints.features_in, sorted(hints.sample_ids.folded), hints.variables)).encode()
    )
    digest.update("\0".join(hints.na_values.entries).encode(errors="replace"))
    for one in found:
        part = one.field or split_part(one.location)[1]
        for file in map(absolute, one.files()):
            if (now := state(file, folder=one.format in _FOLDERS)) is None:
                return None
            digest.update(ascii((file, part, now)).encode())
    return digest.hexdigest()[:32]


def _content_signature(matrix: Matrix) -> str:
    tables = (matrix.sample_annotations.to_csv(), matrix.annotations.to_csv())
    return hashlib.sha256(ascii((matrix.fingerprint, tables)).encode()).hexdigest()[:32]
