"""Run items on a distributed cluster whose workers come and go."""

from __future__ import annotations

import asyncio
import heapq
import math
import pickle
import sys
import time
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, is_dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import numpy as np
from distributed import Client, Future, KilledWorker

from ecap_dask._version import __version__
from ecap_dask.errors import EcapError
from ecap_dask.execution.probe import version_probe
from ecap_dask.execution.shared_argument import SharedArgument
from ecap_dask.execution.tasks import (
    FAN_IN,
    Arrays,
    Finished,
    aligned_runs,
    call,
    one_blas_thread,
    pairwise_sum,
    usable,
)
from ecap_dask.execution.workers import POLL_SECONDS, Outcome, Workers, planned, started, task_key

if TYPE_CHECKING:
    from ecap_dask.data.matrix import Matrix

_TASK_SECONDS = 1.0  # Dask's overhead is 4 to 11 ms a task
_LEAST_SECONDS = 0.05
_TASK_BYTES = 16e6
_HELD_BYTES = 256e6  # of results that wait for an earlier one
_TASKS_PER_THREAD = 2  # one running and one ready
AT_ONCE = 16  # tasks in one message
_KEPT, _KEPT_BYTES = 8, 1e4  # arguments of earlier stages, such as their functions
_GROWTH = 100  # a task has at most this many times the items of one that was timed


def _identity(value: Any) -> Any:
    return value


