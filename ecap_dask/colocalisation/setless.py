"""The signal of a trait that is significant but has no credible set, from each variant's own test."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from ecap_dask.model.g_prior import GPrior

NO_SET = -1
"""In place of the number of a credible set."""
_LEADING = 3.0  # log Bayes factors this close to the best mark where the signal lies
_VALUES = 10  # of g, which reach beyond any signal that lacks a set


def with_factors(variants: pd.DataFrame) -> pd.DataFrame:
    """The tested variants, with ``z`` and ``log_bayes_factor`` if there is one signal (Wakefield 2009)."""
    tested = variants[
        variants["minus_log10_p"].notna() & (variants.get("status", "candidate") == "candidate")
    ]
    sizes = -ndtri_exp(-tested["minus_log10_p"].to_numpy(float) * np.log(10) - np.log(2))
    z = sizes * np.sign(tested["z" if "z" in tested else "marginal_coef"].fillna(0).to_numpy(float))
    if "conditional_z" in tested:  # which leaves out the signals that were conditioned on
        z = tested["conditional_z"].fillna(pd.Series(z, tested.index)).to_numpy(float)
        sizes = np.abs(z)
    g, log_weights = (own[:_VALUES, None] for own in GPrior.weighted()[:2])
    logs = np.logaddexp.reduce(log_weights + 0.5 * (sizes**2 * g / (1 + g) - np.log1p(g)))
    return tested.assign(z=z, log_bayes_factor=logs)


def leading(variants: pd.DataFrame) -> pd.DataFrame:
    """The rows that stand in for a set's members, the likeliest first."""
    rows = with_factors(variants).sort_values("log_bayes_factor", ascending=False, kind="stable")
    rows = rows[rows["log_bayes_factor"] > rows["log_bayes_factor"].max() - _LEADING]
    return rows.assign(credible_set=NO_SET, fragile=False, min_correlation=0.0)
