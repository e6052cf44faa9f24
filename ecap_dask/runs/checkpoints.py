"""Finished tasks on disk.

Each writer appends to a log of its own, so processes on different nodes never share a file and a
thousand results do not make a thousand files. A log is, with little-endian numbers::

    "ECAPCKPT", format version (u32), CRC-32
    for each result:  key (16 bytes), payload size (u64), payload CRC-32, CRC-32;  payload

A payload is one line of JSON, ``[[name, dtype, shape, order], ...]``, and then the arrays' bytes.
"""

from __future__ import annotations

import json
import logging
import math
import os
import re
import shutil
import struct
import uuid
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ecap_dask.errors import EcapError

FORMAT_VERSION = 1
_MAGIC = b"ECAPCKPT"
_FILE_HEADER = struct.Struct("<8sI")
_RECORD_HEADER = struct.Struct("<16sQI")

logger = logging.getLogger("ecap_dask")


class Checkpoints:
    """A folder of checkpoints, with a subfolder for each stage and its shared arguments."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)
        self._opened: list[tuple[str, Path]] = []

    def stage(self, name: str, key: bytes) -> StageLog:
        log = StageLog(self.folder / f"{re.sub(r'[^a-z0-9]+', '-', name.lower())[:40]}-{key.hex()}")
        self._opened.append((name, log.own))
        return log

    @property
    def shelf(self) -> Path:
        """For the files that tasks write themselves."""
        return self.folder / "shelf"

    def drop_shelf(self) -> None:
        shutil.rmtree(self.shelf, ignore_errors=True)

    def has_added(self, stage: str) -> bool:
        """Whether a result of this stage was saved through this object."""
        return any(name == stage and path.exists() for name, path in self._opened)


class StageLog:
    """The results of one stage."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.own = folder / f"{uuid.uuid4().hex}.log"
        self._writer: BinaryIO | None = None
        self._places: dict[bytes, list[tuple[Path, int]]] = {}
        self._read_up_to: dict[Path, int] = {}

    def find(self, keys: Collection[bytes]) -> set[bytes]:
        """Those of the keys that have an undamaged result. Asked again, it reads only what was added."""
        wanted = set(keys)
        damaged = set()
        for path in sorted(self.folder.glob("*.log")):
            try:
                with path.open("rb") as file:
                    length = os.fstat(file.fileno()).st_size
                    for key, offset, size, checksum in _records(file, self._read_up_to.get(path)):
                        if (end := file.tell() + size) > length:  # it is being written, or its writer died
                            break
                        self._read_up_to[path] = end
                        if key not in wanted:
                            continue
                        if zlib.crc32(file.read(size)) == checksum:
                            self._places.setdefault(key, []).append((path, offset))
                        else:
                            damaged.add(key)
            except OSError as error:
                logger.info("Cannot read the checkpoints in %s: %s.", path, error.strerror)
        if lost := damaged - self._places.keys():
            logger.info("%d damaged checkpoint(s) in %s will be computed again.", len(lost), self.folder)
        return set(self._places)

    def load(
        self, key: bytes, is_whole: Callable[[dict[str, np.ndarray]], bool] = lambda arrays: True
    ) -> dict[str, np.ndarray] | None:
        """A result that ``find`` found, or None if it is damaged by now. A task may have left several."""
        results = (self._load(*place) for place in self._places.get(key, ()))
        return next((result for result in results if result is not None and is_whole(result)), None)

    def _load(self, path: Path, offset: int) -> dict[str, np.ndarray] | None:
        try:
            with path.open("rb") as file:
                file.seek(offset)
                header = _read_header(file, _RECORD_HEADER)
                if header is None:
                    return None
                payload = file.read(header[1])
        except OSError:
            return None
        return _decode(payload) if zlib.crc32(payload) == header[2] else None

    def save(self, key: bytes, arrays: dict[str, np.ndarray]) -> None:
        payload = _encode(arrays)
        try:
            if self._writer is None:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._writer = self.own.open("xb", buffering=0)
                _write(self._writer, _header(_FILE_HEADER, _MAGIC, FORMAT_VERSION))
            _write(self._writer, _header(_RECORD_HEADER, key, len(payload), zlib.crc32(payload)) + payload)
        except OSError as error:
            raise EcapError(
                f"Cannot write a checkpoint in {self.folder}: {error.strerror}. "
                "Mend that and run the same command again; finished work is kept."
            ) from error

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def _write(file: BinaryIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _header(layout: struct.Struct, *fields: object) -> bytes:
    packed = layout.pack(*fields)
    return packed + zlib.crc32(packed).to_bytes(4, "little")


def _read_header(file: BinaryIO, layout: struct.Struct) -> tuple | None:
    raw = file.read(layout.size + 4)
    if len(raw) < layout.size + 4:
        return None
    fields = layout.unpack(raw[:-4])
    return fields if _header(layout, *fields) == raw else None


def _records(file: BinaryIO, start: int | None = None) -> Iterator[tuple[bytes, int, int, int]]:
    """Key, offset, size and checksum of each record before the first damaged header."""
    header = _read_header(file, _FILE_HEADER)
    if header is None or header[0] != _MAGIC:
        return
    if header[1] > FORMAT_VERSION:
        raise EcapError(
            f"{file.name} has checkpoint format version {header[1]}, newer than the version "
            f"{FORMAT_VERSION} that this ecap-dask reads. Upgrade ecap-dask, or use another output folder."
        )
    offset = file.seek(start) if start else file.tell()
    while (header := _read_header(file, _RECORD_HEADER)) is not None:
        key, size, checksum = header
        following = file.tell() + size
        yield key, offset, size, checksum
        offset = file.seek(following)


def _encode(arrays: dict[str, np.ndarray]) -> bytes:
    layout = []
    for name, array in arrays.items():
        if array.dtype.kind in "OV":
            raise TypeError(f"{name} holds {array.dtype}, which cannot be stored without pickling")
        layout.append([name, array.dtype.str, array.shape, "F" if array.flags.fnc else "C"])
    return b"".join([json.dumps(layout).encode(), b"\n", *(a.tobytes(order="A") for a in arrays.values())])


def _decode(payload: bytes) -> dict[str, np.ndarray]:
    offset = payload.index(b"\n") + 1
    arrays = {}
    for name, dtype, shape, order in json.loads(payload[:offset]):
        flat = np.frombuffer(payload, dtype, math.prod(shape), offset)
        arrays[name] = flat.copy().reshape(shape, order=order)
        offset += flat.nbytes
    return arrays