def _run_items(
    version: str, items: SharedArgument, function: SharedArgument, *shared: SharedArgument
) -> tuple[bytes, float]:
    """The results, and the median seconds that one took (the first may include loading the kernels).

    The results travel as one piece, since Dask spends far longer on each array than pickle does.
    """
    # Dask may move a dead worker's task to a new worker that has not been checked yet.
    if problem := version_probe(version)("A worker"):
        raise EcapError(problem)
    opened = function.open(), tuple(argument.open() for argument in shared)
    results, seconds = [], []
    with one_blas_thread():
        for item in items.open():
            start = time.perf_counter()
            results.append(call(*opened, item))
            seconds.append(time.perf_counter() - start)
    return pickle.dumps(results, protocol=5), sorted(seconds)[(len(seconds) - 1) // 2]


def _sum_items(
    version: str, items: SharedArgument, function: SharedArgument, *shared: SharedArgument
) -> np.ndarray:
    if problem := version_probe(version)("A worker"):
        raise EcapError(problem)
    opened = function.open(), tuple(argument.open() for argument in shared)
    with one_blas_thread():
        return pairwise_sum(call(*opened, item)["sum"] for item in items.open())


def _add(*parts: np.ndarray) -> np.ndarray:
    return pairwise_sum(np.array(part) for part in parts)  # copies, since a task may run twice


@contextmanager
def _naming_deaths(stage: str) -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise EcapError(
            f"Workers keep dying in the stage '{stage}', most likely for want of memory. "
            "Give them more and run the same command again, or start anew with a lower --memory."
        ) from error


@dataclass
class _TaskSize:
    """How many items make a task: enough to hide its overhead, yet little to lose if its worker dies."""

    most: int = 1
    least: int = 1

    def observe(self, count: int, seconds_each: float, size: int) -> None:
        per_second = 1 / (seconds_each + 1e-6)
        fitting = min(_TASK_SECONDS * per_second, _TASK_BYTES * count / (size + 1))
        self.most = max(1, min(int(fitting), max(_GROWTH * count, self.most)))
        self.least = int(_LEAST_SECONDS * per_second)

    def take(self, left: int, threads: int) -> int:
        """Tasks shrink towards the end, so that all workers finish together."""
        share = math.ceil(left / (_TASKS_PER_THREAD * threads))
        return min(left, self.most, max(share, self.least))


@dataclass
class _Backlog:
    """Sizes of the results that wait behind an unfinished one."""

    sizes: list[tuple[int, int]] = field(default_factory=list)
    total: int = 0

    def add(self, position: int, size: int) -> None:
        heapq.heappush(self.sizes, (position, size))
        self.total += size

    def release_before(self, position: int) -> None:
        while self.sizes and self.sizes[0][0] < position:
            self.total -= heapq.heappop(self.sizes)[1]


@dataclass
class _Stage:
    name: str
    items: Sequence
    arguments: list[Future]
    task_size: _TaskSize
    submitted: int = 0
    running: dict[Outcome, tuple[str, range]] = field(default_factory=dict)
    backlog: _Backlog = field(default_factory=_Backlog)

    @property
    def left(self) -> int:
        return len(self.items) - self.submitted

    @property
    def unfinished(self) -> int:
        return self.left + sum(len(positions) for _, positions in self.running.values())

    def collect(self) -> list[tuple[int, Arrays]]:
        finished: list[tuple[int, Arrays]] = []
        for outcome in [outcome for outcome in self.running if outcome.done()]:
            positions = self.running.pop(outcome)[1]
            with _naming_deaths(self.name):
                packed, seconds = outcome.result()
            results, size = pickle.loads(packed), len(packed)
            self.task_size.observe(len(results), seconds, size)
            self.backlog.add(positions.start, size)
            finished += zip(positions, map(usable, results), strict=True)
        self.backlog.release_before(min((p.start for _, p in self.running.values()), default=self.submitted))
        return finished


class _Sent(NamedTuple):
    future: Future
    size: int
    value: Callable[[], Any]


class Remote:
    """Gives each worker a few tasks of several items at a time, so that the task graph stays small."""

    def __init__(self, client: Client, watch: Callable[[int], None] | None = None) -> None:
        self.client = client
        self.watch = watch
        self._workers = Workers(client, report_waiting=watch is None)
        self._sent: dict[bytes, _Sent] = {}
        self._task_sizes: dict[str, _TaskSize] = {}

    def check(self, matrix: Matrix) -> None:
        """Check every worker, waiting for one if need be. Later ones are checked as they join."""
        self._workers.require(matrix)
        with self._connected():
            while not self._workers.ready() or self._workers.probes:
                self._wait([], 0)

    def run(self, name: str, function: Callable[..., Arrays], shared: tuple, items: Sequence) -> Finished:
        """Positions and results as they finish."""
        with self._connected():
            if self.watch:
                self.watch(0)
            self._workers.ready()
            stage = _Stage(
                name, items, self._send((function, *shared)), self._task_sizes.setdefault(name, _TaskSize())
            )
            try:
                while stage.running or stage.left:
                    finished = stage.collect()
                    self._feed(stage)  # first, so that workers stay busy while the results are used
                    yield from finished
                    if stage.running or stage.left:
                        self._wait(list(stage.running), stage.unfinished)
            finally:
                for outcome in stage.running:
                    outcome.cancel()

    def total(self, name: str, function: Callable[..., Arrays], shared: tuple, items: Sequence) -> np.ndarray:
        """The workers add their parts up among themselves, and only the sum comes back."""
        with self._connected():
            while not (ready := self._workers.ready()):
                self._wait([], len(items))
            arguments = self._send((function, *shared))
            slots = [worker for worker, threads in sorted(ready.items()) for _ in range(threads)]
            runs = aligned_runs(len(items), len(slots))
            packed = (SharedArgument.pack([items[i] for i in run]) for run in runs)
            parts = [
                (planned(worker, name, _sum_items, __version__, own, *arguments), worker)
                for own, worker in zip(packed, cycle(slots), strict=False)
            ]
            while len(parts) > 1:
                groups = (parts[start : start + FAN_IN] for start in range(0, len(parts), FAN_IN))
                parts = [
                    (planned(own[0][1], "sum", _add, *(part for part, _ in own)), own[0][1]) for own in groups
                ]
            (outcome,) = started(self.client, [parts[0][0]])
            try:
                while not outcome.done():
                    self._workers.ready()
                    self._wait([outcome], len(items))
                with _naming_deaths(name):
                    return np.array(outcome.result())
            finally:
                outcome.cancel()

    def _feed(self, stage: _Stage) -> None:
        ready = self._workers.ready()
        load = Counter(worker for worker, _ in stage.running.values())
        free_slots = [
            (taken / threads, worker)
            for worker, threads in ready.items()
            for taken in range(load[worker], _TASKS_PER_THREAD * threads)
        ]
        all_threads, slots = sum(ready.values()), [worker for _, worker in sorted(free_slots)]
        for first in range(0, len(slots), AT_ONCE):
            tasks, given = list[Any](), []
            for worker in slots[first : first + AT_ONCE]:
                if not stage.left or ((stage.running or tasks) and stage.backlog.total > _HELD_BYTES):
                    break
                positions = range(
                    stage.submitted, stage.submitted + stage.task_size.take(stage.left, all_threads)
                )
                items = SharedArgument.pack([stage.items[position] for position in positions])
                tasks.append(planned(worker, stage.name, _run_items, __version__, items, *stage.arguments))
                given.append((worker, positions))
                stage.submitted = positions.stop
            if tasks:
                stage.running.update(zip(started(self.client, tasks), given, strict=True))

    def _send(self, values: tuple) -> list[Future]:
        """Send values as tasks, since scattered data die with their worker. None is sent twice in a row."""
        futures = [self._sent_once(value) for value in values]
        # What is still alive here may be used again. Of the rest, workers keep little.
        used = set(futures)
        idle = [key for key, sent in self._sent.items() if sent.future not in used]
        gone = [key for key in idle if self._sent[key].value() is None]
        for key in gone[:-_KEPT] + [key for key in gone[-_KEPT:] if self._sent[key].size > _KEPT_BYTES]:
            del self._sent[key]
        return futures

    def _sent_once(self, value: Any) -> Future:
        """A frozen value cannot have changed, so it is not packed again, which may mean hashing all of X."""
        is_frozen = is_dataclass(value) and value.__dataclass_params__.frozen  # type: ignore[union-attr]
        if is_frozen and (known := [sent.future for sent in self._sent.values() if sent.value() is value]):
            return known[0]
        argument = SharedArgument.pack(value)
        if sent := self._sent.pop(key := argument.digest(), None):
            future = sent.future
        else:
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
                future = self.client.submit(_identity, argument, key=task_key("argument"))
        self._sent[key] = _Sent(
            future, sys.getsizeof(argument), weakref.ref(value) if is_frozen else lambda: None
        )
        return future

    def _wait(self, outcomes: list[Outcome], unfinished: int) -> None:
        if self.watch:
            self.watch(unfinished)
        if self.client.status != "running":
            raise CancelledError
        if outcomes := [*outcomes, *self._workers.probes]:
            wait(outcomes, POLL_SECONDS, FIRST_COMPLETED)
        else:
            time.sleep(POLL_SECONDS / 5)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            if isinstance(error, CancelledError | asyncio.CancelledError) or self.client.status != "running":
                raise EcapError(
                    "Lost the Dask scheduler, or it cancelled the tasks. Run the same command again."
                ) from error
            raise
