"""The posterior of the coefficients given a model: normal around the mode, on the standardised scale."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecap_dask.model.columns import pad_rows
from ecap_dask.model.laplace.null import WIDE_SPREAD, dense_fit
from ecap_dask.model.laplace.score import set_shape
from ecap_dask.model.laplace.solver import EXACTLY, fit_at
from ecap_dask.model.laplace.workspace import Laplace, new_workspace
from ecap_dask.model.prior import CONDITION_LIMIT

_FLAT = 1e-6  # as a precision
_COVARIATE_SPREAD = 2.5  # keeps a covariate that separates the classes finite, and hardly moves any other


class Modes(NamedTuple):
    """The forced terms come first, and then the features."""

    means: np.ndarray  # (models, terms)
    factors: np.ndarray  # F, of the covariances F F'


def posterior_modes(
    columns: np.ndarray, models: np.ndarray, likelihood: Laplace, lams: np.ndarray, g: np.ndarray
) -> Modes:
    """Each model has its own λ and g. A selection rule can pick a singular one: give it an infinite g."""
    likelihood = likelihood._replace(settled=EXACTLY)
    q, work = len(likelihood.start), new_workspace(likelihood, columns, models.shape[1])
    means = np.zeros((len(models), q + models.shape[1]))
    factors = np.zeros((*means.shape, means.shape[1]))
    bases: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
    for row, model in enumerate(models):
        if (key := model.tobytes()) not in bases:
            bases[key] = _directions(columns[model[model >= 0]], q)
        values, d, to_features = bases[key]
        size, m = to_features.shape
        t = g[row] * set_shape(work, q, d, float(lams[row])) / likelihood.information if m > q else 1.0
        # The prior's shape goes into the design. The solver's start ignores it, and could lie far outside it.
        to_features = to_features / np.sqrt(np.append(np.ones(q), work.precisions[q:m]))
        work.design[q:m], work.precisions[q:m] = to_features[q:, q:].T @ values * likelihood.stretch, 1.0
        fit_at(work, likelihood, m, min(t, likelihood.most_t))
        means[row, :size] = to_features @ work.mode[:m]
        factors[row, :size, :m] = to_features @ np.linalg.cholesky(work.covariance[:m, :m])
    return Modes(means, factors)


def _directions(values: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features, the eigenvalues that count, and the map from θ to the coefficients."""
    d, vectors = np.linalg.eigh(values @ values.T)
    spanned = d * CONDITION_LIMIT > d.max(initial=0)
    to_features = np.eye(q + len(d), q + spanned.sum())
    to_features[q:, q:] = vectors[:, spanned] / np.sqrt(d[spanned])
    return values, d[spanned], to_features


def best_level(outcome: Any, linear: np.ndarray) -> float:
    """The constant that is best added to this linear predictor."""
    ones, offset = pad_rows(np.array([np.ones(len(linear)), linear]))
    return float(dense_fit(outcome, ones, offset, ones[None], np.array([_FLAT])).coef[0])


def covariate_fit(
    null: Laplace, basis: np.ndarray, from_features: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients on ``basis``, of the intercept and covariates, and their posterior precision.

    κ takes out the bias of fitting many covariates, which in matched pairs is a factor of two. It does not
    apply to the overall level, nor to a sample that has a covariate to itself.
    """
    (full, n), has_power = basis.shape, null.powers > 0
    ones, features = pad_rows(np.array([np.ones(n), from_features]))
    powers, stretch = np.where(has_power, null.powers, ones), np.where(has_power, null.stretch, ones)
    spreads = np.append(WIDE_SPREAD, np.full(full - 1, _COVARIATE_SPREAD))
    offset = best_level(null.outcome, np.zeros(n)) * ones + features * stretch
    fit = dense_fit(null.outcome, powers, offset, pad_rows(basis) * stretch, 1 / (n * spreads**2))
    level = best_level(null.outcome, from_features + fit.coef @ basis)
    return fit.coef + level * basis.sum(axis=1), fit.precision


def with_covariates(
    likelihood: Laplace, basis: np.ndarray, modes: Modes, weights: np.ndarray, from_features: np.ndarray
) -> tuple[Modes, np.ndarray]:
    """The modes with ``basis``, of the intercept and covariates, in the place of the likelihood's own terms.

    The covariates are fitted anew, unshrunk, beside ``from_features``: the features' mean part in the linear
    predictor. Each model departs from that fit by its own level and scale. Also returns a factor of the
    covariance that is left, which all models share.
    """
    q, (means, factors) = len(likelihood.terms), modes
    if len(basis) == 1:
        return modes, np.zeros((1, 0))
    centre, precision = covariate_fit(likelihood, basis, from_features)
    to_basis = pad_rows(basis) @ likelihood.plain_terms.T
    own = to_basis @ np.linalg.inv(to_basis.T @ precision @ to_basis) @ to_basis.T
    values, vectors = np.linalg.eigh(np.linalg.inv(precision) - own)
    on_basis = centre + (means[:, :q] - weights @ means[:, :q]) @ to_basis.T
    modes = Modes(np.hstack([on_basis, means[:, q:]]), np.hstack([to_basis @ factors[:, :q], factors[:, q:]]))
    return modes, np.ascontiguousarray((vectors * np.sqrt(values.clip(0)))[:, q:])
