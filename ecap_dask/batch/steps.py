"""The jobs of a batch. Each runs the ordinary pipeline, and finds the others' work in the checkpoints."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecap_dask.batch.plan import Plan, load, spans
from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError, Failures
from ecap_dask.execution.runner import Progress, Runner
from ecap_dask.pipeline.blocks.fit import fit_blocks
from ecap_dask.pipeline.blocks.sweeps import Genome
from ecap_dask.pipeline.fit import prepare_either
from ecap_dask.pipeline.infer import run_chains
from ecap_dask.pipeline.responses import fit_each, prepare_each
from ecap_dask.results.result import Result
from ecap_dask.runs.locks import lock
from ecap_dask.runs.workspace import Workspace
from ecap_dask.settings import Settings

logger = logging.getLogger("ecap_dask")


def run_part(out: Path, part: int | None, threads: int, progress: Progress | None = None) -> None:
    """Run one part's chains. With None, run only the stages that all parts share.

    A response that fails does not fail the job, or the queue would drop the jobs that wait for it. The merge
    names it.
    """
    failures = Failures()
    with opened(out) as (plan, workspace):
        runner = Runner(threads=threads, checkpoints=workspace.checkpoints, progress=progress)
        chains = range(0) if part is None else plan.chains(part)
        datasets, settings = _prepare(plan, workspace, runner, failures)
        if part is not None:
            for prepared in prepare_each(datasets, settings, runner, failures, prepare_either):
                for _ in (
                    fit_blocks(prepared, runner)
                    if isinstance(prepared, Genome)
                    else run_chains(prepared, chains, runner)
                ):
                    pass
            _raise_if_all_failed(datasets, failures)
            plan.mark_finished(part)
    for response, reason in failures.reasons.items():
        logger.warning("%s failed: %s", response, reason)


@contextmanager
def merged(
    out: Path, partial: bool, threads: int, failures: Failures, progress: Progress | None = None
) -> Iterator[tuple[list[Dataset], Iterator[Result]]]:
    """The datasets and their results. Write them inside the block, which keeps other merges waiting."""
    with merging(out, partial) as (plan, workspace):
        runner = Runner(threads=threads, checkpoints=workspace.checkpoints, progress=progress)
        chains = plan.finished_chains()
        datasets, settings = _prepare(plan, workspace, runner, failures)
        yield datasets, fit_each(datasets, settings, runner, failures, chains=chains)
        if repeated := runner.computed["Chains"]:
            logger.info("%d chain(s) had no usable checkpoint, and were run here.", repeated)


@contextmanager
def opened(out: Path) -> Iterator[tuple[Plan, Workspace]]:
    kind = Plan.read(out).kind  # refuses a folder that holds no batch before touching it
    with Workspace(out, kind, shared=True) as workspace:
        yield Plan.read(out), workspace


@contextmanager
def merging(out: Path, partial: bool) -> Iterator[tuple[Plan, Workspace]]:
    """Keeps other merges waiting. Refuses if parts are missing, unless ``partial`` and some are there."""
    with (
        opened(out) as (plan, workspace),
        lock(workspace.work / "merge.lock", f"the result in {out}", wait=True),
    ):
        some = plan.finished_chains()
        if (missing := plan.missing_parts()) and not (partial and some):
            raise EcapError(
                f"{len(missing)} of the {plan.parts} parts in {out} have not finished: {spans(missing)}. "
                "Run each with `ecap batch run --part`"
                + (", or add --partial to merge the others." if some else ".")
            )
        yield plan, workspace


@contextmanager
def prepared_once(plan: Plan, workspace: Workspace) -> Iterator[bool]:
    """True for the first job to get here, which must run the shared stages. Any others wait for it."""
    if not plan.is_prepared():
        with lock(workspace.work / "prepare.lock", f"the preparation of {plan.out}", wait=True):
            if not plan.is_prepared():
                yield True
                plan.mark_prepared()
                return
    yield False


def _prepare(
    plan: Plan, workspace: Workspace, runner: Runner, failures: Failures
) -> tuple[list[Dataset], Settings]:
    with prepared_once(plan, workspace) as first:
        datasets = load(workspace, plan.data, plan.settings, failures)
        settings = workspace.claim(datasets, plan.settings)
        if first:
            for _ in prepare_each(datasets, settings, runner, failures, prepare_either):
                pass
            _raise_if_all_failed(datasets, failures)
    return datasets, settings


def _raise_if_all_failed(datasets: list[Dataset], failures: Failures) -> None:
    if all(dataset.response in failures.errors for dataset in datasets):
        failures.raise_if_any()
