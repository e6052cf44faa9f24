"""The posterior of the log odds ratios given a model: normal around the mode, on the standardised scale."""

from __future__ import annotations

import numpy as np

from ecap_dask.model.logistic.laplace import EXACTLY, RESIDUALS, Logistic, fit_afresh, new_workspace
from ecap_dask.model.logistic.score import score_residuals, set_shape
from ecap_dask.model.prior import CONDITION_LIMIT


def log_odds_posterior(
    columns: np.ndarray, models: np.ndarray, likelihood: Logistic, lams: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Modes, shape (models, q + width), and factors F of the covariances F F'. The covariates come first.

    Each model has its own λ and g. A selection rule can pick a singular one: give it an infinite g.
    """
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
        work.design[q:m] = to_features[q:, q:].T @ values
        t = min(g[row] * set_shape(work, q, d, float(lams[row])), likelihood.most_t) if m > q else 1.0
        fit_afresh(work, likelihood, m, t, t)
        means[row, :size] = to_features @ work.mode[:m]
        factors[row, :size, :m] = to_features @ np.linalg.cholesky(work.covariance[:m, :m])
    return _with_every_covariate(likelihood, means, factors)


def _with_every_covariate(
    likelihood: Logistic, means: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (full, q), to_full = likelihood.to_full_basis.shape, likelihood.to_full_basis
    if full == q:
        return means, factors
    factors = np.pad(np.hstack([to_full @ factors[:, :q], factors[:, q:]]), ((0, 0), (0, 0), (0, full - q)))
    factors[:, :full, q - full :] = likelihood.left_out
    return np.hstack([means[:, :q] @ to_full.T, means[:, q:]]), factors


def _directions(values: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features, the eigenvalues that count, and the map from θ to the coefficients."""
    d, vectors = np.linalg.eigh(values @ values.T)
    spanned = d * CONDITION_LIMIT > d.max(initial=0)
    to_features = np.eye(q + len(d), q + spanned.sum())
    to_features[q:, q:] = vectors[:, spanned] / np.sqrt(d[spanned])
    return values, d[spanned], to_features


def efficient_residuals(likelihood: Logistic, features: np.ndarray) -> np.ndarray:
    """Of the model of these padded rows. A column's product with them is its score for entering."""
    work = new_workspace(likelihood, features, len(features))
    score_residuals(work, likelihood, np.arange(len(features), dtype=np.int32))
    return work.samples[RESIDUALS]
