"""A linear map of the samples under which their errors are independent.

The errors of y have covariance σ² (h K + (1 − h) C), for a kinship K, a share h and the noise's covariance C.
The map N removes the intercept and covariates, and has N C N' = I and N K N' = diag(κ). So for any h,
dividing by √(h κ + 1 − h) leaves the plain regression problem (as in Lippert et al. 2011).
"""

from __future__ import annotations

import hashlib
from dataclasses import astuple, dataclass, fields
from functools import cached_property

import numpy as np

from ecap_dask.model.columns import Response
from ecap_dask.model.noise import NoiseCovariance

SINGLE_PRECISION = 750  # samples, above which a kinship and its eigenvectors are held in float32


@dataclass(frozen=True)
class Contrasts:
    """Without a kinship. N then has n rows, of which q are redundant."""

    noise: NoiseCovariance
    weighted_basis: np.ndarray  # (q, n), orthonormal: the whitened intercept and covariates
    eigenvalues: np.ndarray  # κ, for each row of N, the largest first
    kinship_times_basis: np.ndarray  # (q, n): the scaled K times the intercept and covariates' basis

    @cached_property
    def fingerprint(self) -> str:
        hasher = hashlib.sha256()
        for value in (*astuple(self.noise), *(getattr(self, part.name) for part in fields(self)[1:])):
            if value is not None:
                hasher.update(np.ascontiguousarray(value).data)
        return hasher.hexdigest()

    @property
    def is_identity(self) -> bool:
        """For vectors that have the covariates projected out already."""
        return self.noise.is_identity and self.noise.typical_weight == 1

    @property
    def n_exact(self) -> int:
        """The leading contrasts whose variances are not approximated."""
        return len(self.eigenvalues)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """N v, from shape (..., n) to (..., rows of N)."""
        return self.rotate(self.noise.whiten(vectors))

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """N'v."""
        return self.noise.transposed(self.rotate_back(vectors))

    def rotate(self, weighted: np.ndarray) -> np.ndarray:
        """The orthogonal part of N."""
        return self.project(weighted)

    def rotate_back(self, vectors: np.ndarray) -> np.ndarray:
        return self.project(vectors)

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


@dataclass(frozen=True)
class KinshipContrasts(Contrasts):
    """N has n − q rows."""

    eigenvectors: np.ndarray  # (n − q, n)
    kinship_scale: float  # brings K to a mean variance of 1 beside the covariates

    @property
    def is_identity(self) -> bool:
        return False

    @property
    def n_exact(self) -> int:
        return len(self.eigenvectors)

    def rotate(self, weighted: np.ndarray) -> np.ndarray:
        return product(weighted, self.eigenvectors.T)

    def rotate_back(self, vectors: np.ndarray) -> np.ndarray:
        return product(vectors, self.eigenvectors)

    def under(self, plain: Contrasts) -> KinshipContrasts:
        """The same kinship beside other noise. K is rebuilt from its eigenvectors, so it need not be kept."""
        factor = self.noise.colour(self.eigenvectors * np.sqrt(self.eigenvalues)[:, None])
        factor = factor.astype(self.eigenvectors.dtype, copy=False)
        values, vectors = _decompose(factor.T @ factor, 1.0, plain)
        on_basis, scale = self.kinship_times_basis, self.kinship_scale
        return KinshipContrasts(plain.noise, plain.weighted_basis, values, on_basis, vectors, scale)


def product(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """At the precision of ``matrix``, which is too large to convert."""
    return (vectors.astype(matrix.dtype, copy=False) @ matrix).astype(vectors.dtype, copy=False)


def find_contrasts(response: Response, noise: NoiseCovariance | None = None) -> Contrasts:
    """Without a kinship."""
    basis, n = response.full_basis, len(response.unit)
    noise = noise or NoiseCovariance.of(n)
    weighted = basis if noise.is_identity else np.linalg.qr(noise.whiten(basis).T)[0].T
    return Contrasts(noise, weighted, np.zeros(n), np.zeros_like(basis))


def with_kinship(plain: Contrasts, response: Response, kinship: np.ndarray) -> KinshipContrasts | None:
    """None if the covariates explain all of the kinship, which has shape (n, n)."""
    on_basis = product(response.full_basis, kinship)
    if not (scale := kinship_scale(float(np.trace(kinship, dtype=float)), on_basis, response)):
        return None
    values, vectors = _decompose(kinship, scale, plain)
    return KinshipContrasts(plain.noise, plain.weighted_basis, values, scale * on_basis, vectors, scale)


def kinship_scale(trace: float, on_basis: np.ndarray, response: Response) -> float:
    """0 if the covariates explain all of K."""
    left = trace - float(np.vdot(on_basis, response.full_basis))
    return response.dof / left if left > 1e-6 * trace else 0.0


def _decompose(kinship: np.ndarray, scale: float, plain: Contrasts) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, the largest first, and eigenvectors of P A K A'P, where P removes the covariates."""
    noise, basis, n = plain.noise, plain.weighted_basis, len(kinship)
    dtype, roots = np.float32 if n > SINGLE_PRECISION else np.float64, noise.root_precisions * np.sqrt(scale)
    if noise.group_share:
        kinship, roots = noise.whiten(noise.whiten(kinship).astype(dtype).T), np.full(n, np.sqrt(scale))
    crossed = product(basis * roots, kinship) * roots
    # The covariates' directions get the eigenvalue −1, which tells them from K's own null space.
    crossed -= 0.5 * (crossed @ basis.T - np.eye(len(basis))) @ basis
    projected = np.empty(kinship.shape, dtype)
    for start in range(0, n, 256):  # by rows, so that only one more matrix of this size is made
        rows = slice(start, start + 256)
        removed = basis[:, rows].T @ crossed + crossed[:, rows].T @ basis
        projected[rows] = kinship[rows] * roots[rows, None] * roots - removed
    del kinship
    if dtype == np.float64:
        values, vectors = np.linalg.eigh(projected)
    else:
        from scipy.linalg import eigh  # NumPy's would work in float64

        values, vectors = eigh(projected.T, overwrite_a=True, check_finite=False, driver="evd")
    kept = slice(None, len(basis) - 1, -1)
    return np.maximum(values[kept].astype(float), 0.0), np.ascontiguousarray(vectors[:, kept].T)
