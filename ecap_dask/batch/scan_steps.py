"""The jobs of a scan's batch. Part i of N fits every N-th batch of traits, which evens out their work."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from ecap_dask.batch.plan import Plan, load_study
from ecap_dask.batch.steps import merging, opened, prepared_once
from ecap_dask.execution.runner import Runner
from ecap_dask.runs.checkpoints import Checkpoints
from ecap_dask.runs.workspace import Workspace
from ecap_dask.scans.fits import Scanned
from ecap_dask.scans.result import Scan
from ecap_dask.scans.run import fit_traits, run_scan, with_shared_prior
from ecap_dask.scans.shared_prior import surveyed
from ecap_dask.settings import Settings

OpenRunner = Callable[[int, Checkpoints], AbstractContextManager[Runner]]
"""Starts the workers for so many traits."""


def run_scan_part(out: Path, part: int | None, open_runner: OpenRunner) -> None:
    """Fit one part's traits. With None, only convert X, check the data and learn the prior."""
    with opened(out) as (plan, workspace):
        if part is not None:
            plan.chains(part)  # refuses a number that is no part's
        study, settings = _prepare(plan, workspace, open_runner)
        if part is not None:
            batches = study.batches[part :: plan.parts]
            with open_runner(sum(map(len, batches)), workspace.checkpoints) as runner:
                for _ in fit_traits(study, batches, with_shared_prior(study, settings, runner)[0], runner):
                    pass
            plan.mark_finished(part)


def merge_scan(out: Path, partial: bool, open_runner: OpenRunner) -> Scan:
    """Write the scan. The traits of parts that have not finished get the status "not run"."""
    with merging(out, partial) as (plan, workspace):
        study, settings = _prepare(plan, workspace, open_runner)
        missing = set(plan.missing_parts())
        batches = [batch for i, batch in enumerate(study.batches) if i % plan.parts not in missing]
        with open_runner(sum(map(len, batches)) if study.annotations else 0, workspace.checkpoints) as runner:
            return run_scan(study, settings, runner, out, batches)


def _prepare(plan: Plan, workspace: Workspace, open_runner: OpenRunner) -> tuple[Scanned, Settings]:
    with prepared_once(plan, workspace) as first:
        study = load_study(workspace, plan)
        settings = study.claim(workspace, plan.settings)
        if first and (traits := sum(map(len, surveyed(study.batches)))):
            with open_runner(traits, workspace.checkpoints) as runner:
                with_shared_prior(study, settings, runner)  # the other jobs find its checkpoints
        return study, settings
