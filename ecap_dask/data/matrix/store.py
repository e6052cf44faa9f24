"""Reading the store, and checking each file against its checksum.

Chunks are decoded here and not by Zarr, which reads a missing chunk as zeros, cannot tell that two chunks
have changed places, and takes four times the CPU time.
"""

from __future__ import annotations

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.io.faults import Absent, Unreachable
from ecap_dask.data.io.files import Folder, is_readable
from ecap_dask.data.io.locations import absolute, inside, is_served, shown
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.errors import EcapError

FORMAT_VERSION = 2
"""That of a store with shards. One without is written as version 1, which earlier releases read too."""
ATTRIBUTE = "ecap_store"
CHECKSUMS, SIZES = "X_checksums", "X_sizes"
CURE = "Restore the store from a copy, or make it again with `ecap convert`."
_NOT_SERVED = "is missing (404 Not Found)"


def is_store(location: str | os.PathLike[str]) -> bool:
    """Whether this is one of our stores, whole or not."""
    return is_readable(inside(os.fspath(location), f"{CHECKSUMS}/zarr.json"))


def chunk_key(index: int) -> str:
    return f"X/c/0/{index}"


def checksum(content: bytes) -> int:
    """The CRC-32 of a file. Not CRC-32C: chunks end with their own, which gives them all the same one."""
    return zlib.crc32(content)


