"""The scikit-learn estimator of counts."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score

from ecap_dask.api.estimator import WithoutNoise, one_column
from ecap_dask.data.selection import Selection
from ecap_dask.results.prediction import NewSamples, finished

_ROUTED = {"covariates": True, "offset": True, "exposure": True}


class ECAPCountRegressor(RegressorMixin, WithoutNoise):
    """Bayesian variable selection for negative binomial regression, with the priors of ``ECAPRegressor``.

    Its parameters are those of ``ECAPRegressor``, but for those of the noise.

    Attributes
    ----------
    selected_, inclusion_probabilities_, credible_sets_ : as for ``ECAPRegressor``.
    coef_, intercept_ : log rate ratios per unit of X, shape (p,), and the log rate at X = 0.
    dispersion_ : a count of mean m has the variance m + ``dispersion_`` m².
    lambda_, eta_, seed_ : posterior means, or as given.
    result_ : the whole ``Result``, with tables, intervals, diagnostics and ``save``.
    """

    __metadata_request__fit: ClassVar = _ROUTED
    __metadata_request__predict: ClassVar = _ROUTED
    __metadata_request__score: ClassVar = _ROUTED

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        kinship: Any = None,
        groups: Any = None,
        studies: Any = None,
        prior_weights: Any = None,
        annotations: Any = None,
        keep_samples: Any = None,
        drop_samples: Any = None,
        keep_features: Any = None,
        drop_features: Any = None,
        condition: Any = None,
    ) -> ECAPCountRegressor:
        """``offset`` is added to the logarithm of the mean, and ``exposure`` multiplies the mean.

        Each has shape (n,), or is a column of a table y. The rest is as for ``ECAPRegressor``.
        """
        self.dispersion_ = self._fit(
            X,
            y if isinstance(y, pd.DataFrame) else one_column(y),
            covariates,
            "count",
            outcome_columns={"offset": offset, "exposure": exposure},
            kinship=kinship,
            groups=groups,
            studies=studies,
            selection=Selection(keep_samples, drop_samples, keep_features, drop_features, condition),
            prior_weights=prior_weights,
            annotations=annotations,
        ).dispersion
        return self

    def predict(
        self, X: Any, covariates: Any = None, *, offset: Any = None, exposure: Any = None, kinship: Any = None
    ) -> np.ndarray:
        """The mean count, shape (n,)."""
        return self._means(
            self._new_samples(X), covariates, kinship, {"offset": offset, "exposure": exposure}
        )

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        covariates: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        kinship: Any = None,
    ) -> np.ndarray:
        """For a single count, shape (n, 2)."""
        new = self._new_samples(X)
        columns = new.columns(covariates, {"offset": offset, "exposure": exposure})
        table = finished(self.result_, self._forecast(new, covariates, kinship), columns, level)
        return table[["lower", "upper"]].to_numpy()

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        covariates: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        kinship: Any = None,
    ) -> float:
        """The share of the Poisson deviance that is explained, as for scikit-learn's ``PoissonRegressor``."""
        new = self._new_samples(X)
        given = {"offset": offset, "exposure": exposure}
        given |= {role: y[role] for role in given if isinstance(y, pd.DataFrame) and role in y}
        outcome, known = new.outcome(y, {})
        weights = None if sample_weight is None else new.order.vector(sample_weight, "sample_weight")[known]
        predicted = self._means(new, covariates, kinship, given)[known]
        return float(d2_tweedie_score(outcome.y, predicted, sample_weight=weights, power=1))

    def _means(self, new: NewSamples, covariates: Any, kinship: Any, given: dict[str, Any]) -> np.ndarray:
        columns = new.columns(covariates, given)
        return new.family.predictions.mean(self._forecast(new, covariates, kinship).centre(), columns)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
