"""A Bayesian false discovery rate across traits.

A fit chooses g for each model, so its Bayes factor ranks traits well but hardly ever favours "no effect".
The share of null traits therefore comes from a plainer factor whose mean over null traits is exactly 1, and
the fits' factors are scaled to agree with that share.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from ecap_dask.model.prior import Prior
from ecap_dask.model.score import marginals
from ecap_dask.model.working_set import WorkingSet

_EFFECT_VARIANCES = np.array([0.02, 0.08, 0.32])  # of a standardised variant, over the noise variance


def single_effect_log_factor(correlations: np.ndarray, dof: int, variants: int) -> float:
    """The log Bayes factor of "one of these variants has an effect" against "none has", under a g-prior.

    ``correlations`` has one for each of the ``variants``, or only for the strongest, which lowers the factor
    a little. ``dof`` is the samples less the intercept and covariates.
    """
    g, unexplained = dof * _EFFECT_VARIANCES[:, None], 1 - np.minimum(correlations**2, 1)
    logs = (dof - 1) / 2 * np.log1p(g) - dof / 2 * np.log1p(g * unexplained)
    return float(logsumexp(logs) - np.log(len(g) * variants))


def single_logistic_log_factor(space: WorkingSet, prior: Prior, variants: int) -> float:
    """The same for two classes. Correlations would overrate a rare variant whose carriers are cases."""
    singles, logs = np.arange(space.n_groups)[:, None], []
    for g in space.response.dof * _EFFECT_VARIANCES * np.pi**2 / 3:
        fixed = prior.at(0)._replace(likelihood=prior.likelihood._replace(g=g))
        logs.append(marginals(space.columns, space.xy, singles, fixed).log_joint[:, 0] + space.log_masses)
    return float(logsumexp(logs) - np.log(len(logs) * variants))


def null_count(log_factors: np.ndarray) -> int:
    """The most traits whose Bayes factors have a mean under 1. It errs towards too many."""
    sums = np.logaddexp.accumulate(np.sort(log_factors))
    return int((sums < np.log(np.arange(1, len(sums) + 1))).sum())


def local_fdr(log_factors: np.ndarray, nulls: int) -> np.ndarray:
    """Each trait's probability of having no effect, at the prior odds that make these sum to ``nulls``.

    The odds of an effect are at least those of one trait among all, and at most those of the two counts.
    """
    traits = len(log_factors)
    low, high = -np.log(traits + 1), np.log((traits - nulls + 1) / (nulls + 1))

    def surplus(log_odds: float) -> float:
        return expit(-log_odds - log_factors).sum() - nulls

    log_odds = high if surplus(high) >= 0 else low if surplus(low) <= 0 else brentq(surplus, low, high)
    return expit(-log_odds - log_factors)


def q_values(local: np.ndarray) -> np.ndarray:
    """For each trait, the expected share of nulls among the traits that are at least as sure."""
    ascending = np.sort(local)
    means = np.cumsum(ascending) / np.arange(1, len(local) + 1)
    return means[np.searchsorted(ascending, local, side="right") - 1]
