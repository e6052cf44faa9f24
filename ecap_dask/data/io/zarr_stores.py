"""Opening a Zarr that another program made, here or remote, without trusting it. Imports Zarr."""

from __future__ import annotations

import asyncio
import json
import struct
from typing import Any

import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import WrapperStore

from ecap_dask.data.io.faults import Absent, Forbidden, Unreachable
from ecap_dask.data.io.files import Folder
from ecap_dask.data.io.locations import absolute, is_url
from ecap_dask.errors import EcapError

_METADATA = (".zarray", ".zattrs", ".zgroup", ".zmetadata", "zarr.json")


def open_zarr(location: str) -> Any:
    path = absolute(location)
    try:
        root = zarr.open(_RemoteStore(path) if is_url(path) else path, mode="r")
        store = _CheckedStore(root.store)
        if isinstance(root, zarr.Array):
            return zarr.open_array(store, path=root.path, mode="r")
        # Consolidated metadata would go round the check, and may be stale.
        return zarr.open_group(store, path=root.path, mode="r", use_consolidated=False)
    except Unreachable:
        raise
    except (AttributeError, OSError, KeyError, TypeError, ValueError) as error:
        raise EcapError(f"Cannot open {location} as Zarr: {error}.") from error


def require_whole_blosc(chunk: Any) -> None:
    """Blosc believes its header, and would read past the end of a chunk that was cut short."""
    if (
        len(chunk) < 16
        or struct.unpack_from("<i", chunk, 4)[0] < 0
        or struct.unpack_from("<I", chunk, 12)[0] > len(chunk)
    ):
        raise ValueError("it is truncated or damaged")


class _CheckedStore(WrapperStore):
    """Learns each array's codecs as Zarr fetches them, and keeps from Zarr what is not safe to decode."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._blosc_arrays: set[str] = set()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if content is None or byte_range is not None:
            return content
        name = key.rpartition("/")[2]
        if name in (".zarray", "zarr.json"):
            codecs = _codec_names(json.loads(content.to_bytes()))
            if "pickle" in codecs:  # Zarr 2 allows it, and reading that would run whatever it holds
                raise EcapError(f"{key} names the pickle codec, and nothing is ever unpickled")
            if codecs[-1:] == ["blosc"]:
                self._blosc_arrays.add(key.removesuffix(name))
        elif name not in _METADATA and key.startswith(tuple(self._blosc_arrays)):
            try:
                require_whole_blosc(content.as_numpy_array())
            except ValueError as error:
                raise ValueError(f"chunk {key}: {error}") from None
        return content


def _codec_names(metadata: dict[str, Any]) -> list[str]:
    """In the order in which they were applied."""
    codecs = [*(metadata.get("filters") or ()), metadata.get("compressor"), *metadata.get("codecs", ())]
    names = (c if isinstance(c, str) else c.get("id") or c.get("name", "") for c in codecs if c)
    return [name.removeprefix("numcodecs.") for name in names]


class _RemoteStore(Store):
    """Read-only, and with the same tries and errors as any other remote file."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, location: str) -> None:
        super().__init__(read_only=True)
        self._folder = Folder(location)
        self._readable: str | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RemoteStore) and other._folder.location == self._folder.location

    def __repr__(self) -> str:
        return self._folder.location.partition("?")[0]

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span: tuple[int, ...] = ()
        if isinstance(byte_range, RangeByteRequest):
            span = byte_range.start, byte_range.end
        elif byte_range is not None:
            span = (byte_range.offset if isinstance(byte_range, OffsetByteRequest) else -byte_range.suffix,)
        try:
            content = await asyncio.to_thread(self._folder.read, key, *span)
        except Absent:
            return None
        except Forbidden:
            if key.rpartition("/")[2] in _METADATA or await asyncio.to_thread(self._forbids_the_absent):
                return None
            raise
        self._readable = self._readable or key
        return prototype.buffer.from_bytes(content)

    def _forbids_the_absent(self) -> bool:
        """Whether 403 is this server's word for a key that it lacks, while the credentials still hold."""
        try:
            self._folder.read("no-such-key")
        except Forbidden:
            return self._readable is not None and bool(self._folder.read(self._readable))
        except Absent:
            pass
        return False

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.get(key, default_buffer_prototype()) is not None

    def _unsupported(self, *_: Any) -> Any:
        raise NotImplementedError("a remote Zarr is neither listed nor written")

    set = delete = list = list_prefix = list_dir = _unsupported  # type: ignore[assignment]
