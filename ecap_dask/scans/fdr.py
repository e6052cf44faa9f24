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
    ascending = np.sort(p)
    rates = (share if len(p) >= FEW_TRAITS else 1.0) * len(p) * ascending / np.arange(1, len(p) + 1)
    return np.minimum.accumulate(rates[::-1])[::-1][np.searchsorted(ascending, p)].clip(p, 1.0)


def local_fdr(p: np.ndarray, share: float) -> np.ndarray:
    """Each trait's probability of being null, by Grenander's falling density (as in Strimmer 2008)."""
    values, places, counts = np.unique(p, return_inverse=True, return_counts=True)
    widths: list[float] = []
    masses: list[int] = []
    lengths: list[int] = []
    for width, mass in zip(np.diff(values, prepend=0.0).tolist(), counts.tolist(), strict=True):
        length = 1
        while widths and mass * widths[-1] >= masses[-1] * width:
            width, mass, length = width + widths.pop(), mass + masses.pop(), length + lengths.pop()
        widths.append(width)
        masses.append(mass)
        lengths.append(length)
    return np.repeat(share * len(p) * np.divide(widths, masses), lengths)[places].clip(p, 1.0)
