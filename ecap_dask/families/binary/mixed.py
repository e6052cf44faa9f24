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

from ecap_dask.families.family import Family
from ecap_dask.model.columns import Response, project_response
from ecap_dask.model.logistic.single import NullFit
from ecap_dask.posterior.averaging import Average
from ecap_dask.posterior.predictor import LinearisedPredictor, Link

# The threshold, for a feature to be in η. There its test is Wald's, which would cost a doubtful
# one its place.
_FAR_BEYOND = 4.0
_LEAST_WEIGHT = 0.02  # of the mean: a sample that is misfitted with certainty would be a far outlier


def on_log_odds(average: Average, response: Response) -> Average:
    """From a Gaussian fit of the working response."""
    return average._replace(
        predictor=LinearisedPredictor(**vars(replace(average.predictor, link=Link(np.array(True))))),
        residuals=response.null_fit.labels - expit(response.values - average.residuals),
    )


def linearise(statistics: Any, leading: np.ndarray, threshold: float, family: Family) -> Any:
    dataset = statistics.dataset
    fit = NullFit.of(dataset.y, statistics.response.full_basis)
    for column in leading:
        if fit.scores(column[None])[2][0] ** 2 > _FAR_BEYOND * threshold:
            fit = NullFit.of(dataset.y, np.vstack([fit.design, column]))
    fitted = expit(fit.log_odds)
    weights = fitted * (1 - fitted)
    weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
    response = project_response(fit.log_odds + (dataset.y - fitted) / weights, dataset.covariates)
    return replace(
        statistics,
        dataset=replace(dataset, weights=weights),
        family=family,
        response=replace(response, null_fit=fit),
    )
