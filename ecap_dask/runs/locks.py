"""Locks that the operating system frees when their holder dies, so that none is ever stale."""

from __future__ import annotations

import errno
import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from ecap_dask.errors import EcapError

# 524 is the Linux kernel's own ENOTSUPP, which parallel and network file systems let out.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524)

logger = logging.getLogger("ecap_dask")


@contextmanager
def lock(path: Path, subject: str, *, shared: bool = False, wait: bool = False) -> Iterator[None]:
    """Hold the lock file at ``path``. If another process has it, refuse or ``wait``, naming ``subject``."""
    with path.open("a+", encoding="utf-8", errors="replace") as file:
        try:
            _acquire(file, subject, shared, wait)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            logger.warning("This file system has no locks: see to it that no other run writes %s.", subject)
        if os.fstat(file.fileno()).st_nlink == 0:  # removed by the run that held it a moment ago
            raise EcapError(f"{subject} was in use by another process. Run the command again.")
        with suppress(OSError):  # the holder's name only serves messages, so a full disk is no error
            file.truncate(0)
            if not shared:
                os.write(file.fileno(), f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield


def _acquire(file: TextIO, subject: str, shared: bool, wait: bool) -> None:
    try:
        _flock(file.fileno(), shared, wait=False)
    except BlockingIOError:
        file.seek(0)
        holder = file.read(200).strip() or "another process"
        if not wait:
            raise EcapError(f"{subject} is in use by {holder}. Wait for it, or stop it.") from None
        logger.info("Waiting for %s, which is in use by %s.", subject, holder)
        _flock(file.fileno(), shared, wait=True)


def _flock(descriptor: int, shared: bool, wait: bool) -> None:
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "no flock")
    import fcntl

    fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
