"""The five hypotheses of Giambartolomei et al. (2014), for one signal of each study (Wallace 2021)."""

from __future__ import annotations

import numpy as np

from ecap_dask.colocalisation.priors import Priors

SURE = 0.8
_log_sum = np.logaddexp.reduce


def log_posterior(first: np.ndarray, second: np.ndarray, priors: Priors) -> np.ndarray:
    """Of no signal, the first alone, the second alone, two variants, and one; from log Bayes factors."""
    # The product of the sums less the sum of the products would lose every digit for one strong variant.
    before, after = (np.append(-np.inf, np.logaddexp.accumulate(own)[:-1]) for own in (second, second[::-1]))
    apart = _log_sum(first + np.logaddexp(before, after[::-1]))
    p1, p2, p12 = np.log([priors.p1, priors.p2, priors.p12])
    logs = np.array(
        [0, p1 + _log_sum(first), p2 + _log_sum(second), p1 + p2 + apart, p12 + _log_sum(first + second)]
    )
    return logs - _log_sum(logs)


def verdict(logs: np.ndarray, priors: Priors, may_differ: bool = True) -> tuple[str, float]:
    """With the p12 at which it would change, or NaN if none would. An unclear one would become shared."""
    h3, h4 = np.exp(logs[3:])
    if h3 > SURE and may_differ:
        name, needed = "distinct", np.log(h3 / SURE - (1 - h4))
    else:
        name, needed = "shared" if h4 > SURE else "unclear", np.log(SURE / (1 - SURE)) + _log_sum(logs[:4])
    log_p12 = np.log(priors.p12) + needed - logs[4]
    return name, float(np.exp(log_p12)) if log_p12 < 0 else np.nan
