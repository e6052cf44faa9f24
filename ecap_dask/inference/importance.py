"""The paper's marginal likelihood of λ, Σ m(y|S) π̃(S) / Σ π̃(S), by importance sampling from the prior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.prior import Prior, draw_subsets, log_sum_exp, nested_log_determinants
from ecap_dask.model.score import marginals
from ecap_dask.model.working_set import WorkingSet

_DENOMINATOR_DRAWS = 512


class Sums(NamedTuple):
    """Logs of sums over one batch of draws, each divided by the number of draws, for every λ."""

    numerator: np.ndarray
    squares: np.ndarray  # of the numerator's terms
    denominator: np.ndarray


def log_size_probabilities(prior: Prior, log_counts: np.ndarray) -> np.ndarray:
    """Of a prior with η = 0."""
    weights = prior.models.log_weights[:, 0] + log_counts
    return weights - log_sum_exp(weights)


def _log_mean_weights(space: WorkingSet) -> np.ndarray:
    return space.log_masses - np.log(space.copies)


def prior_mass(
    space: WorkingSet,
    population: np.ndarray,
    log_sizes: np.ndarray,
    lams: np.ndarray,
    rng: np.random.Generator,
    log_excess: np.ndarray,
) -> np.ndarray:
    """The denominator, for each λ. A leading part of a uniform model is one too, so sizes share draws."""
    size = max(min(int(np.flatnonzero(log_sizes > log_sizes.max() - 7)[-1]), len(population)), 1)
    models = population[draw_subsets(rng, len(population), np.full(_DENOMINATOR_DRAWS, size))]
    log_determinants = nested_log_determinants(space.columns, models, 0.0)
    exponents = (log_determinants / (-2.0 * np.arange(1, size + 1)))[:, :, None] * lams
    exponents += (np.cumsum(_log_mean_weights(space)[models], axis=1) - log_excess[1 : size + 1])[:, :, None]
    means = log_sum_exp(np.where(np.isnan(exponents), -np.inf, exponents)) - np.log(len(models))
    return log_sum_exp(np.vstack([np.zeros(len(lams)), means]) + log_sizes[: size + 1, None])


def sample_from_prior(
    space: WorkingSet,
    prior: Prior,
    population: np.ndarray,
    log_sizes: np.ndarray,
    rng: np.random.Generator,
    count: int,
    log_excess: np.ndarray,
) -> Sums:
    """The paper's Section 4.2.1, at each of ``prior.lams``."""
    log_sizes = log_sizes[: len(population) + 1]
    sizes = rng.choice(len(log_sizes), count, p=np.exp(log_sizes - log_sum_exp(log_sizes)))
    places = draw_subsets(rng, len(population), sizes)
    models = np.where(places >= 0, population[places], -1)
    found = marginals(space.columns, space.xy, models, prior)
    # The draws are uniform, so prior weights enter as importance weights.
    weights = (np.where(models >= 0, _log_mean_weights(space)[models], 0).sum(axis=1) - log_excess[sizes])[
        :, None
    ]
    tilts = np.outer(found.log_determinant / (-2 * np.maximum(sizes, 1)), prior.models.paper * prior.lams)
    terms, scale = found.log_joint + weights, np.log(count)
    tilts = np.where(np.isfinite(terms), tilts + weights, -np.inf)
    return Sums(log_sum_exp(terms) - scale, log_sum_exp(2 * terms) - 2 * scale, log_sum_exp(tilts) - scale)


def peak(lams: np.ndarray, curve: np.ndarray) -> float:
    """The maximum of the parabola through the best grid point and its neighbours."""
    if np.ptp(curve) < 1e-9:  # one feature, or orthogonal ones: λ changes nothing
        return 0.0
    i = int(curve.argmax())
    if i in (0, len(lams) - 1):
        return float(lams[i])
    before, at, after = curve[i - 1 : i + 2]
    return float(lams[i] + (lams[1] - lams[0]) * (after - before) / (2 * (2 * at - before - after)))
