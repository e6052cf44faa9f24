"""λ under the paper's prior on models, whose normaliser depends on it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference import importance
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.pipeline.seeds import SAMPLES
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.results.fields import LambdaCurve

_TASKS, _DRAWS = 10, 1000
_FLAT = 1.0  # log units between the curve's highest and lowest point


def curve_of(
    grid: np.ndarray, values: np.ndarray, effective_sample_size: float, sampled_share: float
) -> LambdaCurve:
    at, flat = int(values.argmax()), bool(np.ptp(values) < _FLAT)
    at_edge = at in (0, len(grid) - 1) and not flat
    return LambdaCurve(grid, values - values[at], effective_sample_size, sampled_share, at_edge, flat)


def plug_in_lambda(target: Target, runner: Runner) -> tuple[Target, LambdaCurve, int]:
    """The posterior at the paper's estimate, its curve, and the number of models scored."""
    batches = runner.map("Importance sampling", _prior_batch, range(_TASKS), shared=(target,))
    sums = np.array([[batch[name] for name in importance.Sums._fields] for batch in batches])
    numerator, squares, denominator = log_sum_exp(sums) - np.log(_TASKS) * np.array([[1], [2], [1]])
    grid, values = target.prior.lams, numerator - denominator
    at, lam = values.argmax(), importance.peak(grid, values)
    curve = curve_of(grid, values, float(np.exp(2 * numerator[at] - squares[at])), 1.0)
    return (
        replace(target, prior=target.prior.at(lam), estimates=target.estimates._replace(lam=lam)),
        curve,
        _TASKS * _DRAWS,
    )


@task("lambda-prior-draws")
def _prior_batch(target: Target, batch: int) -> Arrays:
    problem, rng = target.problem, target.rng(SAMPLES, batch)
    cap = target.prior.max_size
    log_sizes = importance.log_size_probabilities(target.prior, problem.log_counts(cap))
    return importance.sample_from_prior(
        problem.space, target.prior, problem.population, log_sizes, rng, _DRAWS, problem.log_excess(cap)
    )._asdict()


def normalise_over_lambda(target: Target, runner: Runner) -> Target:
    """For an average over λ: each value must have the same prior mass, over all models together."""
    weights = target.prior.log_lam_weights - runner.one("Importance sampling", _mass, target)["mass"]
    return replace(target, prior=target.prior._replace(log_lam_weights=weights - log_sum_exp(weights)))


@task("lambda-prior-mass")
def _mass(target: Target) -> Arrays:
    problem, cap = target.problem, target.prior.max_size
    log_sizes = importance.log_size_probabilities(target.prior, problem.log_counts(cap))
    return {
        "mass": importance.prior_mass(
            problem.space,
            problem.population,
            log_sizes,
            target.prior.lams,
            target.rng(SAMPLES),
            problem.log_excess(cap),
        )
    }
