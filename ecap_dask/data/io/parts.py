"""A text file in parts of whole lines, which can be read apart: plain text, or bgzip's series of blocks.

bgzip's blocks show where they start, so no index is needed.
"""

from __future__ import annotations

import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import IO, Any

from ecap_dask.data.io.lines import TextFile
from ecap_dask.errors import EcapError

LEAST_PART, _MOST_PARTS = 2**22, 1024
"""In bytes of a compressed file. A part of plain text has sixteen times as many."""
_HEADER = re.compile(rb"\x1f\x8b\x08\x04.{6}\x06\x00BC\x02\x00(..)", re.DOTALL)
_HEADER_BYTES, _BLOCK = 18, 2**16


def parts_of(path: str, last_of_header: bytes) -> list[tuple[int, int]]:
    """Ranges of bytes. The first holds all of the header, whose last line begins as given.

    There are none for a file that is compressed or encoded in another way.
    """
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        is_bgzip = bool(_HEADER.match(start := file.read(_HEADER_BYTES)))
        step = max(LEAST_PART * (1 if is_bgzip else 16), size // _MOST_PARTS)
        if not (is_bgzip or start.startswith(b"##")):
            return []
        tail = b""
        for end, text in _blocks(file, 0, size, is_bgzip):
            if b"\n" + last_of_header in (tail := tail[-len(last_of_header) :] + text):
                cuts = [_block_from(file, at) if is_bgzip else at for at in range(end + step, size, step)]
                return list(pairwise([0, *sorted({cut for cut in cuts if cut}), size]))
    return []


def _block_from(file: IO[bytes], start: int) -> int:
    """Where the next block starts; 0 if none does. Compressed bytes can look like a header, but not twice."""
    file.seek(start)
    window = file.read(3 * _BLOCK)
    for found in _HEADER.finditer(window):
        if _HEADER.match(window, found.start() + int.from_bytes(found[1], "little") + 1):
            return start + found.start()
    return 0


def _blocks(file: IO[bytes], start: int, stop: int, is_bgzip: bool) -> Iterator[tuple[int, bytes]]:
    """Where each ends, and its text."""
    file.seek(start)
    while start < stop:
        text = block = file.read(
            _HEADER_BYTES if is_bgzip else min(16 * _BLOCK, 16 * LEAST_PART, stop - start)
        )
        try:
            if not (found := _HEADER.match(block) if is_bgzip else block):
                raise zlib.error("no block starts there")
            if isinstance(found, re.Match):
                block += file.read(int.from_bytes(found[1], "little") + 1 - _HEADER_BYTES)
                text = zlib.decompress(block, 31, _BLOCK)
        except zlib.error as error:
            raise EcapError(
                f"{file.name} is truncated or damaged at byte {start:,} ({error}). Download or copy it again."
            ) from error
        yield (start := start + len(block)), text


class TextPart(TextFile):
    """The lines after the first line end from a range's start, up to the first from its stop."""

    def __init__(self, path: str, span: tuple[int, int], first_line: int, most_comments: int) -> None:
        super().__init__(path, quoted_breaks=False, most_comments=most_comments)
        self._span, self.first_line = span, first_line

    @contextmanager
    def _opened(self) -> Iterator[IO[str]]:
        with open(self._location, "rb") as file:
            stream = io.BufferedReader(_Stream(self._pieces(file)), 4 * _BLOCK)
            text = io.TextIOWrapper(stream, "utf-8-sig", "surrogateescape")
            text._CHUNK_SIZE = 2**17  # type: ignore[attr-defined]
            yield text

    def _pieces(self, file: IO[bytes]) -> Iterator[bytes]:
        (start, stop), is_bgzip = self._span, bool(_HEADER.match(file.read(_HEADER_BYTES)))
        has_begun = start == 0
        for _, text in _blocks(file, start, stop, is_bgzip):
            if not has_begun:
                _, found, text = text.partition(b"\n")
                has_begun = bool(found)
            yield text
        for _, text in _blocks(file, stop, os.path.getsize(self._location), is_bgzip) if has_begun else ():
            rest, found, _ = text.partition(b"\n")
            yield rest + found
            if found:
                return


class _Stream(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._left = filter(None, pieces), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        left = self._left or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(left))
        buffer[:count], self._left = left[:count], left[count:]
        return count
