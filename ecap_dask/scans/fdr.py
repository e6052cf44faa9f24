"""False discovery rates across traits, from their p-values (Storey 2002)."""

from __future__ import annotations

import numpy as np

_DULL = 0.5  # p-values above it are taken for those of null traits
FEW_TRAITS = 20  # traits, under which their share is too rough to lower a rate by
_SUSPECT = 0.2  # a null share


def null_share(p: np.ndarray) -> float:
    """It errs towards too many."""
    return float(min((np.count_nonzero(p > _DULL) + 1) / ((1 - _DULL) * len(p)), 1.0))


def warnings(share: float, count: int) -> list[str]:
    if not (count >= FEW_TRAITS and share < _SUSPECT):  # loci have a share of NaN
        return []
    return [
        f"Only an estimated {share:.0%} of the traits have no effect. Confounding can do that too, as from "
        "relatives, ancestry or batches, and the calls would then be false. Unless the traits were chosen "
        "for their effects, check the covariates, or give --kinship."
    ]


def q_values(p: np.ndarray, share: float) -> np.ndarray:
    """For each trait, the least false discovery rate at which it is called.

    It is never under the p-value, or a small share would call traits that show nothing themselves.
    """
    from scipy.stats import false_discovery_control  # slow to import

    return ((share if len(p) >= FEW_TRAITS else 1.0) * false_discovery_control(p)).clip(p, 1.0)


def local_fdr(p: np.ndarray, share: float) -> np.ndarray:
    """Each trait's probability of being null, by Grenander's falling density (as in Strimmer 2008)."""
    from scipy.optimize import isotonic_regression

    values, places, counts = np.unique(p, return_inverse=True, return_counts=True)
    gaps = isotonic_regression(np.diff(values, prepend=0.0) / counts, weights=counts).x
    return (share * len(p) * gaps)[places].clip(p, 1.0)
