"""The scikit-learn estimator of censored times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.api.estimator import WithCase
from ecap_dask.data.selection import Selection


class Curve(NamedTuple):
    """A step function, which can be called as scikit-survival's are."""

    x: np.ndarray
    y: np.ndarray

    def __call__(self, times: Any) -> np.ndarray:
        """NaN beyond the follow-up."""
        values = np.append(1.0, self.y)[np.searchsorted(self.x, times, "right")]
        return np.where(np.asarray(times) <= self.x[-1], values, np.nan)


class ECAPSurvival(WithCase):
    """Bayesian variable selection for Cox's model, with the priors and search of ``ECAPRegressor``.

    Parameters
    ----------
    case : the value of ``event`` that marks an event. None reads 1 and 0, booleans, R's 2 and 1, and words
    such as "Dead" and "Alive".

    The others are those of ``ECAPRegressor``.

    Attributes
    ----------
    selected_, inclusion_probabilities_, credible_sets_ : as for ``ECAPRegressor``.
    coef_, intercept_ : log hazard ratios per unit of X, shape (p,); and the constant that gives the average
        training sample 0.
    hazard_ratios_ : a table of the probable features, with 95% intervals.
    unique_times_ : the training samples' distinct times, ascending.
    lambda_, eta_, seed_ : posterior means, or as given.
    result_ : the whole ``Result``, whose ``proportional_hazards`` tests the selected features.
    """

    __metadata_request__fit: ClassVar = {"covariates": True}
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        entry: Any = None,
        strata: Any = None,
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
    ) -> ECAPSurvival:
        """y is scikit-survival's array, or a table with the time and ``event``.

        ``entry`` and ``strata``, each of shape (n,), may also be columns of that table. The rest is as for
        ``ECAPRegressor``.
        """
        result = self._fit(
            X,
            y,
            covariates,
            "cox",
            outcome_columns={"entry": entry, "strata": strata},
            kinship=kinship,
            groups=groups,
            studies=studies,
            selection=Selection(keep_samples, drop_samples, keep_features, drop_features, condition),
            prior_weights=prior_weights,
            annotations=annotations,
        )
        self.unique_times_ = np.unique(result.samples["observed"])
        self.hazard_ratios_ = result.feature_table().filter(regex="^(feature|pip|selected|hazard_ratio.*)$")
        return self

    def predict(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """The log hazard ratio against the average training sample, shape (n,). Higher means earlier."""
        return self._forecast(self._new_samples(X), covariates, kinship).centre()

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: Sequence[float] | None = None,
        covariates: Any = None,
        strata: Any = None,
        kinship: Any = None,
    ) -> np.ndarray:
        """A curve for each sample, with its times in ``x`` and its chances of survival in ``y``.

        With ``return_array`` or ``times``, those chances as an array of shape (n, times). The default times
        are ``unique_times_``. Beyond the training follow-up a chance is NaN.
        """
        new, wanted = self._new_samples(X), self.unique_times_ if times is None else times
        columns = new.columns(covariates, {"strata": strata})
        predicted = self._forecast(new, covariates, kinship).centre()
        chances = new.family.predictions.at_times(self.result_, predicted, columns, wanted)
        if return_array or times is not None:
            return chances
        return pd.Series([Curve(self.unique_times_, row) for row in chances], dtype=object).to_numpy()

    def score(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        entry: Any = None,
        strata: Any = None,
        kinship: Any = None,
    ) -> float:
        """Harrell's concordance, within any strata."""
        new = self._new_samples(X)
        outcome, known = new.outcome(y, {"entry": entry, "strata": strata})
        predicted = self._forecast(new, covariates, kinship).centre()[known]
        return 1 - new.family.validation.error(outcome, predicted)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
