"""The one opener of text: compression, encodings and line ends are dealt with here and nowhere else."""

from __future__ import annotations

import codecs
import io
import os
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import chain, islice, pairwise
from typing import IO, Any

from xopen import xopen

from ecap_dask.data import limits
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.locations import shown
from ecap_dask.errors import EcapError

Line = tuple[int, str]
"""A line's number, from 1, and its text without its end."""
Block = tuple[int, str]
"""The number of the first of some whole lines, and their text. Each ends in a line feed."""

BLOCK_CHARACTERS = 2**22
_FIRST_BLOCK = 2**16  # often only the top of a file is wanted
_CACHED_BLOCK = 2**18  # stays in the processor's cache while it is cut into lines
_LONG_LINE = 300
_MOST_LINES_IN_A_CELL = 100
_BGZIP = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL)
_BGZIP_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_UNDECODED = re.compile("[\udc80-\udcff]+")
_CONTENT = re.compile(r'[^\s,;|"\x1a]')
_NO_COMMENT = re.compile(r'\n[ \t,;|"\x1a]*+(?!#(?!\d)|//)\S')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')


class LineSource(ABC):
    """The lines of a file that hold anything. They can be gone through more than once."""

    label: str
    notices: list[str]
    delimiter: str | None = None
    """Set where the source itself fixes it."""
    quoted_breaks = False
    """Whether a quoted cell may go on in the next line."""

    @abstractmethod
    def __iter__(self) -> Iterator[Line]: ...

    def blocks(self) -> Iterator[Block]:
        lines = iter(self)
        while some := dict(islice(lines, 1000)):
            yield min(some), "".join(f"{some.get(i, '')}\n" for i in range(min(some), max(some) + 1))

    def lines_of(self, block: Block) -> Iterator[Line]:
        lines, quoted = enumerate(_lines(block[1]), block[0]), self.quoted_breaks and '"' in block[1]
        for number, line in lines:
            if quoted and line.count('"') % 2 and line[0] not in "#!" and _OPEN_QUOTE.search(line):
                line = self._finish_cell(number, line, lines)
            if _CONTENT.search(line):
                yield number, line

    def _finish_cell(self, number: int, line: str, lines: Iterator[Line]) -> str:
        for _, (_, more) in zip(range(_MOST_LINES_IN_A_CELL), lines, strict=False):
            line = f"{line} {more}"
            if line.count('"') % 2 == 0:
                return line
        raise EcapError(f"{self.label}, line {number}: a quotation mark is never closed. Close or remove it.")


class TextFile(LineSource):
    first_line = next_line = 1
    """The latter follows the last line that was read."""

    def __init__(
        self, location: str, *, quoted_breaks: bool = True, narrow: bool = False, most_comments: int = 0
    ) -> None:
        """A ``narrow`` table has no column for each sample or feature, and so a lower limit on a line."""
        self.label, self._location, self.quoted_breaks = shown(location), location, quoted_breaks
        self._longest = limits.MAX_NARROW_LINE_LENGTH if narrow else limits.MAX_LINE_LENGTH
        self._cure = "Check that it is the right file." if narrow else "Save the table with features in rows."
        self._most_comments = most_comments or limits.MAX_COMMENT_LINES
        self.notices = []

    def __iter__(self) -> Iterator[Line]:
        return chain.from_iterable(map(self.lines_of, self.blocks(_CACHED_BLOCK)))

    def blocks(self, largest: int = 0) -> Iterator[Block]:
        number, size, idle_lines, idle_characters = self.first_line, _FIRST_BLOCK, 0, 0
        with self._opened() as file:
            while text := file.read(size := min(size, largest or BLOCK_CHARACTERS, self._longest)):
                text = self._checked(number, self._to_end_of_row(file, text, number))
                count = len(_line_ends(text)) if _has_long_lines(text) else text.count("\n")
                if _NO_COMMENT.search(f"\n{text[:100]}") or _NO_COMMENT.search(text):
                    idle_lines = idle_characters = 0
                else:
                    idle_lines, idle_characters = idle_lines + count, idle_characters + len(text)
                if idle_lines > self._most_comments or idle_characters > limits.MAX_LINE_LENGTH:
                    raise EcapError(
                        f"{self.label} has only comments and empty lines from line "
                        f"{number + count - idle_lines} on, past the limit of {self._most_comments:,} lines "
                        f"or {limits.MAX_LINE_LENGTH:,} characters. Delete them, if it is the right file."
                    )
                yield number, text
                self.next_line = number = number + count
                size *= 2

    def _opened(self) -> AbstractContextManager[IO[str]]:
        return open_text(self._location)

    def _to_end_of_row(self, file: IO[str], text: str, number: int) -> str:
        for _ in range(_MOST_LINES_IN_A_CELL):
            begun, rest = len(text) - text.rfind("\n") - 1, file.readline(self._longest + 1)
            if begun + len(rest) - rest.endswith("\n") > self._longest:
                raise EcapError(
                    f"{self.label}, line {number + text.count(chr(10))} is longer than the limit of "
                    f"{self._longest:,} characters. {self._cure}"
                )
            text += rest
            may_go_on = rest and self.quoted_breaks and len(text) < self._longest
            if not (may_go_on and '"' in text and text.count('"') % 2):
                break
        return text if text.endswith("\n") else f"{text}\n"

    def _checked(self, number: int, text: str) -> str:
        def line_at(offset: int) -> int:
            return number + text.count("\n", 0, offset)

        if (nul := text.find("\0")) >= 0:
            raise EcapError(
                f"{self.label}, line {line_at(nul)} has a NUL byte, so the file is damaged, or is "
                "neither text nor a format that ecap reads; see `ecap convert --help`."
            )
        if text.isascii():
            return text
        if (foreign := _UNDECODED.search(text)) and not self.notices:
            self.notices.append(
                f"{self.label} is not UTF-8 (line {line_at(foreign.start())}), so it was read as "
                "Windows-1252. If names look wrong, save it as UTF-8."
            )
        return normalised(_UNDECODED.sub(_from_code_page, text) if foreign else text)