def metadata_digest(metadata: dict[str, Any]) -> str:
    content = {key: value for key, value in metadata.items() if key != "digest"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


class StoreMatrix(Matrix):
    """A store at a path or URL. Opening it reads one small file."""

    _reopened = ("samples", "features", "_checksums", "_extents", "_folder")

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.location = absolute(location)
        self._name = shown(os.fspath(location))
        self.metadata = metadata = self._read_metadata()
        # A store that a run made for itself speaks of the user's file, except where it is damaged.
        label = metadata["source"]["label"] if metadata["source"] else self._name
        super().__init__(tuple(metadata["shape"]), np.dtype(metadata["dtype"]), label)
        self.chunk_columns = metadata["chunk_columns"]
        self.shard_chunks = metadata.get("shard_chunks")
        self.has_missing_code = metadata["missing_code"] is not None
        self.notices = metadata["notices"]
        self.fingerprint = metadata["fingerprint"]

    @property
    def n_chunks(self) -> int:
        return -(-self.shape[1] // self.chunk_columns)

    def read(self, start: int, stop: int) -> np.ndarray:
        stop, width = min(stop, self.shape[1]), self.chunk_columns
        first, last = start // width, (stop - 1) // width
        if first == last:
            return self._chunk(first)[:, start - first * width : stop - first * width]
        out = np.empty((self.shape[0], max(stop - start, 0)), self.dtype)
        for index in range(first, last + 1):
            low, high = max(start, index * width), min(stop, (index + 1) * width)
            out[:, low - start : high - start] = self._chunk(index)[
                :, low - index * width : high - index * width
            ]
        return out

    def verify(self, only: Callable[[str], bool] | None = None) -> list[str]:
        """What is wrong with each damaged file of the store; empty if it is whole."""
        expected = dict(self.metadata["files"])
        faults = [fault for key in filter(only, expected) if (fault := self._fault(key, expected[key])[1])]
        lists = [key for key in (f"{CHECKSUMS}/c/0", f"{SIZES}/c/0") if key in expected]
        if any(self._fault(key, expected[key])[1] for key in lists):
            return faults
        for number, first in enumerate(range(0, self.n_chunks, count := self.shard_chunks or 1)):
            if only is None or only(chunk_key(number)):
                chunks = range(first, min(first + count, self.n_chunks))
                found = chain((self._chunk_fault(index)[1] for index in chunks), self._index_fault(chunks))
                faults += islice(filter(None, found), 1)
        return faults

    @cached_property
    def samples(self) -> Axis:
        return self._axis(self.metadata["samples"])

    @cached_property
    def features(self) -> Axis:
        return self._axis(self.metadata["features"])

    @cached_property
    def _checksums(self) -> np.ndarray:
        return self._vector(CHECKSUMS, "int64")

    @cached_property
    def _extents(self) -> np.ndarray:
        """Where each chunk starts in its shard, and its size."""
        sizes = self._vector(SIZES, "int64")
        starts = np.cumsum(sizes) - sizes
        numbers = np.arange(len(sizes))
        return np.column_stack([starts - starts[numbers - numbers % (self.shard_chunks or 1)], sizes])

    @cached_property
    def _folder(self) -> Folder:
        return Folder(self.location)

    def _axis(self, layout: dict[str, Any]) -> Axis:
        columns = {c["name"]: self._vector(c["array"], c["type"]) for c in layout["annotations"]}
        ids = self._vector(layout["ids"], "text") if layout["ids"] else None
        return Axis(ids, pd.DataFrame(columns) if columns else None)

    def _vector(self, array: str, kind: str) -> Any:
        from numcodecs import VLenUTF8

        key = f"{array}/c/0"
        content = decompress(self._checked(*self._fault(key, self.metadata["files"][key]))[:-4])
        if kind in ("text", "category"):
            cells = VLenUTF8().decode(content)
            return cells if kind == "text" else pd.Categorical(cells)
        return np.frombuffer(content, np.dtype(kind).newbyteorder("<")).astype(kind)

    def _chunk(self, index: int) -> np.ndarray:
        # Decoded into a fresh array: compiled kernels take a read-only one for another type.
        block = np.empty((self.shape[0], self.chunk_columns), self.dtype.newbyteorder("<"))
        decompress(memoryview(self._checked(*self._chunk_fault(index)))[:-4], block)
        return block.astype(self.dtype, copy=False)

    def _chunk_fault(self, index: int) -> tuple[bytes, str]:
        if not self.shard_chunks:
            return self._fault(chunk_key(index), int(self._checksums[index]))
        start, size = self._extents[index].tolist()
        return self._fault(
            chunk_key(index // self.shard_chunks), int(self._checksums[index]), start, start + size
        )

    def _index_fault(self, chunks: range) -> Iterator[str]:
        """Only other readers of Zarr use a shard's own index."""
        if self.shard_chunks:
            sizes = self._extents[chunks, 1].tolist()
            expected = checksum(shard_index(sizes, self.shard_chunks))
            yield self._fault(chunk_key(chunks[0] // self.shard_chunks), expected, sum(sizes))[1]

    def _checked(self, content: bytes, fault: str) -> bytes:
        if fault.endswith(_NOT_SERVED):
            raise Absent(f"Cannot read the store {self._name}: {fault}. Check that all of it was uploaded.")
        if fault:
            cure = "Delete it and run again: it is made anew." if self.metadata["source"] else CURE
            raise EcapError(f"The store {self._name} is damaged: {fault}. {cure}")
        return content

    def _fault(self, key: str, expected: int, start: int = 0, stop: int | None = None) -> tuple[bytes, str]:
        try:
            content = self._folder.read(key, start, stop)
        except (Absent, FileNotFoundError):
            return b"", f"{self._describe(key)} {_NOT_SERVED if is_served(self.location) else 'is missing'}"
        except OSError as error:
            return b"", f"{self._describe(key)} cannot be read ({error})"
        if checksum(content) != expected:
            return b"", f"{self._describe(key)} fails its checksum: it was changed, cut short or replaced"
        return content, ""

    def _describe(self, key: str) -> str:
        if not key.startswith("X/c/"):
            return f"{'chunk' if '/c/' in key else 'file'} {key}"
        width = self.chunk_columns * (self.shard_chunks or 1)
        start, noun = int(key.rpartition("/")[2]) * width, "shard" if self.shard_chunks else "chunk"
        return f"{noun} {key} (columns {start} to {min(start + width, self.shape[1]) - 1})"

    def _read_metadata(self) -> dict[str, Any]:
        try:
            metadata = json.loads(self._folder.read("zarr.json"))["attributes"][ATTRIBUTE]
            version = int(metadata["format_version"])
        except Unreachable:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise EcapError(f"{self._name} is no store, or its zarr.json is damaged. {CURE}") from error
        if version > FORMAT_VERSION:
            raise EcapError(
                f"{self._name} has store format version {version}, which is newer than this ecap-dask reads "
                f"(up to {FORMAT_VERSION}). Upgrade ecap-dask."
            )
        if metadata.get("digest") != metadata_digest(metadata):
            raise EcapError(f"The store {self._name} is damaged: zarr.json fails its checksum. {CURE}")
        return metadata


def _blosc() -> Any:
    from numcodecs import blosc

    blosc.use_threads = False  # as Zarr sets it: the caller's tasks already fill the cores
    return blosc


def compress(values: np.ndarray) -> bytes:
    """Shuffled by bits, genotypes leave LZ4 mostly runs of zeros: small on disk, and very quick to decode."""
    blosc = _blosc()
    return blosc.compress(values, b"lz4", 5, blosc.BITSHUFFLE if values.itemsize == 1 else blosc.SHUFFLE)


def decompress(content: Any, out: np.ndarray | None = None) -> bytes:
    return _blosc().decompress(content, out)


def with_crc32c(content: bytes) -> bytes:
    """As Zarr's codec of that name gives it."""
    from numcodecs.checksum32 import CRC32C

    return bytes(CRC32C(location="end").encode(content))


def shard_index(sizes: list[int], count: int) -> bytes:
    """What ends a shard of ``count`` chunks, of which the first have these sizes and the rest are absent."""
    index = np.full((count, 2), 2**64 - 1, "<u8")
    index[: len(sizes)] = np.column_stack([np.cumsum(sizes) - sizes, sizes])
    return with_crc32c(index.tobytes())
