"""Why a remote file cannot be had. None of these says that the file is damaged."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ecap_dask.errors import EcapError


class Unreachable(EcapError):
    """The server failed, or could not be reached."""


class Refused(Unreachable):
    """The server answered, but will not give the file."""


class Forbidden(Refused):
    """403, which is also what a bucket that may not be listed says of a key that it lacks."""


class Absent(Refused):
    """The server has no such file."""


@contextmanager
def once_open() -> Iterator[None]:
    """A file that goes while it is read must not pass for a member that its archive never had."""
    try:
        yield
    except Refused as error:
        raise Unreachable(*error.args) from None


def refusal(url: str, status: int, reason: str) -> Refused:
    """For an HTTP status that trying again will not change."""
    start = f"Cannot read {url}: the server answered {status} {reason}".rstrip()
    if status in (404, 410):
        return Absent(f"{start}, so there is no such file or store. Check the address.")
    if status in (401, 403):
        kind = Forbidden if status == 403 else Refused
        return kind(f"{start}. Check your credentials or, if the link is signed, that it has not expired.")
    return Refused(f"{start}. Check the address.")
