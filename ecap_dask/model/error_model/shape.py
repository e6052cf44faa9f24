"""The shape of the errors: a test for it, robust residuals, and the ways to make it normal."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

# Skewness and excess kurtosis, times √n, that normal errors exceed three times in a thousand.
_SKEWED, _HEAVY = 7.4, 19.0
_LEAST_SKEWED, _LEAST_HEAVY = 0.2, 0.4  # less does no harm, however many samples show it
_OUTLIER = 0.001  # the chance that normal errors have one on a given side
_TIED = 0.1  # of the samples, that share one value
_TAILS = np.array([[1.5], [3.0], [6.0], [15.0], [1000.0]])  # Student's degrees of freedom
_LOG_PRIOR = np.log([0.1, 0.1, 0.1, 0.1, 0.6])  # of each


def looks_normal(errors: np.ndarray, count: float) -> bool:
    """``count`` is the effective number of errors. Light tails pass, since they make no false finding."""
    centred = errors - errors.mean()
    squares = centred * centred
    variance, root = squares.mean(), count**0.5
    skewness, kurtosis = (squares @ centred) / variance**1.5, (squares @ squares) / variance**2
    return bool(
        abs(skewness) / len(errors) < max(_SKEWED / root, _LEAST_SKEWED)
        and kurtosis / len(errors) - 3 < max(_HEAVY / root, _LEAST_HEAVY)
        and squares.max() < variance * ndtri(_OUTLIER / len(errors)) ** 2
    )


def has_skewed_bulk(errors: np.ndarray) -> bool:
    """By quantiles, which a few outliers do not move."""
    low, middle, high = np.quantile(errors, [0.05, 0.5, 0.95])
    return bool(abs(high + low - 2 * middle) * len(errors) ** 0.5 > 2.5 * (high - low))


def has_many_ties(values: np.ndarray) -> bool:
    return bool(np.unique(values, return_counts=True)[1].max() > max(_TIED * len(values), 3))


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Equal values share the mean of theirs."""
    return by_rank(values, ndtri((np.arange(len(values)) + 0.5) / len(values)))


def by_rank(values: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    """Each value's counterpart in ``ascending``. Values that differ only by rounding count as equal."""
    order, found = np.argsort(values), np.empty(len(values))
    steps = np.diff(values[order], prepend=values[order[0]])
    tie = np.cumsum(steps > 1e-10 * np.abs(values[order] - values[order[len(order) // 2]]))
    found[order] = (np.bincount(tie, ascending) / np.bincount(tie))[tie]
    return found


def quantiles_around(fitted: np.ndarray, spread: float) -> np.ndarray:
    """The ascending values that a response would have, with normal errors around these means."""
    counts, edges = np.histogram(fitted, 64, (fitted.min() - 0.01 * spread, fitted.max() + 0.01 * spread))
    grid = np.linspace(edges[0] - 5 * spread, edges[-1] + 5 * spread, 128)
    below = ndtr((grid[:, None] - (edges[1:] + edges[:-1]) / 2) / spread) @ counts / len(fitted)
    wanted = ndtri((np.arange(len(fitted)) + 0.5) / len(fitted))
    return np.interp(wanted, ndtri(below.clip(1e-12, 1 - 1e-12)), grid)


def made_normal(errors: np.ndarray) -> np.ndarray:
    """Their normal scores, at the scale on which a small shift of the errors keeps its size on average."""
    ascending, n = np.sort(errors), len(errors)
    scores = ndtri((np.arange(n) + 0.5) / n)
    step = 0.3 * (ascending[3 * n // 4] - ascending[n // 4]) + 0.05 * errors.std()
    above, below = np.interp([ascending + step, ascending - step], ascending, scores)
    return by_rank(errors, scores) * 2 * step / (above - below).mean()


def robust_residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Of Huber's regression on these orthonormal rows. Least squares spreads an outlier over like samples."""
    residuals = values - (basis @ values) @ basis
    for _ in range(5):
        sizes = np.abs(residuals)
        bend = max(2.0 * np.partition(sizes, len(sizes) // 2)[len(sizes) // 2], 0.1 * sizes.mean())
        for _ in range(3):
            residuals = residuals - 1.5 * (basis @ residuals.clip(-bend, bend)) @ basis
    return residuals


def student_log_likelihood(errors: np.ndarray) -> float:
    """Under the t distribution whose tails and scale suit them best, with a limit on an outlier's cost.

    Tails of any weight are possible, so one of n errors can be of any size with a chance of about 1 / n.
    """
    n, sizes = len(errors), np.abs(errors)
    typical = max(1.5 * np.partition(sizes, n // 2)[n // 2], 0.1 * sizes.mean())
    squares = sizes * sizes + 1e-4 * typical**2  # ties would have an infinite density
    variances = np.full((len(_TAILS), 1), typical**2)
    for _ in range(4):
        weights = 1 / (_TAILS + squares / variances)
        variances = (weights @ squares / weights.sum(axis=1))[:, None]
    constants = gammaln((_TAILS + 1) / 2) - gammaln(_TAILS / 2) - np.log(_TAILS * variances) / 2
    misfits = (_TAILS + 1) / 2 * np.log(1 + squares / (_TAILS * variances))
    misfits = np.minimum(misfits, np.log(n) - 1)
    return float((n * constants[:, 0] - misfits.sum(axis=1) + _LOG_PRIOR).max())
