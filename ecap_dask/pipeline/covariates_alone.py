"""Predictions with no features, against which cross-validation measures the features."""

from __future__ import annotations

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import NothingToFit
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.families import family_of
from ecap_dask.model.response_scale import ResponseScale
from ecap_dask.pipeline.stages.review import transformed
from ecap_dask.settings import Settings


def from_nothing(dataset: Dataset, settings: Settings, test: np.ndarray) -> np.ndarray:
    """For the samples ``test``, from the outcome of all others."""
    family, training = family_of(settings), np.delete(np.arange(len(dataset.y)), test)
    baseline = np.full(len(test), family.validation.baseline(dataset.outcome.subset(training)))
    return family.predictions.mean(baseline, dataset.outcome.subset(test).columns)


@one_blas_thread()
def from_covariates(dataset: Dataset, settings: Settings, test: np.ndarray) -> np.ndarray:
    """The same, from their covariates too."""
    family, training = family_of(settings), dataset.subset(np.delete(np.arange(len(dataset.y)), test))
    try:
        family.validation.check_outcome(training)
    except NothingToFit:
        return from_nothing(dataset, settings, test)
    scale = ResponseScale.learn(settings.transform, training.y, dataset.response, training.sample_ids)
    coef = family.likelihood.covariates_alone(transformed(training, settings.transform))
    predicted = scale.back(family.likelihood.inverse_link(coef[0] + dataset.covariates[test] @ coef[1:]))
    return family.predictions.mean(predicted, dataset.outcome.subset(test).columns)
