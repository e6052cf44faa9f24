"""Bytes to numbered lines: compression, encodings and line ends are dealt with here and nowhere else."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Protocol

from ecap_dask.data import limits
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.locations import shown
from ecap_dask.errors import EcapError

Line = tuple[int, str]

_DAMAGE: tuple[Any, ...] = (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, UnicodeError)
try:  # several times quicker, and installed with the extra for genotypes
    from isal import igzip, isal_zlib

    _gunzip: Any = igzip.open
    _DAMAGE += (isal_zlib.error,)
except ImportError:
    _gunzip = gzip.open


def _unzstd(stream: Any) -> io.BufferedReader:
    import pyarrow as pa

    return io.BufferedReader(pa.CompressedInputStream(stream, "zstd"))


_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": _gunzip,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd": _unzstd,
}
_BGZIP = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL)
_BGZIP_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | dict.fromkeys((0xA0, 0x202F), " ")
_CONTENT = re.compile(r'[^\s,;|"\x1a]')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_UNDECODED = re.compile("[\udc80-\udcff]+")
_MOST_LINES_IN_A_CELL = 100


class LineSource(Protocol):
    """Lines that can be gone through more than once."""

    label: str
    notices: list[str]
    delimiter: str | None
    """Set where the source itself fixes it."""

    def __iter__(self) -> Iterator[Line]: ...


class TextFile:
    """The lines of a text file that hold anything, without their ends. Lines count from 1."""

    delimiter: str | None = None

    def __init__(self, location: str, *, quoted_breaks: bool = True) -> None:
        self.label, self._location, self._quoted_breaks = shown(location), location, quoted_breaks
        self.notices: list[str] = []

    def __iter__(self) -> Iterator[Line]:
        lines = self._physical_lines()
        for number, line in lines:
            unpaired = self._quoted_breaks and line.count('"') % 2
            if unpaired and line[0] not in "#!" and _OPEN_QUOTE.search(line):
                line = self._finish_cell(number, line, lines)
            if _CONTENT.search(line):
                yield number, line

    def _finish_cell(self, number: int, line: str, lines: Iterator[Line]) -> str:
        for _, (_, more) in zip(range(_MOST_LINES_IN_A_CELL), lines, strict=False):
            line = f"{line} {more}"
            if line.count('"') % 2 == 0:
                return line
        raise EcapError(f"{self.label}, line {number}: a quotation mark is never closed. Close or remove it.")

    def _physical_lines(self) -> Iterator[Line]:
        number = 0
        try:
            with ExitStack() as stack:
                text = self._open(stack)
                while line := text.readline(limits.MAX_LINE_LENGTH + 1):
                    number += 1
                    line = line.removesuffix("\n")
                    if len(line) > limits.MAX_LINE_LENGTH:
                        raise EcapError(
                            f"{self.label}, line {number} is longer than the limit of "
                            f"{limits.MAX_LINE_LENGTH:,} characters. Save the table with features in rows."
                        )
                    if "\0" in line:
                        raise EcapError(
                            f"{self.label}, line {number} has a NUL byte, so the file is damaged, or is "
                            "neither text nor a format that ecap reads; see `ecap convert --help`."
                        )
                    yield number, line if line.isascii() else self._clean(number, line)
        except _DAMAGE as error:
            raise EcapError(
                f"{self.label} is truncated or damaged after line {number} ({error}). "
                "Download or copy it again."
            ) from error
        except FileNotFoundError as error:
            raise EcapError(f"{self.label}: no such file.") from error
        except EcapError:
            raise
        except OSError as error:
            if "zstd" in str(error).lower() or "compressed stream" in str(
                error
            ):  # Arrow's, which have no type
                raise EcapError(f"{self.label} is truncated or damaged ({error}). Copy it again.") from error
            raise EcapError(f"Cannot read {self.label}: {error.strerror or error}.") from error

    def _open(self, stack: ExitStack) -> io.TextIOWrapper:
        stream: Any = stack.enter_context(open_binary(self._location))
        start = _start(stream)
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, start):
                require_whole_bgzip(stream, self.label)
                stream = stack.enter_context(decompress(stream))
                start = _start(stream)
                break
        encoding = self._encoding(start)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        text = stack.enter_context(io.TextIOWrapper(stream, encoding, errors))
        text._CHUNK_SIZE = 2**17  # type: ignore[attr-defined]
        return text

    def _encoding(self, start: bytes) -> str:
        if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
            return marked
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8"

    def _clean(self, number: int, line: str) -> str:
        line, foreign = _UNDECODED.subn(_from_code_page, line)
        if foreign and not self.notices:
            self.notices.append(
                f"{self.label} is not UTF-8 (line {number}), so it was read as Windows-1252. "
                "If names look wrong, save it as UTF-8."
            )
        return normalised(line)


def _from_code_page(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode(errors="surrogateescape").decode("cp1252", errors="backslashreplace")


def normalised(text: str) -> str:
    """Without invisible characters, and with one spelling for each accented letter."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def require_whole_bgzip(stream: Any, label: str) -> None:
    """bgzip writes a series of whole gzip files, so only its empty last one shows that none is lost."""
    if _BGZIP.match(_start(stream)):
        try:
            stream.seek(-len(_BGZIP_END), os.SEEK_END)
        except OSError:
            stream.seek(0)
        if stream.read(len(_BGZIP_END)) != _BGZIP_END:
            raise EcapError(f"{label} is truncated: it lacks bgzip's end marker. Download or copy it again.")
        stream.seek(0)


def _start(stream: Any) -> bytes:
    if not stream.seekable():
        return stream.peek(512)[:512]
    start = stream.read(512)
    stream.seek(0)
    return start
