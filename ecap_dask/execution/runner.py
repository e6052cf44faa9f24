"""The pipeline's one way to run tasks: in order, checkpointed, on whichever scheduler there is."""

from __future__ import annotations

import logging
import shutil
import tempfile
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecap_dask._version import MODEL_VERSION
from ecap_dask.execution.local import run_on_threads
from ecap_dask.execution.scratch import Scratch
from ecap_dask.execution.tasks import (
    FAN_IN,
    Arrays,
    Finished,
    aligned_runs,
    call,
    one_blas_thread,
    pairwise_sum,
)
from ecap_dask.execution.team import Team
from ecap_dask.runs.checkpoints import Checkpoints, StageLog
from ecap_dask.runs.digest import digest
from ecap_dask.runs.machine import available_memory

if TYPE_CHECKING:
    import numpy as np
    from distributed import Client

    from ecap_dask.data.matrix import Matrix

Progress = Callable[[str, int, int], None]

logger = logging.getLogger("ecap_dask")


class Runner:
    """Runs pure functions on a Dask client, or without one on local threads.

    ``progress`` is called with the stage, the items done and their total. ``watch`` is called with the
    number of unfinished items whenever a client is waited for, so that its cluster can adapt. The
    part of a job array shares its stages with the rest of its ``team``.
    """

    def __init__(
        self,
        client: Client | None = None,
        *,
        threads: int = 1,
        checkpoints: Checkpoints | None = None,
        progress: Progress | None = None,
        watch: Callable[[int], None] | None = None,
        team: Team | None = None,
    ) -> None:
        self.client = client
        self.threads = threads
        self.checkpoints = checkpoints
        self.progress = progress
        self.team = team
        self.computed: Counter[str] = Counter()
        """For each stage, how many items were computed because they had no checkpoint."""
        self._begun: set[str] = set()
        self._scratch: list[Path] = []
        self._remote = None
        if client is not None:
            from ecap_dask.execution.remote import Remote

            self._remote = Remote(client, watch)

    @contextmanager
    def alone(self) -> Iterator[None]:
        """For a part's own work, which the rest of its team does not wait for."""
        team, self.team = self.team, None
        try:
            yield
        finally:
            self.team = team

    def available_memory(self) -> int:
        """To this process and to every worker that has a limit."""
        workers = self.client.scheduler_info(-1)["workers"].values() if self.client else ()
        return min([available_memory(), *filter(None, (worker["memory_limit"] for worker in workers))])

    def check_workers(self, matrix: Matrix) -> None:
        """Refuse workers that cannot read the matrix or have another version of the package."""
        if self._remote:
            self._remote.check(matrix)

    def map(
        self,
        stage: str,
        function: Callable[..., Arrays],
        items: Sequence,
        *,
        shared: tuple = (),
        cheap: bool = False,
        is_whole: Callable[[Arrays], bool] | None = None,
    ) -> Iterator[Arrays]:
        """Yield ``function(*shared, item)`` for each item in order, holding few results at once.

        Unless they are ``cheap``, results are checkpointed as they arrive, under a digest of the
        arguments, and whatever has a checkpoint is not computed again. A task that writes files of its
        own counts as done only while ``is_whole`` says so.
        """
        with ExitStack() as stack:
            stack.enter_context(one_blas_thread())
            log, keys, found = None, [], set()
            todo: Sequence[int] = range(len(items))
            if self.checkpoints is not None and not cheap:
                log = self.checkpoints.stage(stage, digest(MODEL_VERSION, stage, function, shared))
                stack.callback(log.close)
                keys = [digest(item) for item in items]
                found = self._finished(stage, log, keys, function, shared, items, is_whole)
                todo = [position for position in todo if keys[position] not in found]
                self.computed[stage] += len(todo)
            done = len(items) - len(todo)
            # A stage that runs again may find this run's own results.
            if done and stage not in self._begun and not self.team:
                logger.info("%s: %d of %d taken from checkpoints.", stage, done, len(items))
            self._begun.add(stage)
            self._report(stage, done, len(items))

            finished = self._run(stage, function, shared, [items[position] for position in todo])
            stack.enter_context(closing(finished))
            early: dict[int, Arrays] = {}
            for position, item in enumerate(items):
                if log and keys[position] in found:
                    loaded = log.load(keys[position], *filter(None, [is_whole]))
                    yield call(function, shared, item) if loaded is None else loaded
                    continue
                while position not in early:
                    number, result = next(finished)
                    early[todo[number]] = result
                    if log:
                        log.save(keys[todo[number]], result)
                    done += 1
                    self._report(stage, done, len(items))
                yield early.pop(position)

    def _finished(
        self,
        stage: str,
        log: StageLog,
        keys: list[bytes],
        function: Callable[..., Arrays],
        shared: tuple,
        items: Sequence,
        is_whole: Callable[[Arrays], bool] | None,
    ) -> set[bytes]:
        """The keys that have a result. In a team that is all of them."""

        def is_done(key: bytes) -> bool:
            return is_whole is None or log.load(key, is_whole) is not None

        def work(positions: list[int]) -> Iterator[tuple[int, Arrays]]:
            with closing(self._run(stage, function, shared, [items[i] for i in positions])) as finished:
                yield from ((positions[number], result) for number, result in finished)

        if self.team and len(items) > 1:  # a single task is as quickly done as waited for
            self._report(stage, 0, len(items))
            self.computed[stage] += self.team.complete(log, keys, work, is_done)
        return set(filter(is_done, log.find(keys)))

    def one(
        self, stage: str, function: Callable[..., Arrays], *arguments: Any, cheap: bool = False
    ) -> Arrays:
        """A single task, so that what it needs stays on the workers. All but its last argument are shared."""
        (arrays,) = self.map(stage, function, [arguments[-1]], shared=arguments[:-1], cheap=cheap)
        return arrays

    def total(
        self, stage: str, function: Callable[..., Arrays], items: Sequence, shared: tuple
    ) -> np.ndarray:
        """The sum of the items' arrays named ``sum``. The parts are as large, so they stay on the workers."""
        with ExitStack() as stack:
            log, key = None, digest(list(items))
            if self.checkpoints is not None:
                log = self.checkpoints.stage(stage, digest(MODEL_VERSION, stage, function, shared))
                stack.callback(log.close)
                if log.find([key]) and (loaded := log.load(key)):
                    return loaded["sum"]
            if self.team and len(items) > 1:
                total = self._total_in_team(self.team, stage, function, items, shared)
            elif self._remote and len(items) > 1:
                self.computed[stage] += len(items)
                self._report(stage, 0, len(items))
                total = self._remote.total(stage, function, shared, items)
                self._report(stage, len(items), len(items))
            else:
                total = self._sum(stage, function, items, shared)
            if log:
                log.save(key, {"sum": total})
            return total

    def _sum(self, stage: str, function: Callable[..., Arrays], items: Sequence, shared: tuple) -> np.ndarray:
        self.computed[stage] += len(items)
        return pairwise_sum(
            part.pop("sum") for part in self.map(stage, function, items, shared=shared, cheap=True)
        )

    def _total_in_team(
        self, team: Team, stage: str, function: Callable[..., Arrays], items: Sequence, shared: tuple
    ) -> np.ndarray:
        """Sums of runs of items, then of runs of those, so that no part reads more than a few."""

        def of_run(run: range, log: StageLog | None = None) -> np.ndarray:
            loaded = log and log.load(digest(run))
            return loaded["sum"] if loaded else self._sum(stage, function, [items[i] for i in run], shared)

        def work(
            groups: list[list[range]], below: StageLog | None, positions: list[int]
        ) -> Iterator[tuple[int, Arrays]]:
            return ((i, {"sum": pairwise_sum(of_run(run, below) for run in groups[i])}) for i in positions)

        name, log = digest(MODEL_VERSION, function, shared, list(items)), None
        groups = [[run] for run in aligned_runs(len(items), team.parts)]
        while len(groups) > 1:
            runs = [range(group[0].start, group[-1].stop) for group in groups]
            below, log = log, team.common.stage(stage, digest(name, runs))
            with closing(log):
                team.complete(log, [*map(digest, runs)], partial(work, groups, below), lambda key: True)
            groups = [runs[start : start + FAN_IN] for start in range(0, len(runs), FAN_IN)]
        return pairwise_sum(of_run(run, log) for run in groups[0])

    def scratch(self, *key: Any) -> Scratch:
        """Among the checkpoints, which all workers can reach; without those, only for local threads."""
        if self.checkpoints is not None:
            self._scratch.append(
                folder := self.checkpoints.folder / f"scratch-{digest(MODEL_VERSION, key).hex()}"
            )
        elif self._remote:
            return Scratch()
        else:
            self._scratch.append(folder := Path(tempfile.gettempdir(), f"ecap-{uuid.uuid4().hex}"))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with suppress(OSError):
            folder.mkdir(0o777 if self.checkpoints else 0o700, parents=True)
        return Scratch(folder)

    def drop_scratch(self) -> None:
        while self._scratch:
            shutil.rmtree(self._scratch.pop(), ignore_errors=True)

    def _run(self, stage: str, function: Callable[..., Arrays], shared: tuple, items: Sequence) -> Finished:
        if self._remote:
            return self._remote.run(stage, function, shared, items)
        return run_on_threads(function, shared, items, min(self.threads, len(items)))

    def _report(self, stage: str, done: int, total: int) -> None:
        if self.progress is not None and total:
            self.progress(stage, done, total)
