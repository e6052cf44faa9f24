"""The posterior of the covariates' coefficients, for any predictor."""

from __future__ import annotations

import numpy as np

from ecap_dask.posterior.mixtures import central_intervals
from ecap_dask.posterior.predictor import Predictor

_AT_A_TIME = 64  # covariates


def covariate_spreads(predictor: Predictor, level: float = 0.95) -> np.ndarray:
    """Shape (3, covariates): each coefficient's standard deviation, and the ends of its interval.

    They are NaN for a covariate that is constant, or that others repeat: the data cannot tell its effect.
    """
    lengths = np.linalg.norm(predictor.to_basis, axis=1)
    spanned = np.linalg.qr(predictor.to_basis / np.where(lengths, lengths, 1.0)[:, None])[0]
    known, found = (
        np.flatnonzero(np.square(spanned).sum(axis=1) > 1 - 1e-6),
        np.full((3, len(lengths)), np.nan),
    )
    weights, dof = predictor.weights, float(predictor.dof)
    for start in range(0, len(known), _AT_A_TIME):
        own = known[start : start + _AT_A_TIME]
        centres, scales = (each * lengths[own, None] for each in _slopes(predictor, own, 1 / lengths[own]))
        centres -= (centres @ weights)[:, None]
        variances = centres**2 + scales**2 * (1 / (1 - 2 / dof) if dof > 2 else np.inf)
        owner, shares = np.repeat(np.arange(len(own)), len(weights)), np.tile(weights, len(own))
        ends = central_intervals(owner, shares, centres.ravel(), scales.ravel(), dof, level)
        found[:, own] = np.sqrt(variances @ weights), *(predictor.covariate_coef[own] + ends.T)
    return found


def _slopes(predictor: Predictor, covariates: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each model, the centre and scale of the change in a prediction when one covariate takes its step.

    A prediction's variance is quadratic in the step, so its second difference is twice the change's variance.
    """
    count, kinship = len(covariates), predictor.given_kinship
    shifts = np.zeros((count, len(predictor.covariate_means)))
    shifts[np.arange(count), covariates] = steps
    points = predictor.covariate_means + np.vstack([shifts, -shifts, 0 * shifts[:1]])
    unrelated = kinship and (np.zeros((len(points), len(kinship.coef))), np.full(len(points), np.nan))
    centres, scales = predictor._mixture(
        np.tile(predictor.column_means, (len(points), 1)), points, unrelated, None
    )
    variances = (scales[:count] ** 2 + scales[count:-1] ** 2) / 2 - scales[-1] ** 2
    return (centres[:count] - centres[count:-1]) / 2, np.sqrt(variances.clip(0))
