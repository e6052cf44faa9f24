"""The hyperparameters as the kernels take them, and the prior on models.

With R the correlation matrix of a model S of size s, and Z_s(η) the numerator summed over all such models:

    D(S) = log det((R + 0.1 I) / 1.1)          π(S) = f(s) Σ_η w_η exp(−η D(S) / 2) / Z_s(η)

A feature's prior weight multiplies the numerator of each model that holds it. The paper has η = 0,
and multiplies π(S) by det(R)^(−λ/2s).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import Lanes, dot, exp, larger, log, splat

CONDITION_LIMIT = 1e8
ESTIMATE = -1.0  # in place of a value of σ², which is then integrated out
RIDGE = 0.1  # keeps near-copies from being rewarded without bound


class ModelPrior(NamedTuple):
    etas: np.ndarray
    log_weights: np.ndarray  # (sizes, etas): log(f(s) w_η / Z_s(η))
    paper: float  # the power of the paper's factor: 1 or 0

    @classmethod
    def uniform(cls, p: int, costs: np.ndarray, paper: bool, weights: np.ndarray | None = None) -> ModelPrior:
        """η = 0. ``costs`` has log f(s − 1) − log f(s) for each size from 1 to the cap."""
        log_weights = -np.append(0.0, np.cumsum(costs)) - log_counts(p, len(costs), weights)
        return cls(np.zeros(1), log_weights[:, None].copy(), float(paper))

    def tilted(self, etas: np.ndarray, weights: np.ndarray, log_means: np.ndarray) -> ModelPrior:
        """From a uniform prior, and log(Z_s(η) / C(p, s)) of shape (sizes, etas)."""
        return self._replace(etas=etas, log_weights=self.log_weights + np.log(weights) - log_means)

    @property
    def is_tilted(self) -> bool:
        return bool(self.etas.any())

    def by_eta(self, sizes: np.ndarray, log_determinants: np.ndarray) -> np.ndarray:
        """log π(S, η) from s and D(S), shape (models, etas)."""
        return self.log_weights[sizes] - 0.5 * np.outer(log_determinants, self.etas)


@kernel
def log_model_prior(prior: ModelPrior, size: int, log_determinant: Lanes) -> Lanes:
    """log π(S), without the paper's factor."""
    peak, total = splat(-1e300), splat(0.0)
    for k in range(len(prior.etas)):
        peak = larger(prior.log_weights[size, k] - 0.5 * prior.etas[k] * log_determinant, peak)
    if len(prior.etas) == 1:
        return peak
    for k in range(len(prior.etas)):
        total += exp(
            larger(prior.log_weights[size, k] - 0.5 * prior.etas[k] * log_determinant - peak, -600.0)
        )
    return peak + log(total)


class Prior(NamedTuple):
    """Everything that the score needs besides the data."""

    likelihood: Any  # with the settings of the prior on coefficients
    lams: np.ndarray
    log_lam_weights: np.ndarray
    models: ModelPrior

    @property
    def max_size(self) -> int:
        return len(self.models.log_weights) - 1

    def at(self, lam: float) -> Prior:
        return self._replace(lams=np.array([float(lam)]), log_lam_weights=np.zeros(1))


def log_binomials(p: int, max_size: int) -> np.ndarray:
    """log C(p, s) for s = 0 … max_size."""
    sizes = np.arange(1, max_size + 1)
    return np.concatenate([[0.0], np.cumsum(np.log((p - sizes + 1) / sizes))])


def log_counts(p: int, max_size: int, weights: np.ndarray | None) -> np.ndarray:
    """The models of each size, each counted with the product of its features' weights."""
    if weights is None:
        return log_binomials(p, max_size)
    # Of the models of one size, by their last feature. The heaviest come first, so that none underflows.
    weights, logs, before = np.sort(weights)[::-1], np.zeros(max_size + 1), np.ones(len(weights))
    for size in range(1, max_size + 1):
        sums = np.cumsum(weights[size - 1 :] * before)
        logs[size], before = logs[size - 1] + np.log(sums[-1]), sums[:-1] / sums[-1]
    return logs


def log_sum_exp(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """As SciPy's, which is slower to import and to call than most uses here are to run."""
    peak = np.maximum.reduce(values, axis, keepdims=True, initial=-1e300)
    shifted = values - peak
    sums = np.add.reduce(np.exp(shifted, out=shifted), axis)
    with np.errstate(divide="ignore"):
        return np.log(sums) + peak.squeeze(axis)


def draw_subsets(rng: np.random.Generator, population: int, sizes: np.ndarray) -> np.ndarray:
    """Uniform draws without replacement, one of each size, in random order and padded with −1."""
    subsets = np.full((len(sizes), max(int(sizes.max(initial=0)), 1)), -1, np.int32)
    _shuffle_into(subsets, sizes.astype(np.int64), rng.random(sizes.sum()), np.arange(population))
    return subsets


@kernel
def _shuffle_into(subsets: np.ndarray, sizes: np.ndarray, uniforms: np.ndarray, deck: np.ndarray) -> None:
    used = 0
    for draw in range(len(sizes)):
        for i in range(sizes[draw]):
            j = i + int(uniforms[used] * (len(deck) - i))
            deck[i], deck[j] = deck[j], deck[i]
            subsets[draw, i] = deck[i]
            used += 1


def nested_log_determinants(columns: np.ndarray, models: np.ndarray, ridge: float) -> np.ndarray:
    """log det((R + ridge I) / (1 + ridge)) for every leading part of each model, shape (models, width).

    Padding repeats the whole model's value. From where a model turns singular, the values are NaN.
    """
    count, size = models.shape
    log_determinants = np.full((count, size), np.nan)
    _nested_cholesky(
        columns, np.ascontiguousarray(models, np.int32), ridge, np.empty((size, size)), log_determinants
    )
    return log_determinants


@kernel
def _nested_cholesky(
    columns: np.ndarray, models: np.ndarray, ridge: float, factor: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(models)):
        running = 0.0
        for i in range(models.shape[1]):
            if models[row, i] >= 0:
                pivot = extend_model(factor, columns, models[row], i, models[row, i], ridge)
                if pivot * CONDITION_LIMIT < 1.0:
                    break
                running += math.log(pivot)
            out[row, i] = running


@kernel
def extend_model(
    factor: np.ndarray, columns: np.ndarray, model: np.ndarray, size: int, feature: int, ridge: float
) -> float:
    """Add a feature to the Cholesky factor of ``model[:size]``; return the factor on the determinant."""
    for j in range(size):
        factor[size, j] = dot(columns, feature, model[j]) / (1.0 + ridge)
    return extend_cholesky(factor, size)


@kernel
def extend_cholesky(factor: np.ndarray, row: int) -> float:
    """Turn a row of correlations into the next row of a Cholesky factor; return its squared pivot."""
    pivot = 1.0
    for j in range(row):
        entry = factor[row, j]
        for k in range(j):
            entry -= factor[row, k] * factor[j, k]
        factor[row, j] = entry / factor[j, j]
        pivot -= factor[row, j] * factor[row, j]
    factor[row, row] = math.sqrt(max(pivot, 1e-300))
    return pivot
