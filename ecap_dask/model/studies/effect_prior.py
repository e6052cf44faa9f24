"""The prior on one variant's effects in the studies.

In study k the effect, on the scale of z, is w_k β_k. The weights w are the precisions of an effect per
allele, scaled so that their squares sum to 1. The prior on β is a mixture:

- *Together:* β is normal, with one variance g and the correlation ρ between any two studies.
- *Apart:* the variant acts in each study with some chance, and in one at least. Where it acts, β_k is normal
  with a g of its own, so the studies' units need not agree.

Each g has the usual prior, and each signal of a model has its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.prior import log_sum_exp

_LEAST_VALUES, _REACH = 4, 8.0  # of g; and the largest that is tried, over the largest χ²


class EffectPrior(NamedTuple):
    correlations: np.ndarray
    together: np.ndarray  # the weight of each ρ
    shares: np.ndarray  # the chances to act in a study
    apart: np.ndarray  # the weight of each


EFFECTS = EffectPrior(np.array([0.8, 0.99]), np.array([0.4, 0.3]), np.array([0.2, 0.8]), np.full(2, 0.15))


def within_reach(prior: GPrior, largest: float) -> GPrior:
    """Without the values of g far beyond this χ². The last that is kept takes over their weight."""
    count = max(int(np.searchsorted(prior.values, _REACH * largest)), _LEAST_VALUES)
    weights = np.exp(prior.log_weights[:count])
    weights[-1] += np.exp(prior.log_weights[count:]).sum()
    return GPrior.of(prior.values[:count], weights)


def posterior_means(
    prior: EffectPrior, g: GPrior, scores: np.ndarray, information: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log Bayes factors, and β's means and variances. Arguments have the shape (signals, studies).

    The log likelihood of β is Σ β scores − β² information / 2.
    """
    parts, values = list[tuple[np.ndarray, ...]](), g.values[:, None, None]
    for rho, weight in zip(prior.correlations, prior.together, strict=True):
        own, common = values * (1 - rho), values[:, :, 0] * rho
        kept = 1 / (1 + own * information)
        pull, spread = (scores * kept).sum(axis=2), 1 + common * (information * kept).sum(axis=2)
        logs = (
            (scores**2 * own * kept + np.log(kept)).sum(axis=2) + common * pull**2 / spread - np.log(spread)
        )
        means = kept * (own * scores + (common * pull / spread)[:, :, None])
        squares = means**2 + own * kept + kept**2 * (common / spread)[:, :, None]
        parts += zip(logs / 2 + np.log(weight) + g.log_weights[:, None], means, squares, strict=True)
    variances = values / (1 + values * information)
    logs = (scores**2 * variances - np.log1p(values * information)) / 2 + g.log_weights[:, None, None]
    slab = log_sum_exp(logs)
    by_g, means = np.exp(logs - slab), scores * variances
    means, squares = (by_g * means).sum(axis=0), (by_g * (means**2 + variances)).sum(axis=0)
    for share, weight in zip(prior.shares, prior.apart, strict=True):
        odds = np.where(present, slab + np.log(share / (1 - share)), -np.inf)
        either = np.logaddexp(0, odds)
        some = np.maximum(-np.expm1(-either.sum(axis=1)), 1e-300)
        nowhere = present.sum(axis=1) * np.log1p(-share)
        logs = either.sum(axis=1) + np.log(some) + nowhere - np.log(-np.expm1(nowhere)) + np.log(weight)
        acts = np.exp(odds - either) / some[:, None]
        parts.append((logs, acts * means, acts * squares))
    logs, means, squares = map(np.array, zip(*parts, strict=True))
    weights = np.exp(logs - (total := log_sum_exp(logs)))[:, :, None]
    means = (weights * means).sum(axis=0)
    return total, means, np.maximum((weights * squares).sum(axis=0) - means**2, 0.0)
