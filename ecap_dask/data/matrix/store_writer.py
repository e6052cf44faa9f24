"""Writing the store: aside, in bounded memory, and renamed into place once whole."""

from __future__ import annotations

import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from ecap_dask._version import __version__
from ecap_dask.atomic import replacing_folder
from ecap_dask.data.formats.hints import Progress
from ecap_dask.data.io.locations import absolute, output_path
from ecap_dask.data.matrix import Axis, Fingerprint, Matrix, block_width
from ecap_dask.data.matrix.base import block_digest, has_gaps
from ecap_dask.data.matrix.spool import by_columns
from ecap_dask.data.matrix.store import (
    ATTRIBUTE,
    CHECKSUMS,
    FORMAT_VERSION,
    SIZES,
    StoreMatrix,
    checksum,
    chunk_key,
    compress,
    metadata_digest,
    shard_index,
    with_crc32c,
)
from ecap_dask.data.matrix.values import INT8, MISSING_INT8
from ecap_dask.data.spread import Arrays, Shelf, Spread
from ecap_dask.errors import EcapError

_LARGEST_VERIFIED = 2**31
SHARD_BYTES, _SHARDS = 2**26, 512  # the least of a shard before compression, and the most of them
_Shelved = tuple[Shelf, list[Arrays]]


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
    spread: Spread | None = None,
) -> StoreMatrix:
    """Write any matrix as a store. ``source`` identifies the files it came from, for later reuse.

    A large one that workers can read is written in parts, if there is a ``spread``.
    """
    path = check_destination(destination, overwrite)

    def still_wanted() -> bool:
        # Parts of a job array may all convert the same file, and some may be reading the first copy by now.
        if source and made_from(path, source):
            return False
        check_destination(destination, overwrite)
        return True

    try:
        matrix = by_columns(matrix, path.parent)
        shards = spread and written_shards(matrix, spread)
        with replacing_folder(path, still_wanted) as aside:
            _write(matrix, aside, source, progress, (spread.shelf, shards) if spread and shards else None)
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


