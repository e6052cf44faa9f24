"""Predictions from the covariates with no features, against which cross-validation measures the features."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import expit

from ecap_dask.data.dataset import Dataset
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.model.response_scale import ResponseScale
from ecap_dask.settings import Settings

_RIDGE = 1e-4  # keeps the log odds finite where a covariate separates the classes


@one_blas_thread()
def covariates_error(dataset: Dataset, settings: Settings, splits: list[np.ndarray]) -> float:
    """The weighted mean squared error over all held-out samples; NaN if there are no covariates."""
    if not dataset.covariates.shape[1]:
        return math.nan
    weights = np.ones(len(dataset.y)) if dataset.weights is None else dataset.weights
    held_out = np.concatenate(splits)
    predicted = np.concatenate([_predict(dataset, settings, weights, test) for test in splits])
    return float(np.average((dataset.y[held_out] - predicted) ** 2, weights=weights[held_out]))


def _predict(dataset: Dataset, settings: Settings, weights: np.ndarray, test: np.ndarray) -> np.ndarray:
    training = np.delete(np.arange(len(dataset.y)), test)
    y, seen = dataset.y[training], dataset.covariates[training]
    if np.ptp(y) == 0:
        return np.full(len(test), y[0])
    varies = np.ptp(seen, axis=0) > 0
    standard = (dataset.covariates - seen.mean(axis=0))[:, varies] / seen.std(axis=0)[varies]
    design = np.column_stack([np.ones(len(standard)), standard])
    if settings.is_binary:
        return expit(design[test] @ _logistic(design[training], y))
    scale = ResponseScale.learn(settings.transform, y, dataset.response, dataset.sample_ids[training])
    root = np.sqrt(weights[training])
    coef = np.linalg.lstsq(design[training] * root[:, None], scale.forward(y) * root, rcond=1e-10)[0]
    return scale.back(design[test] @ coef)


def _logistic(design: np.ndarray, y: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize  # slow to import, and every command loads this module

    def loss(coef: np.ndarray) -> tuple[float, np.ndarray]:
        odds = design @ coef
        value = np.logaddexp(0, odds).sum() - y @ odds + _RIDGE * coef @ coef / 2
        return value, design.T @ (expit(odds) - y) + _RIDGE * coef

    return minimize(loss, np.zeros(design.shape[1]), jac=True, method="L-BFGS-B", tol=1e-12).x
