"""What every scheduler does around a task."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

FAN_IN = 8  # parts of a sum that one task adds; a power of two
Arrays = dict[str, np.ndarray]
Function = TypeVar("Function", bound=Callable[..., Arrays])
Finished = Generator[tuple[int, Arrays], None, None]
"""Positions of items, with their results."""


def task(name: str) -> Callable[[Function], Function]:
    """Name a task. Its checkpoints are keyed by that name, so the function may move or be renamed."""

    def named(function: Function) -> Function:
        function.task_name = name  # type: ignore[attr-defined]
        return function

    return named


def call(function: Callable[..., Arrays], shared: tuple, item: Any) -> Arrays:
    return usable(function(*shared, item))


def usable(arrays: Arrays) -> Arrays:
    """The same arrays, aligned and writable as numba expects, whether computed, received or loaded."""
    return {name: _usable(np.asarray(array)) for name, array in arrays.items()}


def _usable(array: np.ndarray) -> np.ndarray:
    flags = array.flags
    return array if flags.behaved and flags.forc else array.copy(order="A")


def pairwise_sum(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Along a binary tree, into the parts themselves.

    The sum of the sums of runs of 2, 4, 8 … parts has the same bits, so any scheduler can take any such runs.
    """
    sums: list[np.ndarray] = []
    for count, part in enumerate(parts, 1):
        sums.append(part)
        for _ in range((count & -count).bit_length() - 1):
            part = sums.pop()
            sums[-1] += part
    while len(sums) > 1:
        part = sums.pop()
        sums[-1] += part
    return sums[0]


def aligned_runs(count: int, workers: int) -> list[range]:
    """Runs for ``pairwise_sum``: one for each of many workers, and a few for each of few."""
    wanted = workers if workers >= 16 and workers.bit_count() == 1 else 4 * workers
    size = 1 << (-(-count // wanted) - 1).bit_length()
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def worker_threads() -> int:
    """The threads of the Dask worker that runs this task; 1 outside a worker."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker().state.nthreads
    return 1


_held, _freed = [0], threading.Condition()


@contextmanager
def holding(size: int, budget: int) -> Iterator[None]:
    """Wait until this process's other threads hold so few bytes that these keep within the budget."""
    with _freed:
        _freed.wait_for(lambda: not _held[0] or _held[0] + size <= budget)
        _held[0] += size
    try:
        yield
    finally:
        with _freed:
            _held[0] -= size
            _freed.notify_all()


class _BlasLimit:
    """The limit is global to the process, so the first holder sets it and the last one lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.modules = 0
        self.controller: Any = None
        self.limits: list[Any] = []

    def acquire(self) -> None:
        with self.lock:
            # Finding the BLAS libraries is slow, so look again only after new imports.
            stale = self.modules != len(sys.modules)
            if stale:
                from threadpoolctl import ThreadpoolController

                self.controller = ThreadpoolController()
                self.modules = len(sys.modules)
            if stale or not self.holders:
                self.limits.append(self.controller.limit(limits=1, user_api="blas"))
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            while self.limits and not self.holders:
                self.limits.pop().restore_original_limits()


_blas = _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from oversubscribing the cores, and its sums from depending on their number."""
    _blas.acquire()
    try:
        yield
    finally:
        _blas.release()
