"""The marginal likelihood of λ, Σ m(y|S) π̃(S) / Σ π̃(S), by importance sampling.

Prior draws never come near the models that matter. So the models that pilot chains found are summed
exactly, and only the rest is sampled, from perturbations of those models mixed with the prior.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.prior import (
    Prior,
    draw_subsets,
    log_binomials,
    log_normalisers,
    log_sum_exp,
    nested_log_determinants,
)
from ecap_dask.model.subsets import first_occurrences, in_order, model_sizes, stack_models, trim
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.mixtures import thin

_CENTRES = 32
_FROM_PRIOR = 0.1  # keeps every weight bounded by a multiple of the likelihood
_DENOMINATOR_DRAWS = 128


class Sums(NamedTuple):
    """Logs of sums over one batch of draws, each divided by the number of draws, for every λ."""

    numerator: np.ndarray
    squares: np.ndarray  # of the numerator's terms
    denominator: np.ndarray


class Proposal(NamedTuple):
    """Pick a centre, drop each of its features by chance, and add each other feature by chance."""

    centres: np.ndarray
    weights: np.ndarray
    rates: np.ndarray  # a feature is added with probability 1 − exp(−rate)
    log_sizes: np.ndarray  # of the part that is drawn from the prior

    @property
    def drop(self) -> np.ndarray:
        return 1 / (model_sizes(self.centres) + 2.0)


def log_size_probabilities(prior: Prior, p: int) -> np.ndarray:
    weights = prior.log_size + log_binomials(p, prior.max_size)
    return weights - log_sum_exp(weights)


def design_proposal(
    models: np.ndarray, probabilities: np.ndarray, n_groups: int, log_sizes: np.ndarray
) -> Proposal:
    """Centres come from the leading models, and half of the additions from the features seen in any."""
    chosen, weights = thin(probabilities[probabilities > 0], _CENTRES)
    seen = np.bincount(models[models >= 0], minlength=n_groups) > 0
    rates = 0.5 / n_groups + 0.5 * seen / max(seen.sum(), 1)
    log_sizes = log_sizes[: n_groups + 1]
    return Proposal(
        trim(in_order(models[chosen])), weights / weights.sum(), rates, log_sizes - log_sum_exp(log_sizes)
    )


def _draw_sizes(rng: np.random.Generator, log_sizes: np.ndarray, count: int) -> np.ndarray:
    return rng.choice(len(log_sizes), count, p=np.exp(log_sizes - log_sum_exp(log_sizes)))


def draw(proposal: Proposal, rng: np.random.Generator, count: int) -> np.ndarray:
    from_prior = rng.binomial(count, _FROM_PRIOR)
    centre = rng.choice(len(proposal.weights), count - from_prior, p=proposal.weights)
    centres = proposal.centres[centre]
    kept = np.where(rng.random(centres.shape) < proposal.drop[centre, None], -1, centres)
    # A Poisson number of draws with replacement includes each feature independently.
    arrivals = rng.poisson(proposal.rates.sum(), len(centre))
    shape = len(centre), arrivals.max(initial=0)
    added = rng.choice(len(proposal.rates), shape, p=proposal.rates / proposal.rates.sum())
    added[
        (np.arange(shape[1]) >= arrivals[:, None]) | (added[:, :, None] == centres[:, None]).any(axis=2)
    ] = -1
    added.sort(axis=1)
    added[:, 1:][added[:, 1:] == added[:, :-1]] = -1
    uniform = draw_subsets(rng, len(proposal.rates), _draw_sizes(rng, proposal.log_sizes, from_prior))
    return trim(in_order(stack_models([np.hstack([kept, added]), uniform])))


def log_density(proposal: Proposal, models: np.ndarray) -> np.ndarray:
    centres, sizes = proposal.centres, model_sizes(models)
    rates = np.append(proposal.rates, 0.0)  # padding is at −1
    log_odds = np.append(np.log(np.expm1(proposal.rates)), 0.0)
    features = np.unique(centres[centres >= 0])
    place = np.full(len(rates), -1)
    place[features] = np.arange(len(features))

    def indicators(rows: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(features) + 1))
        table[np.arange(len(rows))[:, None], place[rows]] = 1.0
        return table[:, :-1]

    # Independent inclusions: the chance of none, times the odds of each feature that is in.
    none = model_sizes(centres) * np.log(proposal.drop) - (rates.sum() - rates[centres].sum(axis=1))
    own_odds = indicators(centres) * (np.log(1 / proposal.drop - 1)[:, None] - log_odds[features])
    by_centre = none + log_odds[models].sum(axis=1)[:, None] + indicators(models) @ own_odds.T
    perturbed = log_sum_exp(by_centre + np.log(proposal.weights), axis=1)
    uniform = np.append(
        proposal.log_sizes - log_binomials(len(proposal.rates), len(proposal.log_sizes) - 1), -np.inf
    )
    from_prior = uniform[np.minimum(sizes, len(uniform) - 1)]
    return np.logaddexp(np.log1p(-_FROM_PRIOR) + perturbed, np.log(_FROM_PRIOR) + from_prior)


def sample_adaptively(
    space: WorkingSet,
    prior: Prior,
    lams: np.ndarray,
    proposal: Proposal,
    summed: np.ndarray,
    rng: np.random.Generator,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The numerator without the models ``summed``, and the squares of its terms."""
    models = draw(proposal, rng, count)
    first, _ = first_occurrences(stack_models([in_order(summed), models]))
    models = models[first[len(summed) :] >= len(summed)]
    terms = space.score(models, prior, lams).log_posterior - log_density(proposal, models)[:, None]
    return log_sum_exp(terms) - np.log(count), log_sum_exp(2 * terms) - 2 * np.log(count)


def prior_mass(
    space: WorkingSet,
    population: np.ndarray,
    log_sizes: np.ndarray,
    lams: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The denominator, up to a constant, from uniform models of every size that has weight."""
    size = max(min(int(np.flatnonzero(log_sizes > log_sizes.max() - 7)[-1]), len(population)), 1)
    subsets = population[draw_subsets(rng, len(population), np.full(_DENOMINATOR_DRAWS, size))]
    by_size = log_normalisers(nested_log_determinants(space.columns, subsets), lams)
    return log_sum_exp(by_size + log_sizes[: size + 1, None])


def sample_from_prior(
    space: WorkingSet,
    prior: Prior,
    lams: np.ndarray,
    population: np.ndarray,
    log_sizes: np.ndarray,
    rng: np.random.Generator,
    count: int,
) -> Sums:
    """The paper's estimate (its Section 4.2.1)."""
    sizes = _draw_sizes(rng, log_sizes[: len(population) + 1], count)
    places = draw_subsets(rng, len(population), sizes)
    models = np.where(places >= 0, population[places], -1)
    scores = space.score(models, prior, lams)
    terms = scores.log_posterior - (prior.log_size[sizes] + space.log_multiplicity(models))[:, None]
    tilts = np.where(
        np.isfinite(terms), np.outer(scores.log_determinant / (-2 * np.maximum(sizes, 1)), lams), -np.inf
    )
    scale = np.log(count)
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
