"""Check a cluster's workers as they join, and submit tasks to them."""

from __future__ import annotations

import asyncio
import concurrent.futures
import logging
import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import cloudpickle
import dask
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker

from ecap_dask._version import __version__
from ecap_dask.errors import EcapError
from ecap_dask.execution.probe import check_scheduler, worker_probe

if TYPE_CHECKING:
    from ecap_dask.data.matrix import Matrix

POLL_SECONDS = 0.5
_RETRIES = 3  # on top of the deaths that Dask itself allows a task

Outcome = concurrent.futures.Future

logger = logging.getLogger("ecap_dask")


def task_key(name: str) -> str:
    return f"{name.replace(' ', '_')}-{uuid.uuid4().hex}"


def submit(client: Client, worker: str, name: str, function: Callable, *arguments: Any) -> Outcome:
    return started(client, [planned(worker, name, function, *arguments)])[0]


def planned(worker: str, name: str, function: Callable, *arguments: Any) -> Delayed:
    """Without a preferred worker, Dask would queue every task on the one that holds the shared arguments."""
    with dask.annotate(workers=[worker], allow_other_workers=True):
        return dask.delayed(function, name=name)(*arguments, dask_key_name=task_key(name))


def started(client: Client, tasks: list[Delayed]) -> list[Outcome]:
    """In one message, which costs the client and the scheduler a third of what one for each would."""
    return [fetched(client, future) for future in client.compute(tasks, optimize_graph=False)]


def fetched(client: Client, future: Future) -> Outcome:
    """Fetching blocks while no worker holds the value, so the caller gets a future that it can poll."""

    async def fetch(future: Future) -> Any:
        for _ in range(_RETRIES):
            with suppress(KilledWorker):
                return await future
            await future.retry()
        return await future

    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(fetch(future), loop.asyncio_loop)


class Workers:
    """Checks each worker as it joins."""

    def __init__(self, client: Client, report_waiting: bool) -> None:
        self.client = client
        self.report_waiting = report_waiting
        self.probes: dict[Outcome, str] = {}
        self._threads: dict[str, int] = {}
        self._checked: set[str] = set()
        self._matrix: tuple[str, bytes] | None = None
        self._scheduler_checked = False
        self._listed_at = -math.inf
        self._empty_since: float | None = None

    def require(self, matrix: Matrix) -> None:
        """From now on a worker must be able to read this matrix."""
        self._matrix = None if matrix.in_memory else (matrix.label, cloudpickle.dumps(matrix))
        self._checked.clear()
        self.probes.clear()
        self._listed_at = -math.inf

    def ready(self) -> dict[str, int]:
        """The threads of each worker that has passed its check. One that has failed it stops the run."""
        if not self._scheduler_checked:
            check_scheduler(self.client, __version__)
            self._scheduler_checked = True
        for probe in [probe for probe in self.probes if probe.done()]:
            worker = self.probes.pop(probe)
            with suppress(KilledWorker):
                address, problem = probe.result()
                if problem:
                    raise EcapError(problem)
                if address == worker:
                    self._checked.add(worker)
        if time.monotonic() - self._listed_at > POLL_SECONDS:
            self._list()
        return {worker: self._threads[worker] for worker in self._checked & self._threads.keys()}

    def _list(self) -> None:
        self._threads = self.client.nthreads()
        self._listed_at = time.monotonic()
        self._checked &= self._threads.keys()
        for worker in self._threads.keys() - self._checked - set(self.probes.values()):
            self.probes[submit(self.client, worker, "check", worker_probe(__version__, self._matrix))] = (
                worker
            )
        if self._threads or not self.report_waiting:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = self._listed_at
        elif self._listed_at - self._empty_since > 5:
            logger.info("Waiting for a worker to join the scheduler at %s.", self.client.scheduler.address)
            self._empty_since = math.inf
