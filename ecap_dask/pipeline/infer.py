"""From the chains to the posterior, with the reasons to doubt it. No predictor and no table is made here."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.inference.local_search import LEADERS
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import stack_models
from ecap_dask.pipeline.out_of_core.pool import Pool
from ecap_dask.pipeline.out_of_core.rounds import Searched, confirm
from ecap_dask.pipeline.prepare import Settled
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.seeds import CHAINS
from ecap_dask.pipeline.stages.cautions import cautions
from ecap_dask.pipeline.stages.draws import LEAST_SWEEPS, Wave, joined_by_draws, sample
from ecap_dask.pipeline.stages.eta import adapt
from ecap_dask.pipeline.stages.search import Found, Target, chains, exact_scores, search_near
from ecap_dask.pipeline.stages.stopping import R_HAT, Budget
from ecap_dask.pipeline.stages.summary import Summary, summarise
from ecap_dask.posterior.convergence import EVERY_TEAM, team_of
from ecap_dask.posterior.records import Record, merge
from ecap_dask.posterior.weighted import Posterior
from ecap_dask.results.fields import Diagnostics
from ecap_dask.settings import USUAL_CHAINS

_FIRST_IF_HARD = 1024  # sweeps, where the pilots do not suffice: rare modes take longer to show
_SWEEPS_A_CHAIN = 128  # of the search: a longer wave calls for more of those too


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
def infer(prepared: Settled, runner: Runner, only: Sequence[int] | None = None) -> Inference:
    """Run chains, or take them from checkpoints, and sum up. ``only`` names some that must do for all."""
    settings, search = prepared.settings, _Search(prepared, runner)
    is_partial = only is not None and len(only) < settings.planned_chains
    if only is not None and is_partial:
        search.add(only)
    elif settings.n_chains or not prepared.pilots.suffice:
        search.add(range(settings.planned_chains))
    posterior = _converged(search, may_add=not (settings.n_chains or is_partial), runner=runner)
    pool, target, record, scored = search.searched
    summary = summarise(target, settings, posterior, runner)

    problem, prior, chain_best = target.problem, target.prior, search.chain_best()
    has_halves = posterior.steps > 0 or len({team_of(number) % 2 for number in search.numbers}) == 2
    diagnostics = Diagnostics(
        n_chains=len(chain_best),
        chains_finding_best=int((chain_best > posterior.record.scores[0] - 1e-6).sum()),
        half_difference=float(np.ptp(summary.half_pips, axis=0).max())
        if has_halves and len(chain_best) > 1
        else None,
        models_scored=scored,
        models_kept=len(posterior.record.scores),
        max_size=prior.max_size,
        probability_at_max_size=float(summary.sizes[-1]),
        working_set=len(problem.members),
        passes=pool.passes,
        out_of_core=isinstance(pool, Pool),
        partial=is_partial,
        monte_carlo_error=float(summary.errors.max()),
        outside_record=posterior.outside,
        markov_steps=posterior.steps,
        r_hat=posterior.errors.r_hat,
    )
    settled = pool.has_tested(record.models[0])
    warnings = cautions(problem.n_candidates, settings, diagnostics, posterior.errors, settled)
    return Inference(prepared, target, posterior, summary, diagnostics, chain_best, warnings)


@one_blas_thread()
def first_look(prepared: Settled, runner: Runner) -> Posterior:
    """A rough posterior, from the pilots and one short wave of Markov chains."""
    record = Posterior.of(prepared.pilots.record.found_by(EVERY_TEAM), prepared.target.problem.members)
    return sample(prepared.target, record, record, Wave(0, LEAST_SWEEPS), runner)


class _Search:
    """The search so far. Until chains are added, it is that of the pilots."""

    def __init__(self, prepared: Settled, runner: Runner) -> None:
        self.prepared, self._runner = prepared, runner
        record = prepared.pilots.record.found_by(EVERY_TEAM)
        self.searched = Searched(prepared.pool, prepared.target, record, prepared.scored)
        self.numbers: list[int] = []
        self._merged: list[Record] = []
        self._leaders: list[np.ndarray] = []
        self._scored = prepared.scored

    def add(self, numbers: Sequence[int]) -> None:
        """Merge these chains' records with the others', and score the models around the best exactly."""
        prepared, runner, target = self.prepared, self._runner, self.prepared.target

        def records() -> Iterator[Record]:
            yield from self._merged
            for number, found in zip(numbers, run_chains(prepared, numbers, runner), strict=True):
                self._leaders.append(found.leaders)
                self._scored += found.scored
                yield found.record.found_by(1 << team_of(number))

        record = merge(records(), target.record_limits)
        self._merged, self.numbers = [record], [*self.numbers, *numbers]
        leaders = stack_models([record.models[:LEADERS], prepared.pilots.record.models[:LEADERS]])
        near = search_near(target, leaders, runner, record)
        # The chains may have found models that the prior was not yet adapted or normalised for.
        _, revised = adapt(prepared.adaptation, target, near.record, runner)
        if revised is not target:
            self._scored += near.scored
            near = search_near(revised, near.record.models[:LEADERS], runner, near.record)
        self._scored += near.scored
        self.searched = Searched(prepared.pool, revised, near.record, self._scored)

    def confirm(self) -> tuple[Target, Record]:
        self.searched = confirm(self.searched, self._runner)
        return self.searched.target, self.searched.record

    def chain_best(self) -> np.ndarray:
        """The exact score of each chain's best model."""
        leaders, target = self._leaders or self.prepared.pilots.leaders, self.searched.target
        models = stack_models(leaders)
        models[~np.isin(models, np.append(target.problem.members, -1)).all(axis=1)] = -1
        return exact_scores(target, models, self._runner).reshape(len(leaders), -1).max(axis=1)


def _converged(search: _Search, may_add: bool, runner: Runner) -> Posterior:
    """Waves of Markov chains, and more search chains, until the stopping rule is met or the budget spent."""
    settings, (target, record) = search.prepared.settings, search.confirm()
    known = posterior = Posterior.of(record, target.problem.members)
    if not resolve(settings).markov_chains:
        return posterior
    budget, spent = Budget.of(settings), 0
    sweeps = LEAST_SWEEPS if search.prepared.pilots.suffice else _FIRST_IF_HARD
    for number in count():
        known = posterior = sample(target, posterior, known, Wave(number, sweeps), runner)
        if not posterior.draws or budget.is_met(errors := posterior.errors):
            break
        spent, pooled, searched = spent + sweeps, posterior.draws.estimate.sweeps, len(search.numbers)
        sweeps = budget.next_sweeps(errors, pooled, spent, posterior.pips.sum())
        # Where Markov chains are slow to agree there are modes, so the search may have missed one too.
        lacks_modes = errors.search.max() > budget.error / 2 or sweeps > _SWEEPS_A_CHAIN * max(searched, 16)
        adds = may_add and lacks_modes and searched < budget.chains
        if not (adds or sweeps):
            break
        if adds:
            search.add(range(searched, max(2 * searched, USUAL_CHAINS)))
            former, (target, record) = target, search.confirm()
            if target.problem is not former.problem or record.scores[0] > known.record.scores[0] + 1e-6:
                known = Posterior.of(record, target.problem.members)
        if adds or errors.r_hat > R_HAT:  # the waves so far become burn-in
            record = joined_by_draws(target, record, posterior, runner)
            posterior, sweeps = (
                Posterior.of(record, target.problem.members),
                max(sweeps, 1 << pooled.bit_length() - 1),
            )
    return posterior
