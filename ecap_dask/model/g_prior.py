"""The prior on g, which is the variance of a true feature's z-score where features are uncorrelated.

It is discrete, on 1 + g = 5, 20, 80 and so on. Beyond the weights that are given, each value has half the
weight of the last. That is the tail of a Cauchy prior on the effects, so no effect is too large for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecap_dask.settings import Settings

VALUES = 5.0 * 4.0 ** np.arange(28) - 1  # the last is beyond what an exact fit asks for
DEFAULT_WEIGHTS = (1.0, 1.0, 1.0, 1.0, 1.0)


class GPrior(NamedTuple):
    """Without any value, each model gets the g that suits it best, as in the paper."""

    values: np.ndarray  # ascending
    log_weights: np.ndarray
    log_tails: np.ndarray  # of the summed weights of the values after each

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> GPrior:
        weights = weights / weights.sum()
        tails = np.append(np.cumsum(weights[::-1])[::-1], 0.0)[1:]
        return cls(values, *np.log(np.maximum([weights, tails], 1e-300)))

    @classmethod
    def weighted(cls, weights: Sequence[float] = DEFAULT_WEIGHTS) -> GPrior:
        tail = weights[-1] * 0.5 ** np.arange(1, len(VALUES) - len(weights) + 1)
        return cls.of(VALUES, np.append(weights, tail))

    @classmethod
    def fixed(cls, g: float) -> GPrior:
        return cls.of(np.array([float(g)]), np.ones(1))


BEST_G = GPrior(np.zeros(0), np.zeros(0), np.zeros(0))


def g_weights(settings: Settings) -> tuple[float, ...] | None:
    """None where g is given, or maximised."""
    if settings.g is not None:
        return None
    return settings.g_prior or (None if settings.preset == "paper" else DEFAULT_WEIGHTS)


def prior_on_g(settings: Settings) -> GPrior:
    if weights := g_weights(settings):
        return GPrior.weighted(weights)
    return BEST_G if settings.g is None else GPrior.fixed(settings.g)
