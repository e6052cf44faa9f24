"""The scikit-learn classifier."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from ecap_dask.api.estimator import WithCase, one_column
from ecap_dask.api.functions import complete
from ecap_dask.data.samples.classes import label_of
from ecap_dask.data.selection import Selection
from ecap_dask.results.prediction import NewSamples


class ECAPClassifier(ClassifierMixin, WithCase):
    """Bayesian variable selection for logistic regression, with the priors and search of ``ECAPRegressor``.

    Parameters
    ----------
    case : the label whose odds are modelled. None takes the one that reads as a case, such as "case" beside
        "control", and else the one that sorts last.

    The others are those of ``ECAPRegressor``.

    Attributes
    ----------
    classes_ : the two labels, sorted; the columns of ``predict_proba`` follow them.
    case_ : one of the two.
    selected_, inclusion_probabilities_, credible_sets_ : as for ``ECAPRegressor``.
    coef_, intercept_ : log odds ratios of ``case_`` per unit of X, shape (p,), and its log odds at X = 0.
        Predictions also average the models' probabilities, so they are not linear in these.
    lambda_, eta_, seed_ : posterior means, or as given.
    result_ : the whole ``Result``, with tables, intervals, diagnostics and ``save``.
    """

    # With metadata routing enabled, a search or a pipeline passes the covariates on unasked.
    __metadata_request__fit: ClassVar = {"covariates": True}
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__predict_proba: ClassVar = {"covariates": True}
    __metadata_request__predict_log_proba: ClassVar = {"covariates": True}
    __metadata_request__decision_function: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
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
    ) -> ECAPClassifier:
        """y, shape (n,), holds two labels of any type. The rest is as for ``ECAPRegressor``."""
        selection, y = (
            Selection(keep_samples, drop_samples, keep_features, drop_features, condition),
            one_column(y),
        )
        classes = self._fit(
            X,
            y,
            covariates,
            "binary",
            kinship=kinship,
            groups=groups,
            studies=studies,
            selection=selection,
            prior_weights=prior_weights,
            annotations=annotations,
        ).classes
        assert classes is not None
        values = np.asarray(y)
        first = np.flatnonzero(~pd.Series(values).duplicated())
        place = {label_of(values[i]): i for i in first}
        self.classes_ = np.sort(values[[place[classes.control], place[classes.case]]])
        self.case_ = values[place[classes.case]]
        return self

    def decision_function(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """The log odds of ``classes_[1]``, as scikit-learn has it, whichever is the case; shape (n,)."""
        return self._log_odds(self._new_samples(X), covariates, kinship)

    def predict_proba(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """The probability of each of ``classes_``, shape (n, 2)."""
        return expit(np.outer(self.decision_function(X, covariates, kinship=kinship), [-1, 1]))

    def predict_log_proba(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """Shape (n, 2)."""
        return -np.logaddexp(0, np.outer(self.decision_function(X, covariates, kinship=kinship), [1, -1]))

    def predict(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """The likelier label, shape (n,). Features are matched by name where both sides have names."""
        second = self.decision_function(X, covariates, kinship=kinship) > 0
        return self.classes_[second.astype(int)]

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None, *, kinship: Any = None
    ) -> float:
        """The accuracy, over the samples of X that y has."""
        new = self._new_samples(X)
        observed = new.classes(complete(y))
        known = ~np.isnan(observed)
        weights = None if sample_weight is None else new.order.vector(sample_weight, "sample_weight")[known]
        predicted = self.classes_[(self._log_odds(new, covariates, kinship) > 0).astype(int)] == self.case_
        return float(accuracy_score(observed[known] == 1, predicted[known], sample_weight=weights))

    def _log_odds(self, new: NewSamples, covariates: Any, kinship: Any) -> np.ndarray:
        log_odds = self._forecast(new, covariates, kinship).log_odds()
        return log_odds if self.classes_[1] == self.case_ else -log_odds

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
