"""A fit, stage by stage.

    column statistics → working set → σ² and φ → pilot chains → importance sampling of λ     (prepare)
    → chains → merge → local search → draws → summary                                        (finish)

Every task is a pure function of its arguments and a seed spawned from the run's, so threads, a cluster
and a job array give one result.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.inference.local_search import LEADERS
from ecap_dask.model.subsets import EMPTY_MODEL, model_sizes, stack_models
from ecap_dask.pipeline.out_of_core.pool import LEAST_CAPACITY, Pool, first_pool
from ecap_dask.pipeline.out_of_core.rounds import Searched, confirm, run_rounds
from ecap_dask.pipeline.presets import lambda_grid, resolve
from ecap_dask.pipeline.problem import CACHE_SHARE, WORKING_SET_SHARE, Problem, capacity
from ecap_dask.pipeline.stages import search as searching
from ecap_dask.pipeline.stages.cautions import cautions
from ecap_dask.pipeline.stages.draws import draw_unlisted
from ecap_dask.pipeline.stages.lambda_curve import estimate_lambda
from ecap_dask.pipeline.stages.search import Found, Target
from ecap_dask.pipeline.stages.statistics import Statistics, column_statistics
from ecap_dask.pipeline.stages.summary import summarise
from ecap_dask.pipeline.stages.tables import posterior_fields, versions
from ecap_dask.posterior.records import Record, merge
from ecap_dask.results.result import Diagnostics, LambdaCurve, Result
from ecap_dask.settings import Settings


@dataclass(frozen=True)
class Prepared:
    """All that the chains share. It does not depend on their number."""

    statistics: Statistics
    settings: Settings
    target: Target
    pool: Pool | None  # None when every candidate is in memory
    curve: LambdaCurve | None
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
    out_of_core = [_exceeds_memory(dataset, settings) for dataset in datasets]
    return column_statistics(datasets, settings, runner, keys=any(out_of_core))


def _exceeds_memory(dataset: Dataset, settings: Settings) -> bool:
    n, p = len(dataset.rows), dataset.matrix.shape[1]
    least = min(max(LEAST_CAPACITY, 2 * (settings.max_size or 0)), settings.screen or p, p)
    if capacity(n, settings.memory_bytes) < least:
        needed = 8 * (n + 8) * least / WORKING_SET_SHARE
        raise EcapError(
            f"A memory budget of {settings.memory_bytes:,} bytes cannot hold {least} columns of "
            f"{n:,} samples. Raise memory to at least {np.ceil(needed / 1e6):.0f}MB."
        )
    return capacity(n, settings.memory_bytes) < p


@one_blas_thread()
def prepare_from(statistics: Statistics, settings: Settings, runner: Runner) -> Prepared:
    dataset, candidates = statistics.dataset, statistics.candidates
    room = capacity(len(dataset.rows), settings.memory_bytes)
    cache_bytes = int(settings.memory_bytes * CACHE_SHARE / (1 if runner.client else runner.threads))
    pool, curve, known, scored = None, None, EMPTY_MODEL, 0
    if len(candidates) <= room:
        problem = Problem(
            dataset.matrix, dataset.rows, statistics.response, candidates, len(candidates), None, cache_bytes
        )
        target = searching.set_up(problem, settings, runner)
    else:
        first = first_pool(statistics, room, cache_bytes, runner)
        pool, target, record, scored = run_rounds(first, settings, runner)
        known = record.models
    if settings.lam is None:
        preset = resolve(settings)
        lam, curve, known, sampled = estimate_lambda(
            target, preset.lambda_sampler, lambda_grid(preset), known, runner
        )
        target, scored = target.at(lam), scored + sampled
    return Prepared(statistics, settings, target, pool, curve, known, scored)


def run_chains(prepared: Prepared, chains: Sequence[int], runner: Runner) -> Iterator[Found]:
    keys = [(prepared.target.prior.lam, (searching.CHAINS, chain)) for chain in chains]
    return searching.chains(prepared.target, "Chains", keys, runner)


@one_blas_thread()
def finish(prepared: Prepared, chains: Sequence[int], runner: Runner) -> Result:
    """Run these chains, or take them from checkpoints, and sum up."""
    settings, statistics, dataset = prepared.settings, prepared.statistics, prepared.statistics.dataset
    search, chain_best = _search(prepared, chains, runner)
    search = confirm(search, runner)
    pool, target, record, _ = search
    unlisted = draw_unlisted(target, record, runner)
    summary = searching.run_one(runner, "Summary", summarise, target, settings, unlisted, record, cheap=True)
    problem, prior, preset = target.problem, target.prior, resolve(settings)
    problem.release()

    at_cap = model_sizes(record.models) == prior.max_size
    has_halves = len(set(map(half_of, chains))) == 2
    diagnostics = Diagnostics(
        n_chains=len(chains),
        chains_finding_best=int((chain_best > record.scores[0] - 1e-6).sum()),
        half_difference=float(np.ptp(summary["half_pips"], axis=0).max()) if has_halves else None,
        models_scored=search.scored,
        models_kept=len(record.scores),
        max_size=prior.max_size,
        probability_at_max_size=float(record.probabilities()[at_cap].sum()),
        working_set=len(problem.members),
        passes=1 if pool is None else pool.passes,
        out_of_core=pool is not None,
        partial=len(chains) < settings.n_chains,
    )
    settled = pool is None or pool.has_tested(record.models[0])
    return Result(
        **posterior_fields(statistics, problem.members, record, summary, settings.prediction),
        response=dataset.response,
        lam=prior.lam,
        phi=prior.phi,
        sigma2=settings.sigma2 if isinstance(settings.sigma2, float) else float(summary["average/noise"]),
        n_candidates=problem.n_candidates,
        lambda_curve=prepared.curve,
        diagnostics=diagnostics,
        chain_best=chain_best,
        covariates=dataset.coding,
        settings=settings,
        resolved={name: getattr(preset, name) for name in ("a", "sigma2", "phi_cap", "lambda_sampler")},
        notices=dataset.notices + statistics.notices,
        warnings=cautions(dataset, diagnostics, problem.n_candidates, settings.n_chains, settled),
        versions=dict(versions()),
    )


def half_of(chain: int) -> int:
    """0 or 1, such that each half gets every kind of start."""
    return (chain + chain // 8) % 2


def _search(prepared: Prepared, chains: Sequence[int], runner: Runner) -> tuple[Searched, np.ndarray]:
    """Also returns each chain's best score."""
    best, scored = [], [prepared.scored]

    def records() -> Iterator[Record]:
        for chain, found in zip(chains, run_chains(prepared, chains, runner), strict=True):
            best.append(found.record.scores[0])
            scored.append(found.scored)
            yield found.record.found_by(1 << half_of(chain))

    record = merge(records())
    leaders = stack_models([record.models[:LEADERS], prepared.known[:LEADERS]])
    near = searching.search_near(prepared.target, leaders, runner)
    record = merge([record, near.record])
    return Searched(prepared.pool, prepared.target, record, sum(scored) + near.scored), np.array(best)
