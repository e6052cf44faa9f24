"""Run items on Dask's synchronous or threaded scheduler."""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dask.local import get_sync
from dask.threaded import get as get_threaded

from ecap_dask.execution.tasks import Arrays, Finished, call

_TASK_SECONDS = 0.05
_AHEAD_PER_THREAD = 8


def run_in_turn(function: Callable[..., Arrays], shared: tuple, items: Sequence) -> Finished:
    """Positions and results in order. A task takes items until its own overhead no longer shows."""
    waiting = deque(enumerate(items))

    def task() -> list[tuple[int, Arrays]]:
        finished: list[tuple[int, Arrays]] = []
        deadline = time.perf_counter() + _TASK_SECONDS
        while waiting and time.perf_counter() < deadline and len(finished) < _AHEAD_PER_THREAD:
            position, item = waiting.popleft()
            finished.append((position, call(function, shared, item)))
        return finished

    while waiting:
        yield from get_sync({"items": (task,)}, "items", callbacks=())


def run_on_threads(function: Callable[..., Arrays], shared: tuple, items: Sequence, threads: int) -> Finished:
    """Positions and results as they finish.

    Each thread has one Dask task that draws items from a common queue. That balances the load to the
    item, and keeps the scheduler, which needs the GIL, out of the way of items that take milliseconds.
    """
    waiting = deque(enumerate(items))
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    # A slow item holds back the others, rather than let their results pile up behind it.
    permits = threading.Semaphore(_AHEAD_PER_THREAD * threads)

    def task() -> None:
        while permits.acquire():
            try:
                position, item = waiting.popleft()
            except IndexError:
                return
            finished.put((position, call(function, shared, item)))

    def schedule() -> None:
        graph = {f"items-{number}": (task,) for number in range(threads)}
        try:
            get_threaded(graph, list(graph), pool=pool, callbacks=())
        except BaseException as error:
            finished.put(error)

    pool = ThreadPoolExecutor(threads, thread_name_prefix="ecap")
    threading.Thread(target=schedule, daemon=True).start()
    first_unfinished, ahead = 0, set()
    try:
        for _ in items:
            outcome = finished.get()
            if isinstance(outcome, BaseException):
                raise outcome
            yield outcome
            ahead.add(outcome[0])
            while first_unfinished in ahead:
                ahead.remove(first_unfinished)
                first_unfinished += 1
                permits.release()
    finally:
        waiting.clear()
        permits.release(threads)
        pool.shutdown(wait=False)
