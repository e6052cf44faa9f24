"""The stages that estimate λ: pilot chains, then importance sampling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference import importance
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import distinct, stack_models
from ecap_dask.pipeline.stages.search import PILOTS, SAMPLES, Target, chains, run_one, surroundings
from ecap_dask.results.result import LambdaCurve

_PILOT_CHAINS = 8
_EXPANDED = 4  # leading models whose surroundings are searched
_FROM_EACH_PILOT, _FROM_SURROUNDINGS = 64, 1024  # models that are summed exactly
_BATCHES = {"adaptive": (4, 256), "prior": (10, 1000)}  # tasks, and draws in each
_FLAT = 1.0  # log units between the curve's highest and lowest point


class Tuned(NamedTuple):
    lam: float
    curve: LambdaCurve
    models: np.ndarray  # those that were summed exactly
    scored: int


def estimate_lambda(
    target: Target, sampler: str, grid: np.ndarray, known: np.ndarray, runner: Runner
) -> Tuned:
    """``known`` holds good models from earlier stages, or just the empty one."""
    tasks, draws = _BATCHES[sampler]
    if sampler == "prior":
        exact, scored = np.full(len(grid), -np.inf), 0
        batches = runner.map("Importance sampling", _prior_batch, range(tasks), shared=(target, grid, draws))
    else:
        # Each λ favours other models, so the pilots spread over its range.
        lams = np.quantile(grid, (np.arange(_PILOT_CHAINS) * 3 + 4) % _PILOT_CHAINS / (_PILOT_CHAINS - 1))
        pilots = list(
            chains(
                target, "Pilot chains", [(lam, (PILOTS, i)) for i, lam in enumerate(lams.tolist())], runner
            )
        )
        models = stack_models([known, *(pilot.record.head(_FROM_EACH_PILOT).models for pilot in pilots)])
        summed = run_one(runner, "Local search", _sum_exactly, target, grid, distinct(models))
        known, exact = summed["models"], summed["sum"]
        scored = sum(pilot.scored for pilot in pilots) + int(summed["scored"])
        shared = (target, grid, draws, known, summed["probabilities"])
        batches = runner.map("Importance sampling", _adaptive_batch, range(tasks), shared=shared)
    sums = np.array([[batch[name] for name in importance.Sums._fields] for batch in batches])
    sampled, squares, denominator = log_sum_exp(sums) - np.log(tasks) * np.array([[1], [2], [1]])
    numerator = np.logaddexp(exact, sampled)
    values = numerator - denominator
    at = int(values.argmax())
    flat = bool(np.ptp(values) < _FLAT)
    curve = LambdaCurve(
        grid=grid,
        log_marginal=values - values[at],
        effective_sample_size=float(np.exp(2 * sampled[at] - squares[at]))
        if np.isfinite(sampled[at])
        else 0.0,
        sampled_share=float(np.exp(sampled[at] - numerator[at])),
        at_edge=at in (0, len(grid) - 1) and not flat,
        flat=flat,
    )
    return Tuned(importance.peak(grid, values), curve, known, scored + tasks * draws)


@task("ecap_dask.pipeline.tuning._sum_exactly")
def _sum_exactly(target: Target, grid: np.ndarray, models: np.ndarray) -> Arrays:
    """Sum the pilots' models and those around them, the most probable first."""
    space = target.problem.space
    rough = log_sum_exp(space.score(space.to_groups(models), target.prior, grid).log_posterior)
    near = surroundings(target.at(grid[rough.argmax()]), models, _EXPANDED)
    models = distinct(stack_models([models, near.record.head(_FROM_SURROUNDINGS).models]))
    scores = space.score(space.to_groups(models), target.prior, grid).log_posterior
    total = log_sum_exp(scores)
    probabilities = np.exp(scores[:, total.argmax()] - total.max())
    order = np.argsort(-probabilities.round(12), kind="stable")
    return {
        "models": models[order],
        "probabilities": probabilities[order],
        "sum": total,
        "scored": np.array(near.scored),
    }


@task("ecap_dask.pipeline.tuning._adaptive_batch")
def _adaptive_batch(
    target: Target, grid: np.ndarray, draws: int, summed: np.ndarray, probabilities: np.ndarray, batch: int
) -> Arrays:
    problem, rng = target.problem, target.rng(SAMPLES, batch)
    space, log_sizes = problem.space, importance.log_size_probabilities(target.prior, problem.n_candidates)
    summed = space.to_groups(summed)
    proposal = importance.design_proposal(summed, probabilities, space.n_groups, log_sizes)
    numerator, squares = importance.sample_adaptively(space, target.prior, grid, proposal, summed, rng, draws)
    denominator = importance.prior_mass(space, problem.population, log_sizes, grid, rng)
    return importance.Sums(numerator, squares, denominator)._asdict()


@task("ecap_dask.pipeline.tuning._prior_batch")
def _prior_batch(target: Target, grid: np.ndarray, draws: int, batch: int) -> Arrays:
    problem, rng = target.problem, target.rng(SAMPLES, batch)
    log_sizes = importance.log_size_probabilities(target.prior, problem.n_candidates)
    return importance.sample_from_prior(
        problem.space, target.prior, grid, problem.population, log_sizes, rng, draws
    )._asdict()
