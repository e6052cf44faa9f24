"""Notices, and names and counts as they stand in messages. Imports nothing heavy."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

# Control characters steer a terminal; the others break a line or reverse the text around them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_QUERY = re.compile(
    r"(https?://(?:[^\s?]*(?=\?\S)|[^\n?]*(?=\?[\w.-]+=)))\?[^\s#]*[^\s#.,:;)'\"]", re.IGNORECASE
)
_PASSWORD = re.compile(r"(?<=://)[^\s/@:]*:[^\s/@]*@")


class Notice(str):
    """A notice that code must recognise: by its ``code``, so that its wording is free to change.

    It is a string in every other way. One that is joined to others loses its code.
    """

    code: str

    def __new__(cls, code: str, text: str) -> Notice:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def with_code(notices: Iterable[str], code: str) -> list[str]:
    return [notice for notice in notices if isinstance(notice, Notice) and notice.code == code]


def codes_of(notices: Iterable[str]) -> dict[str, str]:
    """By their texts, to be stored beside them."""
    return {str(notice): notice.code for notice in notices if isinstance(notice, Notice)}


def without_secrets(text: str) -> str:
    """The text without the queries and passwords of its URLs, which may grant access to whoever sees them."""
    return _QUERY.sub(r"\1", _PASSWORD.sub("", text)) if "://" in text else text


def printable(text: object) -> str:
    """The text with each control character spelt out, as in ``\\x1b``."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def shorten(name: object, width: int = 60) -> str:
    """A printable name of at most ``width`` characters."""
    return _cut(printable(without_secrets(str(name))), width)


def quoted(name: object) -> str:
    """A shortened name in quotes, which show stray spaces."""
    return repr(_cut(without_secrets(str(name)), 60))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Collection[Any], most: int = 5) -> str:
    """For errors and notices: ``'a', 'b', 'c'``, or ``'a', 'b' and 7 more``."""
    shown = ", ".join(map(quoted, islice(names, most)))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def in_words(names: Collection[Any], most: int = 6) -> str:
    """For prose: ``a, b and c``, or ``a, b and 7 more``."""
    shown = [shorten(name) for name in islice(names, most)]
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def _cut(text: str, width: int) -> str:
    """Ids differ at either end, so the middle goes."""
    if len(text) <= width:
        return text
    tail = (width - 1) // 3
    return f"{text[: width - 1 - tail]}…{text[len(text) - tail :]}"
