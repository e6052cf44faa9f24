"""A linear map of the samples under which their errors are independent.

The errors of y have covariance σ² (h K + (1 − h) W⁻¹), for a kinship K, a share h and diagonal weights W.
The map N removes the intercept and covariates, and has N W⁻¹ N' = I and N K N' = diag(κ). So for any h,
dividing by √(h κ + 1 − h) leaves the plain regression problem (as in Lippert et al. 2011).
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ecap_dask.model.columns import Response

SINGLE_PRECISION = 750  # samples, above which a kinship and its eigenvectors are held in float32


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
        hasher = hashlib.sha256()
        for part in fields(self):
            if (value := getattr(self, part.name)) is not None:
                hasher.update(np.ascontiguousarray(value).data)
        return hasher.hexdigest()

    @cached_property
    def is_identity(self) -> bool:
        """For vectors that have the covariates projected out already."""
        return self.eigenvectors is None and self.typical_weight == 1 and not self._is_weighted

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.root_weights != 1).any())

    @property
    def n_exact(self) -> int:
        """The leading contrasts whose variances are not approximated."""
        return len(self.eigenvalues if self.eigenvectors is None else self.eigenvectors)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """N v, from shape (..., n) to (..., m)."""
        return self.rotate(vectors * self.root_weights if self._is_weighted else vectors)

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """N'v, from shape (..., m) to (..., n)."""
        return self.rotate_back(vectors) * self.root_weights

    def rotate(self, weighted: np.ndarray) -> np.ndarray:
        """The orthogonal part of N."""
        return self.project(weighted) if self.eigenvectors is None else product(weighted, self.eigenvectors.T)

    def rotate_back(self, vectors: np.ndarray) -> np.ndarray:
        return self.project(vectors) if self.eigenvectors is None else product(vectors, self.eigenvectors)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        basis = self.weighted_basis.astype(np.result_type(vectors, np.float32), copy=False)
        return vectors - (vectors @ basis.T) @ basis

    def of_response(self, unit: np.ndarray) -> np.ndarray:
        """The contrasts that stand for y."""
        return self.apply(unit)

    def response_length(self, whitened: np.ndarray) -> float:
        """√(y'V⁻¹y), from those contrasts once they are whitened."""
        return float(np.sqrt(whitened @ whitened))

    def variances(self, h: float) -> np.ndarray:
        return h * self.eigenvalues + (1 - h)

    def log_determinant(self, h: float) -> float:
        return float(np.log(self.variances(h)).sum())


def product(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """At the precision of ``matrix``, which is too large to convert."""
    return (vectors.astype(matrix.dtype, copy=False) @ matrix).astype(vectors.dtype, copy=False)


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
    on_basis = product(basis, kinship)
    if not (scale := kinship_scale(float(np.trace(kinship, dtype=float)), on_basis, response)):
        return plain
    values, vectors = _decompose(kinship, roots * np.sqrt(scale), weighted)
    kept = slice(None, len(basis) - 1, -1)
    eigenvectors, eigenvalues = np.ascontiguousarray(vectors[:, kept].T), np.maximum(values[kept], 0.0)
    return Contrasts(roots, typical, weighted, eigenvectors, eigenvalues, scale, scale * on_basis)


def kinship_scale(trace: float, on_basis: np.ndarray, response: Response) -> float:
    """0 if the covariates explain all of K."""
    left = trace - float(np.vdot(on_basis, response.full_basis))
    return response.dof / left if left > 1e-6 * trace else 0.0


def _decompose(kinship: np.ndarray, roots: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of P R K R P, by rows, so that only one more matrix of this size is made."""
    crossed = product(basis * roots, kinship) * roots
    # The covariates' directions get the eigenvalue −1, which tells them from K's own null space.
    crossed -= 0.5 * (crossed @ basis.T - np.eye(len(basis))) @ basis
    projected = np.empty(kinship.shape, np.float32 if len(roots) > SINGLE_PRECISION else np.float64)
    for start in range(0, len(roots), 256):
        rows = slice(start, start + 256)
        removed = basis[:, rows].T @ crossed + crossed[:, rows].T @ basis
        projected[rows] = kinship[rows] * roots[rows, None] * roots - removed
    if projected.dtype == np.float64:
        return np.linalg.eigh(projected)
    from scipy.linalg import eigh  # NumPy's would work in float64

    values, vectors = eigh(projected.T, overwrite_a=True, check_finite=False, driver="evd")
    return values.astype(float), vectors
