"""The fit of the covariates alone, for results before format 4, which did not keep it."""

from __future__ import annotations

from typing import Any


def covariates_alone(result: Any) -> list[float]:
    """By least squares, which a predictor does keep; for two classes, one step of logistic regression."""
    import numpy as np

    predictor, observed = result.predictors["average"], result.samples["observed"].to_numpy()
    slopes, level = predictor.to_basis @ predictor.response_loadings, result.scale.forward(observed).mean()
    if result.classes:
        slopes = slopes / (1 if predictor.link else level * (1 - level))  # a working response is in log odds
        level = np.log(level / (1 - level))
    return [level - predictor.covariate_means @ slopes, *slopes]
