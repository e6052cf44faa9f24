"""The error of a new sample, where the training samples' errors were not normal or not equal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.posterior.mixtures import central_intervals

_SCORES = np.linspace(-3.8, 3.8, 77)  # the normal scores at which the errors' quantiles are kept
_TAIL = 1.0  # normal scores over which the slope beyond the training errors is measured


class NewErrors(NamedTuple):
    """Their shape, and a log variance that is linear in what ``predictors`` gives."""

    quantiles: np.ndarray  # at a variance of about 1
    bounds: np.ndarray  # (2, predictors), beyond which a predictor adds nothing
    slopes: np.ndarray
    intercept: np.ndarray
    typical_weight: np.ndarray

    @classmethod
    def of(
        cls, residuals: np.ndarray, mean: np.ndarray, covariates: np.ndarray, weights: np.ndarray | None
    ) -> NewErrors:
        from scipy.special import ndtri

        from ecap_dask.model.error_model.sizes import CAP, find_sizes

        n, typical = len(residuals), 1.0 if weights is None else 1 / np.mean(1 / weights)
        relative = np.ones(n) if weights is None else weights / typical
        errors, rows = residuals * np.sqrt(relative), predictors(mean, covariates, relative)
        sizes = find_sizes(errors, {"mean": rows[:1], "weights": rows[1:3], "covariates": rows[3:]}, n)
        logs = sizes.log_variances if sizes else np.zeros(n)
        bounds = rows.mean(axis=1) + CAP * np.outer([-1, 1], rows.std(axis=1))
        design = rows.T.clip(*bounds)
        centre, scales = design.mean(axis=0), np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), np.inf)
        slopes = np.linalg.lstsq((design - centre) / scales, logs, 1e-8)[0] / scales
        ascending = np.sort(errors * np.exp(-logs / 2)) / np.sqrt(np.mean(errors**2))
        scores = ndtri(np.arange(1, n + 1) / (n + 1))  # a new error is under the k-th with chance k / (n + 1)
        inner = np.interp([scores[0] + _TAIL, scores[-1] - _TAIL], scores, ascending)
        low, high = (inner[0] - ascending[0]) / _TAIL, (ascending[-1] - inner[1]) / _TAIL
        beyond = low * np.minimum(_SCORES - scores[0], 0) + high * np.maximum(_SCORES - scores[-1], 0)
        quantiles = np.interp(_SCORES, scores, ascending) + beyond
        return cls(quantiles, bounds, slopes, np.array(-centre @ slopes), np.array(typical))

    def intervals(
        self,
        mean: np.ndarray,
        uncertainty: np.ndarray,
        variance: float,
        covariates: np.ndarray,
        weights: np.ndarray | None,
        level: float,
    ) -> np.ndarray:
        """Shape (samples, 2). ``uncertainty`` is each mean's variance, and ``variance`` a typical error's."""
        relative = np.ones(len(mean)) if weights is None else weights / self.typical_weight
        logs = self.intercept + predictors(mean, covariates, relative).T.clip(*self.bounds) @ self.slopes
        spreads = np.sqrt(variance * np.exp(logs) / relative)[:, None]
        scales = np.sqrt(uncertainty[:, None] + (spreads * np.gradient(self.quantiles) / 2) ** 2)
        shares, owner = np.exp(-(_SCORES**2) / 2), np.repeat(np.arange(len(mean)), len(_SCORES))
        shares, centres = np.tile(shares / shares.sum(), len(mean)), mean[:, None] + spreads * self.quantiles
        return central_intervals(owner, shares, centres.ravel(), scales.ravel(), np.inf, level)


def predictors(mean: np.ndarray, covariates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of an error's size, as rows. They are what is known of a new sample too."""
    return np.vstack([mean, np.log(weights), np.log(weights) ** 2, covariates.T])