def _shard_chunks(matrix: Matrix) -> int | None:
    if not matrix.is_large:
        return None
    chunk_bytes = matrix.shape[0] * block_width(matrix.shape[0], matrix.dtype) * matrix.dtype.itemsize
    return -(-max(SHARD_BYTES, matrix.nbytes // _SHARDS) // chunk_bytes)


def _spans(matrix: Matrix) -> list[range]:
    """The columns of each shard."""
    p, width = matrix.shape[1], block_width(matrix.shape[0], matrix.dtype) * (_shard_chunks(matrix) or 1)
    return [range(start, min(start + width, p)) for start in range(0, p, width)]


@dataclass(frozen=True)
class _Source:
    """A matrix whose fingerprint is not known yet. Its files' state and its ids stand for that."""

    matrix: Matrix = field(compare=False)
    ids: str


def written_shards(matrix: Matrix, spread: Spread) -> list[Arrays]:
    """By the spread's workers, onto its shelf. Empty for a matrix that is small, or that they cannot read."""
    if not matrix.is_large or matrix.in_memory or matrix.row_blocks() is not None:
        return []
    source = _Source(matrix, Fingerprint(matrix).finish())
    return list(
        spread.map("Writing the store", _shelved_shard, _spans(matrix), source, _shard_chunks(matrix))
    )


def _shelved_shard(shelf: Shelf, source: _Source, count: int, span: range) -> Arrays:
    described: Arrays = {}
    with shelf.writing(described) as file:
        described |= _write_shard(source.matrix, count, span, file)
    return described


def _write_shard(matrix: Matrix, count: int, span: range, file: IO[bytes]) -> Arrays:
    sizes, checksums, digests, gaps = [], [], [], False
    for block in matrix.blocks(span.start, span.stop):
        file.write(content := _encoded(block, matrix))
        sizes.append(len(content))
        checksums.append(checksum(content))
        digests.append(block_digest(block))
        gaps = gaps or has_gaps(matrix, block)
    file.write(shard_index(sizes, count))
    joined = np.frombuffer(b"".join(digests), np.uint8)
    return {
        "sizes": np.array(sizes),
        "checksums": np.array(checksums),
        "digests": joined,
        "gaps": np.array(gaps),
    }


def _encoded(block: np.ndarray, matrix: Matrix) -> bytes:
    """A chunk as Zarr would write it, which takes several times as long."""
    if lacking := min(block_width(len(block), block.dtype), matrix.shape[1]) - block.shape[1]:
        block = np.pad(block, ((0, 0), (0, lacking)))
    return with_crc32c(compress(block.astype(block.dtype.newbyteorder("<"), copy=False)))


def _write_chunks(matrix: Matrix, folder: Path, fingerprint: Fingerprint, progress: Progress) -> None:
    checksums, total = list[int](), len(_spans(matrix))
    for block in matrix.blocks():
        (folder / chunk_key(len(checksums))).write_bytes(content := _encoded(block, matrix))
        checksums.append(checksum(content))
        fingerprint.add(block)
        progress("Writing the store", len(checksums), total)
    _write_vector(folder, CHECKSUMS, np.array(checksums, dtype=np.int64), "chunks")


def _write_shards(
    matrix: Matrix, folder: Path, fingerprint: Fingerprint, progress: Progress, shelved: _Shelved | None
) -> None:
    shards, spans = list[Arrays](), _spans(matrix)
    for number, span in enumerate(spans):
        if shelved:
            shards.append(shelved[1][number])
            try:  # the shelf keeps it, in case this run is killed
                os.link(shelved[0].path(shards[-1]), folder / chunk_key(number))
            except OSError:
                shutil.copyfile(shelved[0].path(shards[-1]), folder / chunk_key(number))
        else:
            with (folder / chunk_key(number)).open("wb") as file:
                shards.append(_write_shard(matrix, _shard_chunks(matrix) or 1, span, file))
            progress("Writing the store", len(shards), len(spans))
        fingerprint.add_digested(shards[-1]["digests"], bool(shards[-1]["gaps"]))
    for name, key in ((CHECKSUMS, "checksums"), (SIZES, "sizes")):
        _write_vector(
            folder, name, np.concatenate([shard[key] for shard in shards], dtype=np.int64), "chunks"
        )


def _write(
    matrix: Matrix, folder: Path, source: str | None, progress: Progress | None, shelved: _Shelved | None
) -> None:
    import zarr

    (n, p), width, count = matrix.shape, block_width(matrix.shape[0], matrix.dtype), _shard_chunks(matrix)
    chunks, fingerprint = (n, min(width, p)), Fingerprint(matrix)
    shards = (n, chunks[1] * count) if count else None
    array = _create(folder, "X", matrix.dtype, (n, p), chunks, ("samples", "features"), shards)
    (folder / chunk_key(0)).parent.mkdir(parents=True)
    if count:
        _write_shards(matrix, folder, fingerprint, progress or (lambda *_: None), shelved)
    else:
        _write_chunks(matrix, folder, fingerprint, progress or (lambda *_: None))
    if fingerprint.saw_missing_code:
        array.attrs["missing_code"] = MISSING_INT8
    samples, features = (
        _write_axis(folder, "sample", matrix.samples),
        _write_axis(folder, "feature", matrix.features),
    )
    small_files = [*folder.glob("*/zarr.json")] + [f for f in folder.glob("*/c/0") if f.is_file()]
    metadata = {
        "format_version": FORMAT_VERSION if count else 1,
        "written_by": f"ecap-dask {__version__}",
        "shape": [n, p],
        "dtype": matrix.dtype.name,
        "chunk_columns": min(width, p),
        **({"shard_chunks": count} if count else {}),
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
    shards: tuple[int, ...] | None = None,
) -> Any:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    shuffle: Any = "noshuffle" if dtype is str else "bitshuffle" if dtype == INT8 else "shuffle"
    return zarr.create_array(
        folder / name,
        shape=shape,
        chunks=chunks,
        shards=shards,
        dtype=dtype,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle=shuffle), Crc32cCodec()],
        dimension_names=dimensions,
        zarr_format=3,
        config={"write_empty_chunks": True},
    )
