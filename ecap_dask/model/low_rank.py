"""Contrasts for a kinship that is too large to decompose, at one h and for one response.

The leading eigenvectors U of K keep their own eigenvalues, and all other directions share one. That gives an
approximate covariance Ṽ. With S some leading features, the response is replaced by

    X_S β̂ + Ṽ V⁻¹ (y − X_S β̂)

so a column's product with the residual is exact, and only the products between columns are approximate.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecap_dask.model.contrasts import KinshipContrasts, product


@dataclass(frozen=True)
class LowRankContrasts(KinshipContrasts):
    """``eigenvectors`` holds U alone. A block reflection gives the other contrasts, at a cost of n r each."""

    response: np.ndarray  # (m,)
    length: float  # √(y'V⁻¹y)

    @cached_property
    def _reflection(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows B of the basis and U; and small matrices, by which B's span turns into the first axes."""
        rows = np.vstack([self.weighted_basis.astype(np.float32), self.eigenvectors])
        left, singular, right = np.linalg.svd(rows[:, : len(rows)].T.astype(float))
        turn = -right.T @ left.T  # which makes the top block of B' negative definite, and so far from I
        return rows, turn, (left / (1 + singular)) @ left.T

    def rotate(self, weighted: np.ndarray) -> np.ndarray:
        rows, turn, inverse = self._reflection
        k, along = len(rows), product(weighted, rows.T)
        shift = (weighted[..., :k] - along @ turn) @ inverse @ turn.T
        rest = weighted[..., k:] + product(shift, rows)[..., k:]
        return np.concatenate([along[..., len(self.weighted_basis) :], rest], axis=-1)

    def rotate_back(self, vectors: np.ndarray) -> np.ndarray:
        rows, turn, inverse = self._reflection
        k, r = len(rows), self.n_exact
        back = np.zeros((*vectors.shape[:-1], rows.shape[1]))
        back[..., k:] = vectors[..., r:]
        back[..., :k] = top = product(back, rows.T) @ turn @ inverse
        along = -top @ turn.T
        along[..., k - r :] += vectors[..., :r]
        return back + product(along, rows)

    def of_response(self, unit: np.ndarray) -> np.ndarray:
        return self.response

    def response_length(self, whitened: np.ndarray) -> float:
        return self.length
