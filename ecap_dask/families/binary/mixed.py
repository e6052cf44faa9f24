"""Two classes under a background, by quasi-likelihood (Breslow and Clayton 1993).

The logistic model is expanded at a fit of the covariates and the leading features, with log odds η and
probabilities μ. The working response η + (y − μ) / w, with the weights w = μ (1 − μ), then goes through the
Gaussian fit. The background stays out of η: there it would absorb the features that are sought.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from ecap_dask.data.dataset import Dataset
from ecap_dask.families.binary import FAMILY, BinaryFamily
from ecap_dask.families.family import Noise
from ecap_dask.families.gaussian import FAMILY as GAUSSIAN
from ecap_dask.model.columns import Response, project_response
from ecap_dask.model.joint import Joint
from ecap_dask.model.logistic.single import NullFit
from ecap_dask.posterior.averaging import Average, Thinned
from ecap_dask.posterior.predictor import LinearisedPredictor, Link
from ecap_dask.settings import Settings

_LEAST_WEIGHT = 0.02  # of the mean: a sample that is misfitted with certainty would be a far outlier


class MixedBinaryFamily(BinaryFamily):
    def notices(self, dataset: Dataset, settings: Settings) -> list[str]:
        notice = (
            "The classes have a background, so the fit is of the logistic model's working response. Its odds "
            "ratios are averages over the population."
        )
        return [*FAMILY.notices(dataset, settings), notice]

    def likelihood(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        return GAUSSIAN.likelihood(settings, response, Noise(0.0, None))

    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        average, response = GAUSSIAN.average(joint, thinned, only), joint.space.response
        return average._replace(
            predictor=LinearisedPredictor(**vars(average.predictor) | {"link": Link(np.array(True))}),
            residuals=response.null_fit.labels - expit(response.values - average.residuals),
        )

    def effects(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
        return GAUSSIAN.effects(joint, thinned, only)

    def signal_factors(self, *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
        return GAUSSIAN.signal_factors(*arguments)

    def single_features(self, response: Response) -> Any:
        return None

    def working_responses(self, *arguments: Any) -> list[np.ndarray]:
        return GAUSSIAN.working_responses(*arguments)


def linearise(statistics: Any, leading: np.ndarray, threshold: float) -> Any:
    dataset = statistics.dataset
    fit = NullFit.of(dataset.y, statistics.response.full_basis)
    for column in leading:
        if fit.scores(column[None])[2][0] ** 2 > threshold:
            fit = NullFit.of(dataset.y, np.vstack([fit.design, column]))
    fitted = expit(fit.log_odds)
    weights = fitted * (1 - fitted)
    weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
    response = project_response(fit.log_odds + (dataset.y - fitted) / weights, dataset.covariates)
    return replace(
        statistics,
        dataset=replace(dataset, weights=weights),
        family=MixedBinaryFamily(),
        response=replace(response, null_fit=fit),
    )