@contextmanager
def open_text(location: str) -> Iterator[IO[str]]:
    """Only read inside the block: whatever is raised there is taken for a fault of the file."""
    label = shown(location)
    with ExitStack() as stack:
        try:
            stream: Any = stack.enter_context(open_binary(location))
        except OSError as error:
            raise EcapError(f"Cannot read {label}: {error.strerror or error}. Check the path.") from error
        try:
            require_whole_bgzip(stream, label)
            stream.raw.name = ""  # or xopen would believe the suffix, which a browser keeps when it unpacks
            stream = stack.enter_context(xopen(stream, "rb", threads=0))
            encoding = _encoding(stream.peek(512)[:512])
            errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
            text = stack.enter_context(io.TextIOWrapper(stream, encoding, errors))
            text._CHUNK_SIZE = 2**17  # type: ignore[attr-defined]
            yield text
        except (EcapError, MemoryError):
            raise
        except Exception as error:  # each decompressor has its own
            raise EcapError(
                f"{label} is truncated or damaged ({error}). Download or copy it again."
            ) from error


def _has_long_lines(text: str) -> bool:
    """Then ``find`` is several times quicker than ``split`` and ``count``, which go letter by letter."""
    return text.find("\n") > _LONG_LINE


def _line_ends(text: str) -> list[int]:
    ends, end = [], -1
    while (end := text.find("\n", end + 1)) >= 0:
        ends.append(end)
    return ends


def _lines(text: str) -> list[str]:
    if not _has_long_lines(text):
        return text.split("\n")
    return [text[start + 1 : end] for start, end in pairwise([-1, *_line_ends(text)])]


def _encoding(start: bytes) -> str:
    # Not charset_normalizer: even when held to these encodings, it takes some short UTF-8 tables for UTF-16.
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _from_code_page(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode(errors="surrogateescape").decode("cp1252", errors="backslashreplace")


def normalised(text: str) -> str:
    """Without invisible characters, with plain spaces, and with one spelling for each accented letter."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text).replace("\xa0", " ").replace("\u202f", " "))


def require_whole_bgzip(stream: Any, label: str) -> None:
    """bgzip writes a series of whole gzip files, so only its empty last one shows that none is lost."""
    if _BGZIP.match(stream.peek(16)):
        stream.seek(max(stream.seek(0, os.SEEK_END) - len(_BGZIP_END), 0))
        if stream.read(len(_BGZIP_END)) != _BGZIP_END:
            raise EcapError(f"{label} is truncated: it lacks bgzip's end marker. Download or copy it again.")
        stream.seek(0)
