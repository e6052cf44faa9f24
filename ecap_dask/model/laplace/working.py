"""A likelihood as weighted least squares, so that the Gaussian fit can search it and give it a background.

The log likelihood is expanded at a null model, with the linear predictor η, first derivatives r and weights
w. The working response is η + r / w, with the weights w (Breslow and Clayton 1993). The background stays out
of η: there it would absorb the features that are sought.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.columns import pad_rows
from ecap_dask.model.laplace.likelihood import expansion
from ecap_dask.model.laplace.single import score_tests
from ecap_dask.model.laplace.workspace import Laplace

_LEAST_WEIGHT = 0.02  # of the mean: a sample that is misfitted with certainty would be a far outlier
_FAR = 3.0  # standard deviations
_LARGEST = 3.0  # the prior standard deviation of what a feature, or the background, adds to one sample's η
_NOISE = np.linspace(0, 2, 41)  # the sizes that are tried, in standard deviations


class Working(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    null: Laplace  # at which it was expanded
    features: np.ndarray  # the standardised columns that this holds
    directions: np.ndarray  # orthonormal under the weights: the intercept and covariates, then those features
    is_expected: bool  # whether the weights are the expected information, and not the observed one

    def damping(self, columns: np.ndarray) -> np.ndarray:
        """The length at which each standardised column's z is no more than that of the saddlepoint test.

        A working response overrates a rare variant with a few events, or one whose carriers were followed for
        longer. Only the part of a column that the expansion's features leave is tested, and so shortened.

        It overrates a difference of two columns in the same way, if that singles out one event. That takes
        huge opposite effects, so no column is longer than a bounded prior on its effect makes it.
        """
        scores, variances, z = score_tests(self.null, columns)
        weighted, known = columns * np.sqrt(self.weights), len(self.directions) - len(self.features)
        along = np.square(weighted @ self.directions.T)
        whole = np.maximum(np.square(weighted).sum(axis=1) - along[:, :known].sum(axis=1), 1e-12)
        left = np.clip(1 - along[:, known:].sum(axis=1) / whole, 1e-9, 1.0)
        plain = np.abs(scores) / np.sqrt(left * whole if self.is_expected else variances)
        squares = np.minimum((np.abs(z) + 1e-6) / (plain + 1e-6), 1.0) ** 2
        bounded = whole / (whole + np.square(columns).max(axis=1) / _LARGEST**2)
        return np.sqrt(np.minimum(squares / (left + squares * (1 - left)), bounded))

    @property
    def most_share(self) -> float:
        """Of a background in the variance. A greater one would fit single events, and leave no noise."""
        return 1 - 1 / (1 + _LARGEST**2 * float(self.weights.mean()))

    @property
    def scale_error(self) -> float:
        """The relative standard error that all coefficients share, beyond what the weights account for.

        A baseline hazard can take up part of a change in the scale of η. Independent samples have none.
        """
        n, null = len(self.values), self.null
        linear = null.linear[:n] - np.average(null.linear[:n], weights=self.weights)
        at = expansion(null.outcome, null.powers, null.linear, pad_rows(linear[None]))
        exact, apart = float(at.products[0, :n] @ linear), float(at.weights[:n] @ linear**2)
        return float(np.sqrt(max(1 / exact - 1 / apart, 0.0))) if exact > 4 else 0.0


def working_response(
    null: Laplace, basis: np.ndarray, features: np.ndarray, expected: np.ndarray | None = None
) -> Working:
    """``null`` holds the standardised columns ``features``, and ``basis`` spans the intercept and covariates.

    The weights are in proportion to ``expected``, if that is given.
    """
    n = basis.shape[1]
    at = expansion(null.outcome, null.powers, null.linear, null.terms[:0])
    residuals, weights = (at.residuals * null.stretch)[:n], (at.weights * null.stretch**2)[:n]
    if expected is not None:
        weights = expected * (weights.sum() / expected.sum())
    level = np.average(null.offset, weights=at.weights)
    kappa = 1 / np.average(null.stretch, weights=at.weights)
    linear = (level + kappa * (null.offset - level) + null.start @ null.plain_terms)[:n]
    weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
    if expected is not None:  # one unlikely event could still hold nearly all of the residual variance
        weights = np.maximum(weights, np.minimum(residuals**2 / _FAR**2, weights.mean()))
    values = linear + residuals / weights
    directions = np.linalg.qr((np.vstack([basis, features]) * np.sqrt(weights)).T)[0].T
    values += _missing_noise(values, weights, directions)
    return Working(values, weights, null, features, directions, expected is not None)


def _missing_noise(values: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Noise for the samples of little weight, such that the Gaussian fit's tests have the right size.

    A sample that the covariates predict with certainty has a residual near zero. The Gaussian fit counts it
    like any other, so it would underrate the variance: by half, if half of the batches hold one class. These
    samples have too little weight for their noise to disturb a feature.
    """
    roots, light = np.sqrt(weights), np.maximum(1 - 2 * weights / weights.mean(), 0.0)
    if not light.any():
        return light
    vectors = np.array([values * roots, light * np.random.default_rng(0).choice([-1, 1], len(light))])
    residuals, noise = vectors - vectors @ basis.T @ basis
    # A score's variance is Σ w e². The fit takes it for Σ e² times this mean weight.
    excess = weights - np.average(weights, weights=1 - np.square(basis).sum(axis=0))
    with_noise = np.square(residuals + _NOISE[:, None] * noise) @ excess
    enough = np.flatnonzero(with_noise <= 0)
    return _NOISE[enough[0] if len(enough) else with_noise.argmin()] * noise / roots
