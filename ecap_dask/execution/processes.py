"""A cluster of worker processes on this machine."""

from __future__ import annotations

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from ecap_dask.errors import EcapError

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

# Dask's HTTP servers listen on every interface unless told otherwise, even with the dashboard off.
LOOPBACK = "127.0.0.1:0"
_ATTEMPTS = 3
_CONFIGURATION = {
    # Dask would give up for good on a worker that is not back within 15 s, or is lost again by then.
    "distributed.deploy.lost-worker-timeout": "365 days",
    # Returning freed memory at once costs the chains a twentieth of their speed.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # The rest feed a dashboard that is not shown, and would take their time from the workers' cores.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """Single-threaded workers that listen on loopback only, and are started again if they die."""
    import dask
    from distributed import Client

    with dask.config.set(_CONFIGURATION), ExitStack() as stack:
        with _sigint_blocked():
            cluster = stack.enter_context(_start(workers))
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _start(workers: int) -> LocalCluster:
    import asyncio

    from distributed import LocalCluster, Nanny, Status

    class OrderlyNanny(Nanny):
        """Starts one worker at a time. When one dies at once, Dask overlaps two starts and cannot close."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self._one_start = asyncio.Lock()

        async def instantiate(self) -> Status:
            async with self._one_start:
                if self.status in (Status.closing, Status.closed):
                    return self.status
                status = await super().instantiate()
                if self.process is not None and self.process.process is None:
                    self.process.status = Status.stopped  # older releases of Dask call a dead worker running
                return status

    for _ in range(_ATTEMPTS):  # a worker that dies while starting takes the cluster with it
        try:
            return LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                worker_class=OrderlyNanny,
                host="127.0.0.1",
                dashboard_address=LOOPBACK,
                worker_dashboard_address=LOOPBACK,
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,  # --memory bounds the tasks; a worker that Dask has paused would only hang
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            failure = error
    raise EcapError(
        f"Cannot start worker processes ({failure}). Use fewer --workers, or threads."
    ) from failure


@contextmanager
def _sigint_blocked() -> Iterator[None]:
    """Block SIGINT. Threads and processes started meanwhile inherit that, and leave Ctrl-C to this thread."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # if started later, it would unblock SIGINT
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
