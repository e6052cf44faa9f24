"""Run items on threads of this process. The kernels release the GIL, so threads run side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue

from ecap_dask.execution.tasks import Arrays, Finished, call

_AHEAD_PER_THREAD = 8


def run_on_threads(function: Callable[..., Arrays], shared: tuple, items: Sequence, threads: int) -> Finished:
    """Positions and results as they finish. With one thread, that thread is the caller's."""
    if threads <= 1:
        yield from enumerate(call(function, shared, item) for item in items)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ecap")
    running: dict[Future, int] = {}  # positions, the lowest first
    finished: SimpleQueue[Future] = SimpleQueue()
    submitted = 0
    try:
        for _ in items:
            # The caller wants results in order, so few may pile up behind a slow item.
            limit = next(iter(running.values()), submitted) + _AHEAD_PER_THREAD * threads
            while submitted < min(limit, len(items)):
                future = pool.submit(call, function, shared, items[submitted])
                future.add_done_callback(finished.put)
                running[future] = submitted
                submitted += 1
            future = finished.get()
            yield running.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
