"""The covariance C = S (γ G + (1 − γ) W⁻¹) S of the noise.

W holds the weights that were given, and S the sizes that were learnt; both are diagonal. G is 1 for two
samples of one group, and γ is the groups' share of the variance. C has a block for each group, so whitening
takes O(n) operations at any number of samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class NoiseCovariance:
    """Vectors are rows. A is the whitening, with A C A' = I."""

    root_weights: np.ndarray  # (n,), scaled so that 1/weight has mean 1
    typical_weight: float = 1.0  # the harmonic mean that they had
    groups: np.ndarray | None = None  # (n,): 0, 1, 2 …
    group_share: float = 0.0
    sizes: np.ndarray | float = 1.0

    @classmethod
    def of(cls, n: int, weights: np.ndarray | None = None) -> NoiseCovariance:
        if weights is None:
            return cls(np.ones(n))
        typical = float(1 / np.mean(1 / weights))
        return cls(np.sqrt(weights / typical), typical)

    @cached_property
    def is_identity(self) -> bool:
        return not self.group_share and bool((self.root_precisions == 1).all())

    @cached_property
    def root_precisions(self) -> np.ndarray:
        return self.root_weights / self.sizes

    @property
    def diagonal(self) -> np.ndarray:
        return self.sizes**2 * (self.group_share + (1 - self.group_share) / self.root_weights**2)

    @property
    def redundancy(self) -> float:
        """The sum of a sample's squared correlations with all, on average."""
        if self.groups is None:
            return 1.0
        return 1 + self.group_share**2 * (np.bincount(self.groups)[self.groups].mean() - 1)

    def scaled(self, sizes: np.ndarray) -> NoiseCovariance:
        """With standard deviations in proportion to these times its own, and the same mean variance."""
        return replace(self, sizes=self.sizes * sizes / np.sqrt(np.mean(self.diagonal * sizes**2)))

    def whiten(self, vectors: np.ndarray) -> np.ndarray:
        """A v."""
        return vectors if self.is_identity else self._within(vectors * self.root_precisions, -0.5)

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """A'v."""
        return self._within(vectors, -0.5) * self.root_precisions

    def colour(self, vectors: np.ndarray) -> np.ndarray:
        """A⁻¹v."""
        return self._within(vectors, 0.5) / self.root_precisions

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """C v."""
        return self._within(vectors / self.root_precisions, 1.0) / self.root_precisions

    @cached_property
    def _directions(self) -> tuple[Any, np.ndarray]:
        """Sparse rows of unit length, one for each group, and the variance of weighted samples along each."""
        from scipy.sparse import csr_array

        assert self.groups is not None
        totals = np.bincount(self.groups, self.root_weights**2)
        values = self.root_weights / np.sqrt(totals[self.groups])
        rows = csr_array((values, (self.groups, np.arange(len(values)))))
        return rows, 1 - self.group_share + self.group_share * totals

    def _within(self, vectors: np.ndarray, power: float) -> np.ndarray:
        """Times this power of the weighted samples' covariance."""
        if not self.group_share:
            return vectors
        (rows, variances), rest = self._directions, (1 - self.group_share) ** power
        return rest * vectors + ((vectors @ rows.T) * (variances**power - rest)) @ rows
