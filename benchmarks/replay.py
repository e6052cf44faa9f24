"""A record of a command's work on a real Dask cluster, and a replay of it for any number of workers."""

from __future__ import annotations

import heapq
import math
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil

from ecap_dask import ECAPRegressor, simulate
from ecap_dask.cli import main
from ecap_dask.execution import remote
from ecap_dask.execution.processes import local_client
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.shared_argument import SharedArgument
from ecap_dask.execution.tasks import FAN_IN, Arrays, aligned_runs

BANDWIDTH = 1.25e9  # bytes a second into or out of one machine: 10 Gbit/s
LATENCY = 0.002  # seconds from the client to a worker, through the scheduler


@dataclass
class Stage:
    """Times are CPU seconds. The client's include the scheduler's, which shares its process."""

    name: str
    before: float
    """The client's, since the stage before."""
    is_sum: bool
    items: list[float] = field(default_factory=list)
    client: float = 0.0
    """Less what it spends on heartbeats and polls, which goes by the clock and not by the work."""
    tasks: int = 0
    shared_bytes: int = 0
    item_bytes: int = 0
    result_bytes: int = 0


@dataclass
class Record:
    stages: list[Stage]
    after: float
    wall: float
    overheads: tuple[tuple[float, float], ...]
    """Of an empty task, and of one that is part of a sum: to the client, and to its worker."""
    client_reads: int
    """Bytes, from files."""
    peaks: list[int]
    """Resident bytes of the client, and then of each worker."""

    @property
    def through_client(self) -> int:
        return sum(stage.shared_bytes + stage.item_bytes + stage.result_bytes for stage in self.stages)

    @property
    def tasks(self) -> float:
        return sum(sum(stage.items) for stage in self.stages)

    @property
    def client(self) -> float:
        return self.after + sum(stage.before + stage.client for stage in self.stages)


def _timed(log: str, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
    (number, position, item), start = arguments[-1], time.thread_time()
    result = function(*arguments[:-1], item)
    with open(log, "a") as file:
        file.write(f"{number} {position} {time.thread_time() - start}\n")
    return result


def _nothing(item: int) -> Arrays:
    return {"sum": np.zeros(1)}


def _warm() -> None:
    """So that loading the kernels is not timed."""
    X, y, _ = simulate(2, 0)
    ECAPRegressor(random_state=0, blocks="always").fit(X, y)


def _peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


class _Numbered(Sequence):
    def __init__(self, number: int, items: Sequence) -> None:
        self._number, self._items = number, items

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, position: Any) -> Any:
        return self._number, position, self._items[position]


class _Recorder:
    def __init__(self, log: str, idle: float) -> None:
        self._idle = idle
        self.log, self.stages, self.mark = log, list[Stage](), time.process_time()

    def lap(self) -> float:
        start, self.mark = self.mark, time.process_time()
        return self.mark - start

    @contextmanager
    def stage(self, name: str, is_sum: bool, items: Sequence) -> Iterator[Sequence]:
        """A stage ends when its last result is in. The client's use of results counts until then."""
        self.stages.append(stage := Stage(name, self.lap(), is_sum, [0.0] * len(items)))
        start = time.perf_counter()
        yield _Numbered(len(self.stages) - 1, items)
        stage.client = max(self.lap() - self._idle * (time.perf_counter() - start), 0)

    @contextmanager
    def patches(self) -> Iterator[None]:
        run, total, send = remote.Remote.run, remote.Remote.total, remote.Remote._send
        planned, observe, sent = remote.planned, remote._TaskSize.observe, set[Any]()

        def recorded_run(own: Any, name: str, function: Any, shared: tuple, items: Sequence) -> Iterator[Any]:
            with self.stage(name, False, items) as numbered:
                finished = run(own, name, _timed, (self.log, function, *shared), numbered)
                for _ in range(len(items) - 1):
                    yield next(finished)
                last = list(finished)
            yield from last

        def recorded_total(own: Any, name: str, function: Any, shared: tuple, items: Sequence) -> np.ndarray:
            with self.stage(name, True, items) as numbered:
                found = total(own, name, _timed, (self.log, function, *shared), numbered)
            self.stages[-1].result_bytes += found.nbytes
            return found

        def recorded_planned(*arguments: Any) -> Any:
            self.stages[-1].tasks += 1
            self.stages[-1].item_bytes += sum(
                sys.getsizeof(one) for one in arguments if isinstance(one, SharedArgument)
            )
            return planned(*arguments)

        def recorded_send(own: Any, values: tuple) -> Any:
            futures = send(own, values)
            new = [one for one in own._sent.values() if one.future.key not in sent]
            self.stages[-1].shared_bytes += sum(one.size for one in new)
            sent.update(one.future.key for one in new)
            return futures

        def recorded_observe(own: Any, count: int, seconds: float, size: int) -> None:
            self.stages[-1].result_bytes += size
            observe(own, count, seconds, size)

        with (
            mock.patch.multiple(remote.Remote, run=recorded_run, total=recorded_total, _send=recorded_send),
            mock.patch.object(remote, "planned", recorded_planned),
            mock.patch.object(remote._TaskSize, "observe", recorded_observe),
        ):
            yield


