"""From the chains to the posterior, with the reasons to doubt it. No predictor and no table is made here."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.inference.local_search import LEADERS
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import model_sizes, stack_models
from ecap_dask.pipeline.out_of_core.pool import Pool
from ecap_dask.pipeline.out_of_core.rounds import Searched, confirm
from ecap_dask.pipeline.prepare import Settled
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.seeds import CHAINS
from ecap_dask.pipeline.stages.cautions import cautions
from ecap_dask.pipeline.stages.draws import sample_posterior, tolerated_error
from ecap_dask.pipeline.stages.eta import adapt
from ecap_dask.pipeline.stages.search import (
    Found,
    Target,
    chains,
    exact_scores,
    search_near,
)
from ecap_dask.pipeline.stages.summary import Summary, summarise
from ecap_dask.posterior.records import Record, merge
from ecap_dask.posterior.weighted import TEAMS, Posterior
from ecap_dask.results.fields import Diagnostics

_CHAIN_LEADERS = 16  # of each chain's models, the best under the exact score counts as its best
_NEAR = 3.0  # log units under the best model


@dataclass(frozen=True)
class Inference:
    prepared: Settled
    target: Target  # with the final working set and prior
    posterior: Posterior
    summary: Summary
    diagnostics: Diagnostics
    chain_best: np.ndarray
    warnings: list[str]

    @property
    def any_effect(self) -> dict[str, float]:
        """The probability that the model is not empty, and the log Bayes factor for that."""
        log_empty, uniform = min(-self.posterior.log_total, -1e-300), self.prepared.adaptation.uniform
        log_sizes = uniform.log_weights[:, 0] + self.target.problem.log_counts(self.target.prior.max_size)
        return {
            "probability_of_any_effect": float(-np.expm1(log_empty)),
            "log_bayes_factor": float(np.log(-np.expm1(log_empty)) - log_empty - log_sum_exp(log_sizes[1:])),
        }


def run_chains(prepared: Settled, numbers: Sequence[int], runner: Runner) -> Iterator[Found]:
    keys = [(prepared.target.estimates.lam, (CHAINS, number)) for number in numbers]
    return chains(prepared.target, "Chains", keys, runner)


@one_blas_thread()
def infer(prepared: Settled, numbers: Sequence[int], runner: Runner) -> Inference:
    """Run these chains, or take them from checkpoints, and sum up."""
    settings = prepared.settings
    search, chain_best = _search(prepared, numbers, runner)
    pool, target, record, scored = confirm(search, runner)
    if resolve(settings).markov_chains:
        posterior = sample_posterior(target, record, chain_best, runner)
    else:
        posterior = Posterior.of(record)
    summary = summarise(target, settings, posterior, runner)
    problem, prior = target.problem, target.prior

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
    # What two of many chains found, the next run misses about one time in seven.
    enough = 3 if len(numbers) >= TEAMS else 2
    lone_best = (chain_best > best - _NEAR).sum() < enough and posterior.outside < 0.9
    tolerated, settled = tolerated_error(target, posterior), pool.has_tested(record.models[0])
    warnings = cautions(problem.n_candidates, settings, diagnostics, tolerated, lone_best, settled)
    return Inference(prepared, target, posterior, summary, diagnostics, chain_best, warnings)


def team_of(chain: int) -> int:
    """Starts repeat every eight chains, so the teams shift by one each time, and get different kinds."""
    return (chain + chain // TEAMS) % TEAMS


def _search(prepared: Settled, numbers: Sequence[int], runner: Runner) -> tuple[Searched, np.ndarray]:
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
    _, revised = adapt(prepared.adaptation, target, near.record, runner)
    if revised is not target:
        scored.append(near.scored)
        near = search_near(revised, near.record.models[:LEADERS], runner, near.record)
    best = exact_scores(revised, stack_models(own_leaders), runner).reshape(-1, _CHAIN_LEADERS).max(axis=1)
    return Searched(prepared.pool, revised, near.record, sum(scored) + near.scored), best
