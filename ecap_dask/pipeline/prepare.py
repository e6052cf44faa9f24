"""The stages before the chains. They settle the working set and the prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.inference.local_search import LEADERS
from ecap_dask.model.subsets import EMPTY_MODEL
from ecap_dask.pipeline.background.choice import Backgrounds
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.features import Fillings, normalised
from ecap_dask.pipeline.out_of_core.pool import LEAST_CAPACITY, Pool, Whole, first_pool
from ecap_dask.pipeline.out_of_core.rounds import Searched, run_rounds
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.problem import (
    CACHE_FRACTION,
    WORKING_SET_FRACTION,
    PriorWeights,
    Problem,
    SampleProblem,
    capacity,
)
from ecap_dask.pipeline.stages.error_model import ErrorModel
from ecap_dask.pipeline.stages.eta import Adaptation, adapt, plan_adaptation
from ecap_dask.pipeline.stages.lambda_curve import normalise_over_lambda, plug_in_lambda
from ecap_dask.pipeline.stages.review import transformed
from ecap_dask.pipeline.stages.search import (
    Pilots,
    Target,
    run_pilots,
    search_near,
    set_up,
)
from ecap_dask.pipeline.stages.statistics import Statistics, column_statistics
from ecap_dask.posterior.records import Record
from ecap_dask.results.fields import LambdaCurve
from ecap_dask.settings import Settings

_MOST_SEARCHES = 3  # by pilot chains, each after the errors were learnt beside the last one's features


@dataclass(frozen=True)
class Settled:
    """All that the chains share, whether it came from samples or from statistics."""

    settings: Settings
    adaptation: Adaptation
    target: Target
    pool: Pool | Whole
    curve: LambdaCurve | None  # of a λ that is plugged in
    pilots: Pilots
    scored: int


@dataclass(frozen=True)
class Prepared(Settled):
    errors: ErrorModel

    @property
    def statistics(self) -> Statistics:
        """Of the response that is searched, which may be a working one."""
        return self.errors.statistics

    @property
    def background(self) -> Background:
        return self.errors.background


def prepare(dataset: Dataset, settings: Settings, runner: Runner) -> Prepared:
    settings = settings.seeded()
    (statistics,) = first_pass([dataset], settings, runner)
    return prepare_from(Fillings().of(statistics, settings, runner), settings, runner)


@one_blas_thread()
def first_pass(datasets: Sequence[Dataset], settings: Settings, runner: Runner) -> list[Statistics]:
    """The work that responses on one matrix can share."""
    datasets = [transformed(dataset, settings.transform) for dataset in normalised(datasets, settings)]
    out_of_core = [_exceeds_memory(dataset, settings) for dataset in datasets]
    runs = groupby(datasets, lambda dataset: dataset.matrix)
    return [each for _, run in runs for each in column_statistics([*run], settings, runner, any(out_of_core))]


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
    statistics: Statistics, settings: Settings, runner: Runner, backgrounds: Backgrounds | None = None
) -> Prepared:
    statistics, background = (backgrounds or Backgrounds()).of(statistics, settings, runner)
    errors = ErrorModel.before_search(statistics, background, settings, runner)
    for left in reversed(range(_MOST_SEARCHES)):
        searched = _working_set(errors.statistics, errors.background, settings, runner)
        settled = settle(searched, settings, partial(plan_adaptation, statistics=errors.statistics), runner)
        before, errors = (
            errors,
            errors.after_search(settled.pilots.record.models[:LEADERS], settings, runner) if left else errors,
        )
        if errors.statistics is before.statistics:
            break
        settled.target.problem.release()
    return Prepared(**vars(settled), errors=errors)


def prior_seed(settings: Settings) -> int:
    """Of the stages that settle the prior. With one of their own, every run explores the same posterior."""
    assert settings.seed is not None
    return 0 if resolve(settings).lambda_sampler == "posterior" else settings.seed


def in_memory(problem: Problem, background: Background, settings: Settings, runner: Runner) -> Searched:
    empty = Record(EMPTY_MODEL, np.zeros(1), np.zeros(1, np.uint8))
    return Searched(Whole(), set_up(problem, background, settings, prior_seed(settings), runner), empty, 0)


def settle(
    searched: Searched, settings: Settings, plan: Callable[..., Adaptation], runner: Runner
) -> Settled:
    """λ where it is plugged in, the pilot chains, and η."""
    assert settings.seed is not None
    (pool, target, record, scored), preset = searched, resolve(settings)
    averages_lambda = preset.lambda_sampler == "posterior"
    curve = None
    if settings.lam is None and not averages_lambda:
        target, curve, sampled = plug_in_lambda(target, runner)
        scored += sampled
    elif settings.lam is None and preset.eta == "paper":
        target = normalise_over_lambda(target, runner)
    pilots = Pilots(record, [], False, 0)
    if averages_lambda:
        target, pilots = run_pilots(target, record.models, runner)
    adaptation, adapted = adapt(plan(target, settings=settings), target, pilots.record, runner)
    if adapted is not target and pilots.suffice:  # they are the whole search, so their record must be exact
        near = search_near(adapted, pilots.record.models[:LEADERS], runner, pilots.record)
        adaptation, revised = adapt(adaptation, adapted, near.record, runner)
        # The prior may favour models that the pilots had no reason to look for.
        suffice = revised is adapted and near.record.head(1).holds(pilots.record.models[0])
        pilots, adapted = pilots._replace(record=near.record, suffice=suffice), revised
    target = replace(adapted, seed=settings.seed)
    return Settled(settings, adaptation, target, pool, curve, pilots, scored + pilots.scored)


def problem_of(
    statistics: Statistics,
    background: Background,
    members: np.ndarray,
    p: int,
    cache_bytes: int,
    prior_weights: PriorWeights | None = None,
) -> SampleProblem:
    """With all of these columns in the working set. The prior counts ``p``."""
    return SampleProblem(
        matrix=statistics.dataset.matrix,
        rows=statistics.dataset.rows,
        family=statistics.family,
        response=statistics.response,
        contrasts=background.contrasts,
        members=members,
        n_candidates=len(members),
        p=p,
        representatives=members,
        cache_bytes=cache_bytes,
        prior_weights=prior_weights,
    )


def _working_set(
    statistics: Statistics, background: Background, settings: Settings, runner: Runner
) -> Searched:
    dataset, candidates = statistics.dataset, statistics.candidates
    counted = statistics.usable if resolve(settings).counts_screened else candidates
    problem = problem_of(
        statistics,
        background,
        candidates,
        p=len(counted),
        cache_bytes=int(settings.memory_bytes * CACHE_FRACTION / (1 if runner.client else runner.threads)),
        prior_weights=PriorWeights.of(dataset.prior_weights, counted),
    )
    room = capacity(len(dataset.rows), settings.memory_bytes)
    if len(candidates) > room:
        pool = first_pool(statistics, problem, room, runner)
        return run_rounds(pool, background, settings, prior_seed(settings), runner)
    return in_memory(problem, background, settings, runner)
