"""Zarr arrays that other programs made. Importing this imports Zarr."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
from zarr.storage import LocalStore

from ecap_dask.data.formats.packed import Unpacked, unpacked
from ecap_dask.data.io.locations import absolute, is_url
from ecap_dask.data.io.zarr_stores import open_zarr, require_whole_blosc
from ecap_dask.data.matrix.arrays import LazyMatrix
from ecap_dask.data.matrix.values import INT8, MISSING_INT8

_COMPRESSORS = ("blosc", "zstd", "gzip", "zlib", "lz4")


def local_folder(node: Any) -> str | None:
    """Where an open array or group is, if it is on this file system."""
    return str((node.store.root / node.path).absolute()) if isinstance(node.store, LocalStore) else None


class ZarrMatrix(LazyMatrix):
    """A plain 2-D array at a path or URL."""

    def __init__(self, location: str, *, transposed: bool = False) -> None:
        self._location = absolute(location)
        super().__init__(partial(_open_array, self._location), location, transposed=transposed)
        self.has_missing_code = self.dtype == INT8 and self._array.attrs.get("missing_code") == MISSING_INT8
        if isinstance(self._array, Unpacked):
            self.notices = [self._array.notice(self.label)]

    @cached_property
    def fingerprint(self) -> str:
        """Of the files as they are, since decoding them would cost a whole pass."""
        if is_url(self._location):
            return super().fingerprint
        digest, folder = hashlib.sha256(str(self.shape).encode()), Path(self._location)
        for file in sorted(file for file in folder.rglob("*") if file.is_file()):
            digest.update(f"{file.relative_to(folder)!a} {zlib.crc32(file.read_bytes())}".encode())
        return digest.hexdigest()[:32]


def _open_array(location: str) -> Any:
    array = open_zarr(location)
    decode = (
        None if is_url(location) or array.ndim != 2 or array.dtype.kind not in "biuf" else _decoder(array)
    )
    return unpacked(array, location, decode and _Chunks(array, Path(location), decode))


def _decoder(array: Any) -> Callable[[bytes], np.ndarray] | None:
    """From a chunk's file to its values, if the array is stored in one of the usual ways."""
    metadata = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        dtype, order = array.dtype, metadata["order"]
        names = [codec.codec_id for codec in (*array.filters, *array.compressors)]
    else:
        first, *rest = metadata["codecs"]
        if first["name"] != "bytes" or first.get("configuration", {}).get("endian", "little") != "little":
            return None
        dtype, order, names = array.dtype.newbyteorder("<"), "C", [codec["name"] for codec in rest]
    if len(names) > 1 or not set(names) <= set(_COMPRESSORS):
        return None
    codec = numcodecs.get_codec({"id": names[0]}) if names else None

    def decode(chunk: bytes) -> np.ndarray:
        if names == ["blosc"]:
            require_whole_blosc(chunk)
        return np.frombuffer(codec.decode(chunk) if codec else chunk, dtype).reshape(
            array.chunks, order=order
        )

    return decode


class _Chunks:
    """Decodes in the calling thread. Zarr takes twice the CPU time, on one event loop for all threads."""

    def __init__(self, array: Any, folder: Path, decode: Callable[[bytes], np.ndarray]) -> None:
        self.shape, self.chunks, self.dtype, self.attrs = array.shape, array.chunks, array.dtype, array.attrs
        self._folder, self._decode, self._key = folder, decode, array.metadata.encode_chunk_key
        self._fill = array.fill_value or 0

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        out = np.empty([part.stop - part.start for part in index], self.dtype)
        for (i, rows, to_rows), (j, columns, to_columns) in product(*map(_pieces, index, self.chunks)):
            key = self._key((i, j))
            try:
                out[to_rows, to_columns] = self._decode((self._folder / key).read_bytes())[rows, columns]
            except FileNotFoundError:
                if not self._folder.is_dir():
                    raise
                out[to_rows, to_columns] = self._fill  # Zarr leaves out chunks that hold nothing else
            except (EOFError, OSError, RuntimeError, ValueError, zlib.error) as error:
                raise OSError(f"chunk {key}: {error}") from error
        return out


def _pieces(part: slice, size: int) -> list[tuple[int, slice, slice]]:
    """For each chunk that a slice touches: its number, what is wanted of it, and where that goes."""
    pieces = []
    for number in range(part.start // size, -(-part.stop // size)):
        low, high = max(part.start, number * size), min(part.stop, (number + 1) * size)
        pieces.append(
            (
                number,
                slice(low - number * size, high - number * size),
                slice(low - part.start, high - part.start),
            )
        )
    return pieces
