"""The files that a run reads, which it must never replace or delete, by whatever path or link."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ecap_dask.errors import EcapError

_Identity = tuple[int, int]
_inputs: ContextVar[dict[_Identity, Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """The span of one command. Outside one, ``protect`` does nothing."""
    token = _inputs.set(dict(_inputs.get() or {}))
    try:
        yield
    finally:
        _inputs.reset(token)


def protect(path: str | os.PathLike[str]) -> None:
    """Note a file that is read, or a folder such as a store, with all that is in it."""
    if (inputs := _inputs.get()) is not None and (identity := _identity(Path(path))):
        inputs.setdefault(identity, Path(path))


def refuse_if_input(path: Path) -> None:
    """Raise if writing or deleting ``path`` would touch an input: it is one, lies in one, or holds one."""
    inputs, resolved = _inputs.get() or {}, path.resolve()
    touched = [inputs[own] for own in map(_identity, (resolved, *resolved.parents)) if own in inputs]
    if resolved.is_dir():
        touched += [own for own in inputs.values() if resolved in own.resolve().parents]
    if touched:
        same = os.path.abspath(touched[0]) == os.path.abspath(path)
        raise EcapError(
            f"Writing {path} would destroy {'it' if same else touched[0]}, and this command reads it. "
            "Choose another --out, or move the input."
        )


def _identity(path: Path) -> _Identity | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if path.is_file() or path.is_dir() else None  # not a terminal
