"""From raw columns to the method's scale: covariates projected out, unit length.

A missing cell (NaN, or a code in int8 data) counts as its column's mean over the analysed samples.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.errors import NothingToFit
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, load, padded, splat, store, total
from ecap_dask.model.error_model.outliers import Kin

EXPLAINED = 1e-11  # share of a sum of squares below which what the covariates leave is rounding error


@dataclass(frozen=True)
class Response:
    """y with the intercept and covariates projected out."""

    values: np.ndarray  # (n,), as given
    unit: np.ndarray  # (n,), of unit length
    norm: float
    mean: float
    basis: np.ndarray  # (q − 1, n): orthonormal, and orthogonal to the intercept
    loadings: np.ndarray  # basis @ y
    covariate_means: np.ndarray
    to_basis: np.ndarray  # (covariates − means) @ to_basis gives basis.T
    null_model: Any = None  # the fit of the covariates, for a likelihood of model/laplace
    observed: np.ndarray | None = None  # y, if ``values`` are a working response of that model
    stated_dof: int | None = None  # where there are statistics and no samples
    working: Any = None  # how a working response was made; see model/laplace/working.py
    n_strata: int = 0  # leading rows of the basis that have no covariates, and so no coefficients
    kin: Kin | None = None  # if families or groups may be outliers

    def for_values(self, values: np.ndarray) -> Response:
        """Another response on the same samples and covariates."""
        deviations = values - values.mean()
        residual = deviations - (loadings := self.basis @ deviations) @ self.basis
        norm = float(np.linalg.norm(residual))
        return replace(
            self, values=values, unit=residual / norm, norm=norm, mean=float(values.mean()), loadings=loadings
        )

    @property
    def dof(self) -> int:
        return self.stated_dof or len(self.unit) - len(self.basis) - 1

    @property
    def effective_dof(self) -> float:
        """A working response counts by its information, which for survival times is about the events."""
        return min(self.dof, float(self.working.weights.sum())) if self.working else self.dof

    @property
    def most_share(self) -> float:
        """That a background can have in the variance."""
        return self.working.most_share if self.working else 1.0

    @property
    def full_basis(self) -> np.ndarray:
        """With the intercept first, shape (q, n)."""
        return np.vstack([np.full(len(self.unit), len(self.unit) ** -0.5), self.basis])

    @property
    def probe(self) -> np.ndarray:
        """An arbitrary standardised vector. Only identical columns share their correlation with it."""
        vector = np.random.default_rng(0).normal(size=len(self.unit))
        vector -= vector.mean()
        vector -= (self.basis @ vector) @ self.basis
        return vector / np.linalg.norm(vector)


def covariate_basis(covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``basis``, ``covariate_means`` and ``to_basis``, as in a ``Response``.

    Covariates that repeat others add nothing to the basis, and share their coefficient.
    """
    means = covariates[0] + (covariates - covariates[0]).mean(axis=0)
    centred = covariates - means
    lengths = np.linalg.norm(centred, axis=0)
    lengths[lengths == 0] = 1.0
    left, singular, right = np.linalg.svd(centred / lengths, full_matrices=False)
    kept = singular**2 > EXPLAINED
    basis = np.ascontiguousarray(left[:, kept].T)
    return basis, means, right[kept].T / singular[kept] / lengths[:, None]


def _beside_strata(covariates: np.ndarray, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As ``covariate_basis``, with that of the strata's indicators first."""
    first, means = covariate_basis(strata)[0], covariates.mean(axis=0)
    left = covariates - means - first.T @ (first @ covariates)
    left *= np.square(left).sum(axis=0) > EXPLAINED * np.square(covariates - means).sum(axis=0)
    basis, _, to_basis = covariate_basis(left)
    return np.vstack([first, basis]), means, np.pad(to_basis, ((0, 0), (len(first), 0)))


def project_response(
    y: np.ndarray, covariates: np.ndarray, name: str = "y", strata: np.ndarray | None = None
) -> Response:
    if np.ptp(y) == 0:
        raise NothingToFit(
            f"The response {name!r} is constant ({y[0]:g}) over the {len(y)} analysed sample(s). "
            "Choose a response that varies."
        )
    count = 0 if strata is None else strata.shape[1]
    basis, means, to_basis = (
        covariate_basis(covariates) if strata is None or not count else _beside_strata(covariates, strata)
    )
    shifted = y - y[0]
    deviations = shifted - shifted.mean()
    loadings = basis @ deviations
    residual = deviations - loadings @ basis
    norm = float(np.linalg.norm(residual))
    if norm**2 <= EXPLAINED * (deviations @ deviations):
        raise NothingToFit(
            f"The covariates explain the response {name!r} exactly, leaving nothing to select. "
            "Remove the covariate that repeats it."
        )
    mean = float(y[0] + shifted.mean())
    return Response(y, residual / norm, norm, mean, basis, loadings, means, to_basis, n_strata=count)


class Scaling(NamedTuple):
    """What was taken out of each column: standardised = (raw − mean − loadings @ basis) / norm."""

    means: np.ndarray
    loadings: np.ndarray  # (columns, q − 1)
    norms: np.ndarray


def pad_rows(vectors: np.ndarray) -> np.ndarray:
    """A float64 copy with each row filled up with zeros to a whole number of lanes."""
    out = aligned(len(vectors), padded(vectors.shape[1]))
    out[:, : vectors.shape[1]] = vectors
    return out


def standardise(columns: np.ndarray, basis: np.ndarray, missing_code: float = np.inf) -> Scaling:
    """Standardise, in place, the raw feature in each padded row of ``columns``."""
    count = len(columns)
    scaling = Scaling(np.zeros(count), np.zeros((count, len(basis))), np.zeros(count))
    _standardise(columns, basis.shape[1], pad_rows(basis), missing_code, scaling)
    return scaling


@kernel
def _standardise(columns: np.ndarray, n: int, basis: np.ndarray, code: float, scaling: Scaling) -> None:
    length = columns.shape[1]
    for j in range(len(columns)):
        shift, linear, count = 0.0, 0.0, 0
        for i in range(n):
            if columns[j, i] != code and not math.isnan(columns[j, i]):
                shift = columns[j, i] if count == 0 else shift
                linear, count = linear + (columns[j, i] - shift), count + 1
        rest = linear / max(count, 1)
        for i in range(n):
            present = columns[j, i] != code and not math.isnan(columns[j, i])
            columns[j, i] = (columns[j, i] - shift) - rest if present else 0.0
        start = j * length
        for k in range(len(basis)):
            along = splat(0.0)
            for i in range(0, length, WIDTH):
                along += load(columns, start + i) * load(basis, k * length + i)
            loading = total(along)
            for i in range(0, length, WIDTH):
                store(columns, start + i, load(columns, start + i) - loading * load(basis, k * length + i))
            scaling.loadings[j, k] = loading
        squares = splat(0.0)
        for i in range(0, length, WIDTH):
            squares += load(columns, start + i) * load(columns, start + i)
        norm = math.sqrt(total(squares))
        for i in range(0, length, WIDTH):
            store(columns, start + i, load(columns, start + i) * (1.0 / norm if norm > 0 else 0.0))
        scaling.means[j], scaling.norms[j] = shift + rest, norm
