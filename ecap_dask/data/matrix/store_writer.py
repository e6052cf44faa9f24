"""Writing the store: aside, in bounded memory, and renamed into place once whole."""

from __future__ import annotations

import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ecap_dask._version import __version__
from ecap_dask.atomic import replacing_folder
from ecap_dask.data.formats.hints import Progress
from ecap_dask.data.io.locations import absolute, output_path
from ecap_dask.data.matrix import SLAB_BYTES, Axis, Fingerprint, Matrix, block_width
from ecap_dask.data.matrix.spool import by_columns
from ecap_dask.data.matrix.store import (
    ATTRIBUTE,
    CHECKSUMS,
    FORMAT_VERSION,
    StoreMatrix,
    checksum,
    chunk_key,
    metadata_digest,
)
from ecap_dask.data.matrix.values import INT8, MISSING_INT8
from ecap_dask.errors import EcapError

_LARGEST_VERIFIED = 2**31


def check_destination(destination: str | os.PathLike[str], overwrite: bool) -> Path:
    """The path to write a store at, unless that would destroy something unasked."""
    path = Path(absolute(output_path(destination))).resolve()
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return path
    marker = path / "zarr.json"
    if not ((path / CHECKSUMS).is_dir() or (marker.is_file() and ATTRIBUTE.encode() in marker.read_bytes())):
        raise EcapError(
            f"{destination} exists and is not a store, so it is never replaced. Choose another path."
        )
    if not overwrite:
        raise EcapError(
            f"The store {destination} exists. Choose another path, or replace it with --overwrite."
        )
    return path


def write_store(
    matrix: Matrix,
    destination: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    source: str | None = None,
    progress: Progress | None = None,
) -> StoreMatrix:
    """Write any matrix as a store. ``source`` identifies the files it came from, for later reuse."""
    path = check_destination(destination, overwrite)

    def still_wanted() -> bool:
        # Parts of a job array may all convert the same file, and some may be reading the first copy by now.
        if source and made_from(path, source):
            return False
        check_destination(destination, overwrite)
        return True

    try:
        with replacing_folder(path, still_wanted) as aside:
            _write(by_columns(matrix, path.parent), aside, source, progress)
    except OSError as error:
        if not (source and made_from(path, source)):
            raise EcapError(f"Cannot write the store {destination}: {error.strerror or error}.") from error
    return StoreMatrix(destination)


def made_from(path: Path, source: str) -> bool:
    """Whether the path holds a sound store of these very files.

    Each job of an array asks this, so of a large store only the files that have changed since are checked.
    The others are checked as they are read.
    """
    try:
        store = StoreMatrix(path)
        if (store.metadata["source"] or {}).get("signature") != source:
            return False
        written = (path / "zarr.json").stat().st_mtime_ns

        def is_suspect(key: str) -> bool:
            return not (file := path / key).exists() or file.stat().st_mtime_ns > written

        return not store.verify(None if store.nbytes <= _LARGEST_VERIFIED else is_suspect)
    except EcapError:
        return False


def _write(matrix: Matrix, folder: Path, source: str | None, progress: Progress | None) -> None:
    import zarr

    (n, p), width = matrix.shape, block_width(matrix.shape[0], matrix.dtype)
    array = _create(folder, "X", matrix.dtype, (n, p), (n, min(width, p)), ("samples", "features"))
    fingerprint = Fingerprint(matrix)
    checksums = _write_chunks(matrix, array, folder, fingerprint, progress)
    if fingerprint.saw_missing_code:
        array.attrs["missing_code"] = MISSING_INT8
    _write_vector(folder, CHECKSUMS, np.array(checksums, dtype=np.int64), "chunks")
    samples, features = (
        _write_axis(folder, "sample", matrix.samples),
        _write_axis(folder, "feature", matrix.features),
    )
    small_files = [*folder.glob("*/zarr.json")] + [f for f in folder.glob("*/c/0") if f.is_file()]
    metadata = {
        "format_version": FORMAT_VERSION,
        "written_by": f"ecap-dask {__version__}",
        "shape": [n, p],
        "dtype": matrix.dtype.name,
        "chunk_columns": min(width, p),
        "missing_code": MISSING_INT8 if fingerprint.saw_missing_code else None,
        "fingerprint": fingerprint.finish(),
        "samples": samples,
        "features": features,
        "notices": list(matrix.notices),
        "source": source and {"signature": source, "label": matrix.label},
        "files": {f.relative_to(folder).as_posix(): checksum(f.read_bytes()) for f in sorted(small_files)},
    }
    # The group's own file comes last: without it, what a killed run leaves behind opens as nothing.
    attributes = {ATTRIBUTE: metadata | {"digest": metadata_digest(metadata)}}
    zarr.create_group(folder, zarr_format=3, attributes=attributes)


def _write_chunks(
    matrix: Matrix, array: Any, folder: Path, fingerprint: Fingerprint, progress: Progress | None
) -> list[int]:
    """Gives their checksums. One thread compresses and writes, while this one reads a little ahead."""
    width = array.chunks[1]
    total, ahead = -(-matrix.shape[1] // width), SLAB_BYTES // 4 // (array.nbytes // array.nchunks)

    def put(index: int, block: np.ndarray) -> int:
        array[:, index * width : index * width + block.shape[1]] = block
        return checksum((folder / chunk_key(index)).read_bytes())

    checksums: list[int] = []
    pending: deque[Future[int]] = deque()
    with ThreadPoolExecutor(1) as writer:
        for index, block in enumerate(matrix.blocks()):
            pending.append(writer.submit(put, index, block))
            fingerprint.add(block)
            while len(pending) > (ahead if index + 1 < total else 0):
                checksums.append(pending.popleft().result())
                if progress:
                    progress("Writing the store", len(checksums), total)
    return checksums


def _write_axis(folder: Path, side: str, axis: Axis) -> dict[str, Any]:
    if axis.ids is not None:
        _write_vector(folder, f"{side}_id", axis.ids, f"{side}s")
    annotations = []
    for i, (name, column) in enumerate([] if axis.table is None else axis.table.items()):
        # Arrays are numbered because a user's column name need not be a valid file name.
        values, array = column.to_numpy(), f"{side}_annotation_{i}"
        _write_vector(folder, array, values, f"{side}s")
        kind = "text" if column.dtype.name in ("object", "str") else column.dtype.name
        annotations.append({"name": name, "array": array, "type": kind})
    return {"ids": None if axis.ids is None else f"{side}_id", "annotations": annotations}


def _write_vector(folder: Path, name: str, values: np.ndarray, dimension: str) -> None:
    dtype = str if values.dtype == object else values.dtype
    _create(folder, name, dtype, values.shape, values.shape, (dimension,))[:] = values


def _create(
    folder: Path,
    name: str,
    dtype: Any,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dimensions: tuple[str, ...],
) -> Any:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    # Shuffled by bits, genotypes leave LZ4 mostly runs of zeros: small on disk, and very quick to decode.
    shuffle: Any = "noshuffle" if dtype is str else "bitshuffle" if dtype == INT8 else "shuffle"
    return zarr.create_array(
        folder / name,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle=shuffle), Crc32cCodec()],
        dimension_names=dimensions,
        zarr_format=3,
        config={"write_empty_chunks": True},
    )
