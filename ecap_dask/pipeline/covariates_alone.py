"""The error of the covariates with no features, against which cross-validation measures the features."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.families import family_of
from ecap_dask.settings import Settings


@one_blas_thread()
def covariates_errors(dataset: Dataset, settings: Settings, splits: list[np.ndarray]) -> list[float]:
    """For each split; NaN if there are no covariates."""
    if not dataset.covariates.shape[1]:
        return [math.nan] * len(splits)
    family, outcome, errors = family_of(settings), dataset.outcome, []
    for test in splits:
        training = np.delete(np.arange(len(dataset.y)), test)
        predicted: np.ndarray | float = family.validation.baseline(outcome.subset(training))
        if np.ptp(dataset.y[training]):
            predicted = family.likelihood.from_covariates(dataset, settings, training, test)
        errors.append(family.validation.error(outcome.subset(test), predicted))
    return errors
