"""The one exception that users are meant to see."""

from __future__ import annotations

import re

_QUERY = re.compile(
    r"(https?://(?:[^\s?]*(?=\?\S)|[^\n?]*(?=\?[\w.-]+=)))\?[^\s#]*[^\s#.,:;)'\"]", re.IGNORECASE
)
_PASSWORD = re.compile(r"(?<=://)[^\s/@:]*:[^\s/@]*@")


def without_secrets(text: str) -> str:
    """The text without the queries and passwords of its URLs, which may grant access to whoever sees them."""
    return _QUERY.sub(r"\1", _PASSWORD.sub("", text)) if "://" in text else text


class EcapError(ValueError):
    """A problem that the user can mend. The message names the file, the place and the cure."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(arg) if isinstance(arg, str) else arg for arg in args))
