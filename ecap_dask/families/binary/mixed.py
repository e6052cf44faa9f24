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
from ecap_dask.model.joint import Joint
from ecap_dask.model.laplace.working import working_response
from ecap_dask.posterior.averaging import Average
from ecap_dask.posterior.predictor import LinearisedPredictor, Link

# The threshold, for a feature to be in η. There its test is Wald's, which would cost a doubtful
# one its place.
_FAR_BEYOND = 4.0
_MOST_STEEPER = 4.0  # where features separate the classes


def unflattened(joint: Joint, effects: np.ndarray) -> Joint:
    """With the working response scaled up, so that these effects of the Gaussian fit become log odds ratios.

    One step from the expansion gives the slope of the probability, which the logistic curve flattens. As in
    discriminant analysis, the log odds are steeper by the ratio of the variance before and after the fit.
    """
    space, response = joint.space, joint.space.response
    members, m = np.searchsorted(space.members, effects[0].astype(int)), len(space.contrasts.eigenvalues)
    groups = space.group[members]
    coef = effects[1] * space.sign[members] * space.scaling.norms[members] * space.lengths[groups]
    y = space.y[:m] * space.y_length * response.norm
    known = space.contrasts.apply(response.null_model.plain_terms[:, : len(response.unit)])
    known = known[np.linalg.norm(known, axis=1) > 1e-3].T  # the features that the expansion holds
    before, after = y - known @ np.linalg.lstsq(known, y)[0], y - coef @ space.columns[groups, :m]
    scale = float(np.clip(before @ before / max(after @ after, 1e-300), 1.0, _MOST_STEEPER))
    values = response.mean + scale * (response.values - response.mean)
    scaled = replace(response, values=values, norm=scale * response.norm, loadings=scale * response.loadings)
    return replace(joint, space=replace(space, response=scaled))


def on_log_odds(average: Average, response: Response) -> Average:
    """From a Gaussian fit of the working response, whose mean is right only for a straight link."""
    labels, odds = response.observed, response.values - average.residuals
    assert labels is not None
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
    working = working_response(
        statistics.response.null_model, statistics.response.full_basis, leading, _FAR_BEYOND * threshold
    )
    response = project_response(working.values, dataset.covariates)
    return replace(
        statistics,
        dataset=replace(dataset, weights=working.weights),
        family=family,
        response=replace(response, null_model=working.null, observed=dataset.y),
    )
