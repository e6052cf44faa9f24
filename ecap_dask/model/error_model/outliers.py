"""Among relatives a whole family can be an outlier, and any rare variant of its own then fits it.

Few families cannot show whether their errors have heavy tails. So a feature's evidence is discounted if few
of its carriers are independent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MOST = 8.0  # of the log Bayes factor, that is discounted
_ONE_FAMILY, _ENOUGH = 1.8, 6.0  # independent carriers: what siblings count as, and those that lose nothing
_ROWS = 256


class Kin(NamedTuple):
    """What shows that samples are alike."""

    groups: np.ndarray | None
    by_kinship: bool

    def carriers(self, raw: np.ndarray, n: int, missing_code: float) -> np.ndarray:
        """For each row, the equal values that would have its kurtosis: among samples, and among groups."""
        found = np.full((2, len(raw)), np.inf)
        if self.groups is not None:
            order = np.argsort(self.groups, kind="stable")
            firsts = np.unique(self.groups[order], return_index=True)[1]
        for start in range(0, len(raw), _ROWS):
            values = raw[(part := slice(start, start + _ROWS)), :n]
            values = np.where(values == missing_code, np.nan, values)
            values = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
            found[0, part] = _count(values)
            if self.groups is not None:
                found[1, part] = _count(np.add.reduceat(values[:, order], firsts, axis=1))
        return found

    def log_discounts(self, carriers: np.ndarray, alike: np.ndarray | float = 1.0) -> np.ndarray:
        """``alike`` is x'Kx, which is 1 if the carriers are unrelated."""
        independent = np.minimum(carriers[0] / alike, carriers[1] * _ONE_FAMILY)
        return _MOST * ((_ENOUGH - independent) / (_ENOUGH - _ONE_FAMILY)).clip(0, 1) ** 2


def _count(values: np.ndarray) -> np.ndarray:
    squares = values * values
    fourths = np.einsum("ij,ij->i", squares, squares)
    return np.divide(squares.sum(axis=1) ** 2, fourths, out=np.full(len(values), np.inf), where=fourths > 0)
