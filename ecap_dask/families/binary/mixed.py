"""Two classes under a background, by quasi-likelihood (Breslow and Clayton 1993).

The logistic model is expanded at a fit of the covariates and the leading features, with log odds η and
probabilities μ. The working response η + (y − μ) / w, with the weights w = μ (1 − μ), then goes through the
Gaussian fit. The background stays out of η: there it would absorb the features that are sought.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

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
    """From a Gaussian fit of the working response, whose mean is right only for a straight link."""
    labels, odds = response.null_fit.labels, response.values - average.residuals
    shift = _calibrating_shift(odds, float(labels.mean()))
    own = replace(
        average.predictor, link=Link(np.array(True)), response_mean=average.predictor.response_mean + shift
    )
    return average._replace(
        predictor=LinearisedPredictor(**vars(own)), residuals=labels - expit(odds + shift)
    )


def _calibrating_shift(odds: np.ndarray, share: float) -> float:
    """That gives these log odds the mean probability ``share``, by bisection."""
    low, high = logit(share) - odds.max(), logit(share) - odds.min()
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if expit(odds + middle).mean() < share else (low, middle)
    return float(low)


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
