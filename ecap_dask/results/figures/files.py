"""Each figure of a report as an SVG file, in the folder ``figures`` beside it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from ecap_dask.atomic import remove, replacing_file
from ecap_dask.results.figures import svg
from ecap_dask.results.figures.marks import Chart

FOLDER = "figures"
Figure = Sequence[Chart]
_MARK = b"<!-- ecap-dask figure -->\n"  # by which our files are told from the user's own
_SHOWN: ContextVar[list[Figure] | None] = ContextVar("figures", default=None)


@contextmanager
def collecting() -> Iterator[list[Figure]]:
    """The figures that templates show meanwhile."""
    figures: list[Figure] = []
    token = _SHOWN.set(figures)
    try:
        yield figures
    finally:
        _SHOWN.reset(token)


def shown(charts: Figure) -> str:
    """Templates call this for each figure."""
    if (figures := _SHOWN.get()) is not None:
        figures.append(charts)
    return ""


def write_figures(folder: Path, figures: Sequence[Figure]) -> None:
    """In place of those of an earlier report, and numbered in the order of this one."""
    remove_figures(folder)
    for number, charts in enumerate(figures, 1):
        title = re.sub(r"[^a-z0-9]+", "-", charts[0].title.lower()).strip("-")[:48] or "figure"
        path = folder / FOLDER / f"{number:02}-{title}.svg"
        if not path.exists():  # one that the user has edited stays
            with replacing_file(path) as file:
                file.write(_MARK + svg.document(charts).encode())


def remove_figures(folder: Path) -> None:
    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            return file.read(len(_MARK)) == _MARK

    files = (folder / FOLDER).glob("[0-9][0-9]*-*.svg")
    remove([path for path in files if path.is_file() and is_ours(path)])
    with suppress(OSError):
        (folder / FOLDER).rmdir()
