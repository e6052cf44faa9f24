"""Mixtures over models: thinning, pooled log odds, and the quantiles of a mixture of t distributions."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

_BISECTIONS = 17  # and then a straight line
_TABLE = 4096
_FINEST = 0.5  # over the count: the least weight that a sampled one needs to stand for


def thin(probabilities: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most ``count`` of these falling probabilities, reweighted to stand for all of them.

    The large ones are kept as they are, and the rest are sampled systematically (Fearnhead and
    Clifford 2003). Cutting off the tail instead would favour small models.
    """
    if len(probabilities) <= count:
        return np.arange(len(probabilities)), probabilities
    tails = np.cumsum(probabilities[::-1])[::-1][:count]
    # A posterior that is not diffuse needs fewer for the same precision.
    enough = np.arange(count) + np.ceil(tails / (tails[0] * _FINEST / count))
    count = int(max(min(enough.min(), count), 1))
    tails = tails[:count]
    shares = tails / (count - np.arange(count))
    kept = int(np.argmax(probabilities[:count] <= shares))
    marks = (np.arange(count - kept) + 0.5) * shares[kept]
    drawn = kept + np.searchsorted(np.cumsum(probabilities[kept:]), marks)
    chosen = np.concatenate([np.arange(kept), np.minimum(drawn, len(probabilities) - 1)])
    return chosen, np.concatenate([probabilities[:kept], np.full(count - kept, shares[kept])])


def pool_log_odds(odds: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of shape (samples, models): halfway between the log odds of the mean probability and the mean log odds.

    Where many features carry signal, each small model sees a part of it, and their mean probability is too
    near a half. The mean log odds are too sure where one small model is right.
    """
    case, control = (
        np.logaddexp.reduce(np.log(weights) - np.logaddexp(0, side), axis=1) for side in (-odds, odds)
    )
    return 0.5 * (case - control + odds @ weights)


@lru_cache(maxsize=4)
def _tabulated_cdf(dof: float) -> Callable[[np.ndarray], np.ndarray]:
    """Student's distribution function to about 1e-7, some thirty times quicker than the exact one."""
    from scipy.special import ndtr, stdtr

    squashed = np.linspace(-1, 1, _TABLE + 1)[1:-1]
    points = 2 * squashed / (1 - np.abs(squashed))
    table = np.concatenate([[0], ndtr(points) if np.isinf(dof) else stdtr(dof, points), [1, 1]])
    slopes = np.diff(table)

    def cdf(t: np.ndarray) -> np.ndarray:
        place = (t / (2 + np.abs(t)) + 1) * (_TABLE / 2)
        cell = place.astype(np.intp)
        return table[cell] + (place - cell) * slopes[cell]

    return cdf


def central_intervals(
    owner: np.ndarray, weights: np.ndarray, centres: np.ndarray, scales: np.ndarray, dof: float, level: float
) -> np.ndarray:
    """Equal-tailed intervals, shape (mixtures, 2). ``owner``, ascending, gives each component's mixture."""
    from scipy.special import ndtri, stdtrit

    if len(owner) == 0:
        return np.zeros((0, 2))
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    tails = np.array([[1 - level], [1 + level]]) / 2
    own = centres + scales * (ndtri(tails) if np.isinf(dof) else stdtrit(dof, tails))
    # A mixture's quantile lies between the least and the greatest of its components'.
    low, high = np.minimum.reduceat(own, starts, axis=1), np.maximum.reduceat(own, starts, axis=1)
    inverse_scales = 1 / np.maximum(scales, 1e-12 * (high - low).max(axis=0)[owner] + 1e-100)
    cdf = _tabulated_cdf(dof)
    at_low, at_high = np.zeros_like(low), np.ones_like(low)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        mass = np.add.reduceat(weights * cdf((middle[:, owner] - centres) * inverse_scales), starts, axis=1)
        below = mass < tails
        low, at_low = np.where(below, middle, low), np.where(below, mass, at_low)
        high, at_high = np.where(below, high, middle), np.where(below, at_high, mass)
    quantiles = low + (high - low) * (tails - at_low) / (at_high - at_low)
    on_spike = (low <= 0) & (high >= 0) & np.logical_or.reduceat(scales == 0, starts)
    return np.where(on_spike, 0.0, quantiles).T