def _overhead(client: Any, is_sum: bool) -> tuple[float, float]:
    """Of empty tasks of one item each, with as many at a time as a cluster would have."""
    runner, items = Runner(client), range(128)
    with (
        mock.patch.multiple(
            remote, _TASKS_PER_THREAD=remote.AT_ONCE, aligned_runs=lambda count, _: aligned_runs(count, count)
        ),
        mock.patch.object(remote._TaskSize, "take", lambda *_: 1),
    ):
        list(runner.map("Nothing", _nothing, [0]))
        start, busy = time.process_time(), sum(client.run(time.process_time).values())
        runner.total("Nothing", _nothing, items, ()) if is_sum else list(
            runner.map("Nothing", _nothing, items)
        )
    spent = time.process_time() - start
    return spent / len(items), (sum(client.run(time.process_time).values()) - busy) / len(items)


def _wait(seconds: float) -> Arrays:
    time.sleep(seconds)
    return {}


def _idle(client: Any) -> float:
    """The share of a core that the client takes while it only waits."""
    found = Runner(client).map("Waiting", _wait, [0.0, 4.0])
    next(found)
    start, clock = time.process_time(), time.perf_counter()
    list(found)
    return (time.process_time() - start) / (time.perf_counter() - clock)


def record(arguments: list[str], workers: int) -> Record:
    """Runs an ``ecap`` command in this process, which should be fresh. The cluster's start is untimed."""
    with local_client(workers) as client, tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        client.run(_warm)
        overheads = _overhead(client, False), _overhead(client, True)
        reads, recorder = psutil.Process().io_counters().read_chars, _Recorder(f"{folder}/log", _idle(client))
        start, quiet = time.perf_counter(), stack.enter_context(open(os.devnull, "w"))
        with recorder.patches(), redirect_stdout(quiet), redirect_stderr(quiet):
            main([*arguments, "--scheduler", client.scheduler.address], standalone_mode=False)
        after, wall = recorder.lap(), time.perf_counter() - start
        reads = psutil.Process().io_counters().read_chars - reads
        for number, position, seconds in map(str.split, Path(recorder.log).read_text().splitlines()):
            recorder.stages[int(number)].items[int(position)] = float(seconds)
        return Record(recorder.stages, after, wall, overheads, reads, [_peak(), *client.run(_peak).values()])


def replay(record: Record, workers: int) -> list[float]:
    """Each stage's seconds with what came before it, and last those after. The client has its own core."""
    sizes: dict[str, remote._TaskSize] = {}
    seconds = []
    for stage in record.stages:
        # Dask's workers fetch a shared argument from each other.
        spread = stage.shared_bytes / BANDWIDTH * (1 + math.log2(min(workers, max(len(stage.items), 1))))
        size = sizes.setdefault(stage.name, remote._TaskSize())
        own = _sum(stage, record, workers) if stage.is_sum else _map(stage, record, workers, size)
        seconds.append(stage.before + spread + own)
    return [*seconds, record.after]


def _own_work(stage: Stage, record: Record) -> float:
    """What the client does in a stage however many tasks it has."""
    moved = (stage.item_bytes + stage.result_bytes) / BANDWIDTH
    return max(stage.client - stage.tasks * record.overheads[stage.is_sum][0], 0) + moved


def _map(stage: Stage, record: Record, workers: int, size: remote._TaskSize) -> float:
    """As ``Remote.run`` feeds them. The client does one thing at a time: half before a task, half after."""
    count, (to_client, to_worker) = len(stage.items), record.overheads[False]
    each, now, sent = _own_work(stage, record) / max(count, 1), 0.0, 0
    free, running = [0.0] * workers, list[tuple[float, int, int, int]]()
    slots = [*range(workers)] * remote._TASKS_PER_THREAD
    while running or sent < count:
        while slots and sent < count:
            worker, taken = slots.pop(0), size.take(count - sent, workers)
            now += (to_client + each * taken) / 2
            free[worker] = (
                max(free[worker], now + LATENCY) + to_worker + sum(stage.items[sent : sent + taken])
            )
            heapq.heappush(running, (free[worker] + LATENCY, worker, sent, taken))
            sent += taken
        end, worker, first, taken = heapq.heappop(running)
        now = max(now, end) + (to_client + each * taken) / 2
        size.observe(
            taken, float(np.median(stage.items[first : first + taken])), stage.result_bytes * taken // count
        )
        slots.append(worker)
    return now


def _sum(stage: Stage, record: Record, workers: int) -> float:
    """As ``Remote.total``."""
    (to_client, to_worker), free = record.overheads[True], [0.0] * workers
    runs = aligned_runs(len(stage.items), workers)
    start = _own_work(stage, record) + len(runs) * to_client + LATENCY  # all go in one message
    for number, run in enumerate(runs):
        own = number % workers
        free[own] = max(free[own], start) + to_worker + sum(stage.items[run.start : run.stop])
    levels = math.ceil(math.log(len(runs), FAN_IN) - 1e-9)
    gathering = (
        (min(FAN_IN, workers) - 1) * stage.result_bytes / BANDWIDTH + to_client + to_worker + 2 * LATENCY
    )
    return max(free) + levels * gathering + LATENCY
