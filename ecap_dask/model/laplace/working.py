"""A likelihood as weighted least squares, so that the Gaussian fit can give it a background.

The log likelihood is expanded at a null model, with the linear predictor η, first derivatives r and weights
w. The working response is η + r / w, with the weights w (Breslow and Clayton 1993). The background stays out
of η: there it would absorb the features that are sought.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.laplace.likelihood import expansion
from ecap_dask.model.laplace.null import with_feature
from ecap_dask.model.laplace.single import score_tests
from ecap_dask.model.laplace.workspace import Laplace

_LEAST_WEIGHT = 0.02  # of the mean: a sample that is misfitted with certainty would be a far outlier
_NOISE = np.linspace(0, 2, 41)  # the sizes that are tried, in standard deviations


class Working(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    null: Laplace  # at which it was expanded


def working_response(null: Laplace, basis: np.ndarray, leading: np.ndarray, threshold: float) -> Working:
    """The expansion takes in each of the standardised columns ``leading`` whose χ² exceeds the threshold.

    ``basis`` spans the intercept and covariates.
    """
    n, spanned = basis.shape[1], [basis]
    for column in leading:
        if score_tests(null, column[None]).z[0] ** 2 > threshold:
            null, spanned = with_feature(null, column), [*spanned, column[None]]
    at = expansion(null.outcome, null.powers, null.linear, null.terms[:0])
    residuals, weights = (at.residuals * null.stretch)[:n], (at.weights * null.stretch**2)[:n]
    level = np.average(null.offset, weights=at.weights)
    kappa = 1 / np.average(null.stretch, weights=at.weights)
    linear = (level + kappa * (null.offset - level) + null.start @ null.plain_terms)[:n]
    weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
    values = linear + residuals / weights
    return Working(values + _missing_noise(values, weights, np.vstack(spanned)), weights, null)


def _missing_noise(values: np.ndarray, weights: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Noise for the samples of little weight, such that the Gaussian fit's tests have the right size.

    A sample that the covariates predict with certainty has a residual near zero. The Gaussian fit counts it
    like any other, so it would underrate the variance: by half, if half of the batches hold one class. These
    samples have too little weight for their noise to disturb a feature.
    """
    roots, light = np.sqrt(weights), np.maximum(1 - 2 * weights / weights.mean(), 0.0)
    if not light.any():
        return light
    basis = np.linalg.qr((design * roots).T)[0].T
    vectors = np.array([values * roots, light * np.random.default_rng(0).choice([-1, 1], len(light))])
    residuals, noise = vectors - vectors @ basis.T @ basis
    # A score's variance is Σ w e². The fit takes it for Σ e² times this mean weight.
    excess = weights - np.average(weights, weights=1 - np.square(basis).sum(axis=0))
    with_noise = np.square(residuals + _NOISE[:, None] * noise) @ excess
    enough = np.flatnonzero(with_noise <= 0)
    return _NOISE[enough[0] if len(enough) else with_noise.argmin()] * noise / roots
