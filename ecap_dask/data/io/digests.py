"""Digests that tell whether an input, or a file cached from it, is still the same."""

from __future__ import annotations

import hashlib
import os
import zlib

from ecap_dask.data.io.files import state
from ecap_dask.data.io.locations import absolute, is_url, shown

_LARGEST_DIGESTED = 2**30


def digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def checksum(path: str | os.PathLike[str]) -> int:
    """The CRC-32 of a cached file."""
    value = 0
    with open(path, "rb") as file:
        while block := file.read(2**20):
            value = zlib.crc32(block, value)
    return value


def file_digest(location: str) -> str:
    """Of the content, so that a copy has the same; of the size and time for a folder or a huge file."""
    path = absolute(location)
    if is_url(path) or os.path.isdir(path) or os.path.getsize(path) > _LARGEST_DIGESTED:
        return digest(shown(path), state(path, folder=os.path.isdir(path)))
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
