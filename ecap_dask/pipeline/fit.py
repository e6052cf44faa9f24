"""A fit, stage by stage.

    column statistics → kinship → working set → lasso → pilot chains → normaliser of the prior     (prepare)
    → chains → merge → local search → Markov chains → summary → the background's effects           (finish)

Every task is a pure function of its arguments and a seed spawned from the run's, so threads, a cluster
and a job array give one result.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.inference.local_search import LEADERS
from ecap_dask.model.subsets import EMPTY_MODEL, model_sizes, stack_models
from ecap_dask.pipeline.out_of_core.pool import LEAST_CAPACITY, Pool, Whole, first_pool
from ecap_dask.pipeline.out_of_core.rounds import Searched, confirm, run_rounds
from ecap_dask.pipeline.presets import resolve, resolved
from ecap_dask.pipeline.problem import CACHE_FRACTION, WORKING_SET_FRACTION, Problem, capacity
from ecap_dask.pipeline.seeds import CHAINS
from ecap_dask.pipeline.stages.background import Background, find_background, with_background
from ecap_dask.pipeline.stages.cautions import cautions
from ecap_dask.pipeline.stages.draws import sample_posterior
from ecap_dask.pipeline.stages.eta import Adaptation, adapt, plan_adaptation
from ecap_dask.pipeline.stages.lambda_curve import normalise_over_lambda, plug_in_lambda
from ecap_dask.pipeline.stages.review import reviewed, transformed
from ecap_dask.pipeline.stages.search import (
    Found,
    Target,
    chains,
    exact_scores,
    run_pilots,
    search_near,
    set_up,
)
from ecap_dask.pipeline.stages.statistics import Statistics, column_statistics
from ecap_dask.pipeline.stages.summary import summarise
from ecap_dask.pipeline.stages.tables import hyperparameter_fields, posterior_fields, versions
from ecap_dask.posterior.records import Record, merge
from ecap_dask.posterior.weighted import TEAMS, Posterior
from ecap_dask.results.fields import Diagnostics, LambdaCurve
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings

_CHAIN_LEADERS = 16  # of each chain's models, the best under the exact score counts as its best
_NEAR = 3.0  # log units under the best model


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


def fit(dataset: Dataset, settings: Settings, runner: Runner) -> Result:
    """The posterior for one response. responses.py runs the same steps for several."""
    return finish(prepare(dataset, settings, runner), range(settings.n_chains), runner)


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
        record, pilots, estimates = run_pilots(target, record.models, runner)
        target, scored = replace(target, estimates=estimates), scored + pilots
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


def run_chains(prepared: Prepared, numbers: Sequence[int], runner: Runner) -> Iterator[Found]:
    keys = [(prepared.target.estimates.lam, (CHAINS, number)) for number in numbers]
    return chains(prepared.target, "Chains", keys, runner)


@one_blas_thread()
def finish(prepared: Prepared, numbers: Sequence[int], runner: Runner) -> Result:
    """Run these chains, or take them from checkpoints, and sum up."""
    settings, statistics, dataset = prepared.settings, prepared.statistics, prepared.statistics.dataset
    search, chain_best = _search(prepared, numbers, runner)
    pool, target, record, scored = confirm(search, runner)
    if resolve(settings).markov_chains:
        posterior = sample_posterior(target, record, len(numbers), runner)
    else:
        posterior = Posterior.of(record)
    summary, averages = summarise(target, settings, posterior, runner)
    problem, prior = target.problem, target.prior
    problem.release()
    predictors = with_background(averages, prepared.background, statistics, runner)

    (models, weights), best = posterior.weighted(), posterior.record.scores[0]
    has_halves = posterior.steps > 0 or len({team_of(number) % 2 for number in numbers}) == 2
    diagnostics = Diagnostics(
        n_chains=len(numbers),
        chains_finding_best=int((chain_best > best - 1e-6).sum()),
        half_difference=float(np.ptp(summary.half_pips, axis=0).max())
        if has_halves and len(numbers) > 1
        else None,
        models_scored=scored,
        models_kept=len(posterior.record.scores),
        max_size=prior.max_size,
        probability_at_max_size=float(weights[model_sizes(models) == prior.max_size].sum()),
        working_set=len(problem.members),
        passes=pool.passes,
        out_of_core=isinstance(pool, Pool),
        partial=len(numbers) < settings.n_chains,
        monte_carlo_error=float(summary.errors.max()),
        outside_record=posterior.outside,
        markov_steps=posterior.steps,
    )
    lone_best = (chain_best > best - _NEAR).sum() < 2 and posterior.outside < 0.9
    noise = np.nan if settings.is_binary else float(averages["average"].variances[2])
    result = Result(
        **posterior_fields(
            statistics, problem.members, posterior, summary, averages, predictors, settings.prediction
        ),
        **hyperparameter_fields(target, prepared.adaptation.uniform, posterior, summary, prepared.curve),
        response=dataset.response,
        phi=prior.likelihood.phi,
        sigma2=settings.sigma2 if isinstance(settings.sigma2, float) else noise,
        n_candidates=problem.n_candidates,
        diagnostics=diagnostics,
        chain_best=chain_best,
        covariates=dataset.coding,
        settings=settings,
        resolved=resolved(settings, problem.p),
        notices=[
            *dataset.notices,
            *statistics.notices,
            *prepared.background.notices,
            *prepared.adaptation.notices,
        ],
        warnings=cautions(statistics, settings, diagnostics, lone_best, pool.has_tested(record.models[0])),
        versions=dict(versions()),
    )
    return reviewed(result, dataset)


def team_of(chain: int) -> int:
    """Starts repeat every eight chains, so the teams shift by one each time, and get different kinds."""
    return (chain + chain // TEAMS) % TEAMS


def _search(prepared: Prepared, numbers: Sequence[int], runner: Runner) -> tuple[Searched, np.ndarray]:
    """The merged record with exact scores, and each chain's best score."""
    target, own_leaders, scored = prepared.target, [], [prepared.scored]

    def records() -> Iterator[Record]:
        for number, found in zip(numbers, run_chains(prepared, numbers, runner), strict=True):
            own_leaders.append(np.resize(found.record.models, (_CHAIN_LEADERS, found.record.models.shape[1])))
            scored.append(found.scored)
            yield found.record.found_by(1 << team_of(number))

    record = merge(records(), target.record_limits)
    near = search_near(target, stack_models([record.models[:LEADERS], prepared.known]), runner, record)
    # The chains may have found models that the prior was not yet adapted or normalised for.
    _, revised = adapt(prepared.adaptation, target, near.record, prepared.statistics, runner)
    if revised is not target:
        scored.append(near.scored)
        near = search_near(revised, near.record.models[:LEADERS], runner, near.record)
    best = exact_scores(revised, stack_models(own_leaders), runner).reshape(-1, _CHAIN_LEADERS).max(axis=1)
    return Searched(prepared.pool, revised, near.record, sum(scored) + near.scored), best
