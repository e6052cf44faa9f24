"""Samples whose errors are of like size. Only among those may errors be permuted.

A covariate removes a difference in the mean, and leaves one in the variance. A variant that varies most where
the errors do would then beat every free permutation.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, ndtri

from ecap_dask.model.contrasts import product
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.stages.statistics import Statistics

_CHANCE = 0.01  # that one kind of predictor is taken up for errors that are all alike
_CAP = 3.0  # standard deviations, so that an outlier does not decide
_WIDTH = 0.15  # of a stratum, in the log of the errors' size


def strata(errors: np.ndarray, statistics: Statistics, background: Background) -> np.ndarray | None:
    """A label for each sample, or None if nothing predicts the errors' sizes beyond chance."""
    dataset, response = statistics.dataset, statistics.response
    if not len(response.basis) and dataset.weights is None and not background.has_kinship:
        return None
    sizes = np.minimum(np.abs(errors - np.median(errors)), _CAP * errors.std()).astype(float)
    centred = _unit(sizes)
    found = [_telling(dataset.covariates.T, centred), _telling(response.loadings @ response.basis, centred)]
    if 0 < len(response.basis) < response.dof:
        explained = np.square(response.basis @ centred).sum()
        if explained * len(sizes) > chdtri(len(response.basis), _CHANCE):
            found[:] = [response.basis]
    if dataset.weights is not None:
        found.append(_telling(np.log(dataset.weights), centred))
    if background.has_kinship:
        found.append(_among_relatives(centred, background))
    if not len(predictors := np.vstack(found)):
        return None
    logs = _log_means(sizes, predictors)
    return np.round((logs - np.median(logs)) / _WIDTH)


def _unit(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-30)


def _telling(predictors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The rows that are correlated with the sizes, by Bonferroni's rule."""
    rows = _unit(np.atleast_2d(predictors))
    return rows[np.square(rows @ sizes) * len(sizes) > chdtri(1, _CHANCE / max(len(rows), 1))]


def _among_relatives(sizes: np.ndarray, background: Background) -> np.ndarray:
    """The sizes smoothed over relatives, as one row; or no row, unless they run in families."""
    vectors, contrasts = background.eigenvectors, background.contrasts
    values, along = contrasts.eigenvalues[: len(vectors)], product(sizes, vectors.T)
    excess = values - contrasts.eigenvalues[-1]
    own = np.einsum("j,ji,ji->i", excess.astype(vectors.dtype), vectors, vectors)
    others = _unit(product(along * excess, vectors) - own * sizes)
    if others @ sizes * np.sqrt(len(sizes) / 2) < ndtri(1 - _CHANCE):  # each pair counts twice
        return np.zeros((0, len(sizes)))
    # Here a sample's own size counts. Without it, cases and their healthy siblings would never be exchanged.
    return product(along * np.maximum(values - 1, 0), vectors)[None]


def _log_means(sizes: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """By a log-linear regression, in damped steps. The floor keeps a stratum without errors finite."""
    design = np.vstack([_unit(predictors), np.full(len(sizes), len(sizes) ** -0.5)])
    inverse, sizes, logs = np.linalg.pinv(design, 1e-6), sizes / sizes.mean() + 0.02, np.zeros(len(sizes))
    for _ in range(10):
        step = (sizes * np.exp(-logs) - 1) @ inverse @ design
        logs += step / max(np.abs(step).max(), 1.0)
    return logs
