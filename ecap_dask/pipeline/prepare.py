"""The stages before the chains. They settle the working set and the prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.inference.local_search import LEADERS
from ecap_dask.model.subsets import EMPTY_MODEL
from ecap_dask.pipeline.out_of_core.pool import LEAST_CAPACITY, Pool, Whole, first_pool
from ecap_dask.pipeline.out_of_core.rounds import Searched, run_rounds
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.problem import CACHE_FRACTION, WORKING_SET_FRACTION, Problem, capacity
from ecap_dask.pipeline.stages.background import Background, find_background
from ecap_dask.pipeline.stages.eta import Adaptation, adapt, plan_adaptation
from ecap_dask.pipeline.stages.lambda_curve import normalise_over_lambda, plug_in_lambda
from ecap_dask.pipeline.stages.review import transformed
from ecap_dask.pipeline.stages.search import (
    Target,
    run_pilots,
    set_up,
)
from ecap_dask.pipeline.stages.statistics import Statistics, column_statistics
from ecap_dask.posterior.records import Record
from ecap_dask.results.fields import LambdaCurve
from ecap_dask.settings import Settings


@dataclass(frozen=True)
class Prepared:
    """All that the chains share. It does not depend on their number."""

    statistics: Statistics
    settings: Settings
    background: Background
    adaptation: Adaptation
    target: Target
    pool: Pool | Whole
    curve: LambdaCurve | None  # of a λ that is plugged in
    known: np.ndarray  # good models from the stages so far
    scored: int


def prepare(dataset: Dataset, settings: Settings, runner: Runner) -> Prepared:
    settings = settings.seeded()
    (statistics,) = first_pass([dataset], settings, runner)
    return prepare_from(statistics, settings, runner)


@one_blas_thread()
def first_pass(datasets: Sequence[Dataset], settings: Settings, runner: Runner) -> list[Statistics]:
    """The work that responses on one matrix can share."""
    datasets = [transformed(dataset, settings.transform) for dataset in datasets]
    out_of_core = [_exceeds_memory(dataset, settings) for dataset in datasets]
    return column_statistics(datasets, settings, runner, keys=any(out_of_core))


def _exceeds_memory(dataset: Dataset, settings: Settings) -> bool:
    n, p = len(dataset.rows), dataset.matrix.shape[1]
    least = min(max(LEAST_CAPACITY, 2 * (settings.max_size or 0)), settings.screen or p, p)
    if capacity(n, settings.memory_bytes) < least:
        needed = 8 * (n + 8) * least / WORKING_SET_FRACTION
        raise EcapError(
            f"A memory budget of {settings.memory_bytes:,} bytes cannot hold {least} columns of "
            f"{n:,} samples. Raise memory to at least {np.ceil(needed / 1e6):.0f}MB."
        )
    return capacity(n, settings.memory_bytes) < p


@one_blas_thread()
def prepare_from(
    statistics: Statistics, settings: Settings, runner: Runner, background: Background | None = None
) -> Prepared:
    """``background`` may come from another response with the same samples."""
    assert settings.seed is not None
    preset, background = resolve(settings), background or find_background(statistics, settings, runner)
    averages_lambda = preset.lambda_sampler == "posterior"
    # These stages settle the prior. With a seed of their own, every run explores the same posterior.
    seed = 0 if averages_lambda else settings.seed
    pool, target, record, scored = _working_set(statistics, background, settings, seed, runner)
    curve = None
    if settings.lam is None and not averages_lambda:
        target, curve, sampled = plug_in_lambda(target, runner)
        scored += sampled
    elif settings.lam is None and preset.eta == "paper":
        target = normalise_over_lambda(target, runner)
    if averages_lambda:
        target, record, pilots = run_pilots(target, record.models, runner)
        scored += pilots
    adaptation, target = adapt(
        plan_adaptation(target, statistics, settings), target, record, statistics, runner
    )
    target, known = replace(target, seed=settings.seed), record.models[:LEADERS]
    return Prepared(statistics, settings, background, adaptation, target, pool, curve, known, scored)


def _working_set(
    statistics: Statistics, background: Background, settings: Settings, seed: int, runner: Runner
) -> Searched:
    dataset, candidates = statistics.dataset, statistics.candidates
    problem = Problem(
        matrix=dataset.matrix,
        rows=dataset.rows,
        response=statistics.response,
        contrasts=background.contrasts,
        members=candidates,
        n_candidates=len(candidates),
        p=len(statistics.usable if resolve(settings).counts_screened else candidates),
        representatives=candidates,
        out_of_core=False,
        cache_bytes=int(settings.memory_bytes * CACHE_FRACTION / (1 if runner.client else runner.threads)),
    )
    room = capacity(len(dataset.rows), settings.memory_bytes)
    if len(candidates) > room:
        return run_rounds(first_pool(statistics, problem, room, runner), background, settings, seed, runner)
    empty = Record(EMPTY_MODEL, np.zeros(1), np.zeros(1, np.uint8))
    return Searched(Whole(), set_up(problem, background, settings, seed, runner), empty, 0)
