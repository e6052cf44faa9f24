"""The three steps of any batch: prepare, run a part, and merge."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecap_dask.batch.jobs import JOBS, Job
from ecap_dask.batch.plan import Plan, spans
from ecap_dask.errors import EcapError
from ecap_dask.execution.team import Team
from ecap_dask.runs.checkpoints import Checkpoints
from ecap_dask.runs.locks import lock
from ecap_dask.runs.workspace import Workspace

if TYPE_CHECKING:
    from ecap_dask.execution.runner import Runner

Start = Callable[[int, Checkpoints], AbstractContextManager["Runner"]]
"""Starts the workers, given the number of small fits that they will get."""


def units_of(plan: Plan, part: int) -> range:
    """With more parts than units, some only help with the shared stages."""
    if not 0 <= part < plan.parts:
        raise EcapError(f"--part must be from 0 to {plan.parts - 1}; got {part}.")
    units = JOBS[plan.kind].units(plan)
    return range(part * units // plan.parts, (part + 1) * units // plan.parts)


def finished_units(plan: Plan) -> list[int]:
    units = JOBS[plan.kind].units(plan)
    return sorted({unit for span in plan.finished() for unit in span if unit < units})


def missing_parts(plan: Plan) -> list[int]:
    finished = set(finished_units(plan))
    return [part for part in range(plan.parts) if not finished.issuperset(units_of(plan, part))]


def run_part(out: Path, part: int | None, start: Start) -> None:
    """With None, only convert X if need be, and check the data."""
    with _opened(out) as job:
        plan, units = job.plan, None if part is None else units_of(job.plan, part)
        _load(job)

        @contextmanager
        def in_team(fits: int) -> Iterator[Runner]:
            with start(fits, job.workspace.checkpoints) as runner:
                runner.team = Team(part or 0, plan.parts, Checkpoints(_common(job)))
                yield runner

        if units is not None:
            job.run(units, in_team)
            plan.mark_finished(units)


@contextmanager
def merged(out: Path, partial: bool, start: Start) -> Iterator[Any]:
    """The job's outcome. Write it inside the block, which keeps other merges waiting."""
    with _opened(out) as job, lock(job.workspace.work / "merge.lock", f"the result in {out}", wait=True):
        some = finished_units(job.plan)
        if (missing := missing_parts(job.plan)) and not (partial and some):
            raise EcapError(
                f"{len(missing)} of the {job.plan.parts} parts in {out} have not finished: {spans(missing)}. "
                "Run each with `ecap batch run --part`"
                + (", or add --partial to merge the others." if some else ".")
            )
        _load(job)
        with job.merge(some, lambda fits: start(fits, job.workspace.checkpoints)) as outcome:
            yield outcome
        if not missing:
            shutil.rmtree(_common(job), ignore_errors=True)


def _common(job: Job) -> Path:
    return job.workspace.checkpoints.folder / "team"


@contextmanager
def _opened(out: Path) -> Iterator[Job]:
    kind = JOBS[Plan.read(out).kind]  # refuses a folder that holds no batch before touching it
    with Workspace(out, kind.folder, shared=True) as workspace:
        yield kind(Plan.read(out), workspace)


def _load(job: Job) -> None:
    """The first job to get here may have X to convert, so any others wait for it."""
    if not job.plan.is_prepared():
        with lock(job.workspace.work / "prepare.lock", f"the preparation of {job.plan.out}", wait=True):
            if not job.plan.is_prepared():
                job.load()
                return job.plan.mark_prepared()
    job.load()
