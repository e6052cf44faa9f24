"""Writing files so that a kill or a full disk never leaves one that looks complete."""

from __future__ import annotations

import os
import shutil
import socket
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ecap_dask.protected import refuse_if_input

STAGING = ".writing"


@contextmanager
def replacing_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` once it is whole."""
    if path.exists() and not path.is_file():  # a device or a pipe must be written to, not replaced
        with _naming(path), path.open("wb") as file:
            yield file
        return
    refuse_if_input(path)
    target = path.resolve()
    aside = target.with_name(f"{STAGING}-{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        with _naming(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            with aside.open("wb") as file:
                yield file
            _sync(aside)
            aside.replace(target)
    finally:
        if aside.exists():
            aside.unlink()


@contextmanager
def replacing_files(folder: Path, marker: str, outdated: Sequence[str] = ()) -> Iterator[Path]:
    """A folder whose files move into ``folder`` once all are whole.

    Readers trust the files only while ``marker`` is there, so the old one goes first and the new one
    comes last. The ``outdated`` files go before the old marker.
    """
    aside = folder / f"{STAGING}-{marker}"
    shutil.rmtree(aside, ignore_errors=True)  # left by a run that was killed
    try:
        with _naming(folder):
            aside.mkdir(parents=True)
        with _naming(folder, aside):
            yield aside
            files = sorted(aside.iterdir(), key=lambda file: file.name == marker)
            for file in files:
                _sync(file)
            for name in (*outdated, *(file.name for file in files)):
                refuse_if_input(folder / name)
            for name in (*outdated, marker):
                (folder / name).unlink(missing_ok=True)
            for file in files:
                file.replace(folder / file.name)
    finally:
        shutil.rmtree(aside, ignore_errors=True)


@contextmanager
def replacing_folder(path: Path, still_wanted: Callable[[], bool]) -> Iterator[Path]:
    """A folder that takes the place of ``path`` once it is whole, if it is ``still_wanted`` by then."""
    refuse_if_input(path)
    prefix = f".{path.name}.{socket.gethostname()}."
    aside = path.with_name(f"{prefix}{os.getpid()}.{uuid.uuid4().hex[:8]}.partial")
    replaced = aside.with_suffix(".replaced")
    try:
        aside.mkdir(parents=True)
        _remove_abandoned(path.parent, prefix)
        yield aside
        if still_wanted():
            if path.exists():
                path.rename(replaced)
            aside.rename(path)
    finally:
        shutil.rmtree(aside, ignore_errors=True)
        if replaced.exists() and not path.exists():
            replaced.rename(path)
        shutil.rmtree(replaced, ignore_errors=True)


def remove(paths: Sequence[Path]) -> None:
    """Delete these files where they exist, or none of them if one is an input."""
    for path in paths:
        refuse_if_input(path)
    for path in paths:
        path.unlink(missing_ok=True)


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """Remove what killed processes on this machine left of the same folder."""
    for left in folder.iterdir():
        pid = left.name.removeprefix(prefix).partition(".")[0]
        if (
            left.name.startswith(prefix)
            and left.suffix == ".partial"
            and pid.isdigit()
            and os.name == "posix"
        ):
            try:
                os.kill(int(pid), 0)
            except ProcessLookupError:
                shutil.rmtree(left, ignore_errors=True)
            except PermissionError:
                pass  # another user's, and alive


def _sync(path: Path) -> None:
    # Network file systems may report a full disk only now.
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def _naming(path: Path, aside: Path | None = None) -> Iterator[None]:
    """A failed write names no file, or a temporary one. Name the user's.

    Of several files that are written ``aside``, it is taken to be the one that was last written to.
    """
    try:
        yield
    except OSError as error:
        if error.strerror:
            files = sorted(aside.glob("*"), key=lambda file: file.stat().st_mtime_ns) if aside else []
            error.filename = str(path / files[-1].name if files else path)
        raise
