"""What a command says while it works: progress bars on a terminal, plain lines elsewhere. All on stderr."""

from __future__ import annotations

import logging
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ecap_dask.messages import printable

if TYPE_CHECKING:
    import rich.progress

Progress = Callable[[str, int, int], None]

SECONDS_BETWEEN_LINES = 10

log = logging.getLogger("ecap_dask")


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        if not sys.stderr.isatty():
            prefix = time.strftime("%H:%M:%S ") + prefix
        # sys.stderr is looked up anew each time, since Rich swaps it to keep lines above its bars.
        sys.stderr.write(prefix + "\n".join(map(printable, record.getMessage().split("\n"))) + "\n")
        sys.stderr.flush()


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    handler, level = _Lines(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def log_notices(lists: Iterable[list[str]]) -> None:
    """Log each notice once, even if several responses share it."""
    for notice in dict.fromkeys(notice for notices in lists for notice in notices):
        log.info("Note: %s", notice)


@contextmanager
def show_waiting(activity: str) -> Iterator[None]:
    """For a step of unknown length."""
    if sys.stderr.isatty():
        with _bars() as bars:
            bars.add_task(printable(activity), total=None)
            yield
    else:
        log.info("%s", activity)
        yield


@contextmanager
def show_progress() -> Iterator[Progress]:
    """Gives ``progress(stage, done, total)``."""
    if sys.stderr.isatty():
        with _bars(counted=True) as bars:
            yield _bar_for_each_stage(bars)
    else:
        yield _log_lines()


def _log_lines() -> Progress:
    """A line when a stage first finishes, and one now and then while work goes on.

    A stage that runs again, for another round or response, adds to its count, so no line repeats.
    """
    last_line = time.monotonic()
    earlier: Counter[str] = Counter()
    shown_finished: dict[str, bool] = {}

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal last_line
        finished = done == total
        overdue = time.monotonic() - last_line >= SECONDS_BETWEEN_LINES
        if overdue or (finished and not shown_finished.get(stage)):
            last_line, shown_finished[stage] = time.monotonic(), finished
            log.info("%s: %d of %d", stage, earlier[stage] + done, earlier[stage] + total)
        if finished:
            earlier[stage] += total

    return progress


def _bars(counted: bool = False) -> rich.progress.Progress:
    """Progress bars that vanish when done, so that they do not push the answer off the screen."""
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.SpinnerColumn(finished_text="✓"),
        progress.TextColumn("{task.description}", markup=False),
        *([progress.BarColumn(), progress.MofNCompleteColumn()] if counted else []),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False),
        redirect_stdout=False,
        transient=True,
    )


def _bar_for_each_stage(bars: rich.progress.Progress) -> Progress:
    tasks: dict[str, rich.progress.TaskID] = {}

    def progress(stage: str, done: int, total: int) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(printable(stage), total=total)
        elif done < bars.tasks[tasks[stage]].completed:  # the stage again, in a later round or response
            bars.reset(tasks[stage])
        bars.update(tasks[stage], completed=done, total=total)

    return progress
