"""Large files as streams of text, and their digests. ``TextFile`` goes line by line, which is too slow."""

from __future__ import annotations

import bz2
import codecs
import gzip
import hashlib
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import pyarrow as pa

from ecap_dask.data.io.files import open_binary, state
from ecap_dask.data.io.lines import require_whole_bgzip
from ecap_dask.data.io.locations import absolute, is_url, shown
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_DAMAGE: tuple[Any, ...] = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError)
try:
    from isal import igzip, isal_zlib

    _gunzip: Any = igzip.open
    _DAMAGE += (isal_zlib.error,)
except ImportError:
    _gunzip = gzip.open

_LARGEST_DIGESTED = 2**30


def first_bytes(location: str, count: int = 512) -> bytes:
    try:
        with open_binary(location) as file:
            if not file.seekable():
                raise EcapError(f"{location} is a pipe, which cannot be read twice. Save it to a file first.")
            return file.read(count)
    except FileNotFoundError as error:
        raise EcapError(f"{location}: no such file. Check the path.") from error
    except OSError as error:
        raise EcapError(f"Cannot read {location}: {error.strerror or error}.") from error


@contextmanager
def open_text(location: str) -> Iterator[IO[str]]:
    """The file's text, however it is compressed and encoded, with every line ending in a line feed."""
    label, start = shown(location), first_bytes(location)
    with ExitStack() as stack:
        with _naming_damage(label):
            stream = stack.enter_context(open_binary(location))
            buffered = io.BufferedReader(stack.enter_context(_decompressed(stream, start, label)), 2**16)
            encoding = _encoding(buffered.peek(512)[:512], label)
        yield stack.enter_context(_Text(buffered, encoding, label))


def file_digest(location: str) -> str:
    """Of the content, so that a copy has the same; of the size and time for a folder or a huge file."""
    path = absolute(location)
    if is_url(path) or os.path.isdir(path) or os.path.getsize(path) > _LARGEST_DIGESTED:
        return digest(shown(path), state(path, folder=os.path.isdir(path)))
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


class _Text(io.TextIOWrapper):
    def __init__(self, stream: Any, encoding: str, label: str) -> None:
        super().__init__(stream, encoding, "replace")
        self._label = label

    def read(self, size: int | None = -1) -> str:
        with _naming_damage(self._label):
            return super().read(size)

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        with _naming_damage(self._label):
            return super().readline(size)


@contextmanager
def _naming_damage(label: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise EcapError(f"{label} is truncated or damaged ({error}). Download or copy it again.") from error


def _decompressed(stream: Any, start: bytes, label: str) -> Any:
    if start.startswith(b"\x1f\x8b"):
        require_whole_bgzip(stream, label)
        return _gunzip(stream)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(stream, "zstd")
    if start.startswith(b"BZh") and start[4:7] == b"1AY":
        return bz2.open(stream)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(stream)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(stream)
        names = [name for name in archive.namelist() if name[-1] != "/" and not name.startswith("__MACOSX")]
        if len(names) != 1:
            raise EcapError(f"{label} is a zip archive of {listing(names)}. Unpack it, and name one of them.")
        return archive.open(names[0])
    return stream


def _encoding(start: bytes, label: str) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise EcapError(f"{label} is neither text nor a binary format that is read here. Save it as text.")
    return "utf-8-sig"
