"""A linear map of the samples under which their errors are independent.

The errors of y have covariance σ² (h K + (1 − h) W⁻¹), for a kinship K, a share h and diagonal weights W.
The map N removes the intercept and covariates, and has N W⁻¹ N' = I and N K N' = diag(κ). So for any h,
dividing by √(h κ + 1 − h) leaves the plain regression problem (as in Lippert et al. 2011).
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecap_dask.model.columns import Response


@dataclass(frozen=True)
class Contrasts:
    """N has m rows: n − q with a kinship, and else n, of which q are redundant."""

    root_weights: np.ndarray  # (n,), scaled so that 1/weight has mean 1
    typical_weight: float  # the harmonic mean that they had
    weighted_basis: np.ndarray  # (q, n), orthonormal
    eigenvectors: np.ndarray | None  # (m, n)
    eigenvalues: np.ndarray  # κ, shape (m,), the largest first
    kinship_scale: float  # brings K to a mean variance of 1 beside the covariates
    kinship_times_basis: np.ndarray  # (q, n): the scaled K times the intercept and covariates' basis

    @cached_property
    def fingerprint(self) -> str:
        arrays = self.root_weights, self.weighted_basis, self.eigenvalues, self.eigenvectors
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays if array is not None)).hexdigest()

    @cached_property
    def is_identity(self) -> bool:
        """For vectors that have the covariates projected out already."""
        return self.eigenvectors is None and self.typical_weight == 1 and bool((self.root_weights == 1).all())

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """N v, from shape (..., n) to (..., m)."""
        weighted = vectors * self.root_weights
        return self._project(weighted) if self.eigenvectors is None else weighted @ self.eigenvectors.T

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """N'v, from shape (..., m) to (..., n)."""
        back = self._project(vectors) if self.eigenvectors is None else vectors @ self.eigenvectors
        return back * self.root_weights

    def variances(self, h: float) -> np.ndarray:
        return h * self.eigenvalues + (1 - h)

    def log_determinant(self, h: float) -> float:
        return float(np.log(self.variances(h)).sum())

    def _project(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - (vectors @ self.weighted_basis.T) @ self.weighted_basis


def find_contrasts(
    response: Response, weights: np.ndarray | None = None, kinship: np.ndarray | None = None
) -> Contrasts:
    """``weights`` has shape (n,) and ``kinship`` (n, n). One that the covariates explain counts as none."""
    basis, n = response.full_basis, len(response.unit)
    typical = 1.0 if weights is None else float(1 / np.mean(1 / weights))
    roots = np.ones(n) if weights is None else np.sqrt(weights / typical)
    weighted = basis if weights is None else np.linalg.qr((basis * roots).T)[0].T
    plain = Contrasts(roots, typical, weighted, None, np.zeros(n), 0.0, np.zeros_like(basis))
    if kinship is None:
        return plain
    on_basis = basis @ kinship
    trace = np.trace(kinship) - np.vdot(on_basis, basis)
    if trace <= 1e-9 * np.trace(kinship):
        return plain
    scale = response.dof / trace
    projected = plain._project(plain._project(kinship * roots * (scale * roots[:, None])).T)
    # The covariates' directions get the eigenvalue −1, which tells them from K's own null space.
    projected -= weighted.T @ weighted
    values, vectors = np.linalg.eigh(projected)
    kept = slice(None, len(basis) - 1, -1)
    eigenvectors = np.ascontiguousarray(vectors[:, kept].T)
    return Contrasts(
        roots, typical, weighted, eigenvectors, np.maximum(values[kept], 0), scale, scale * on_basis
    )
