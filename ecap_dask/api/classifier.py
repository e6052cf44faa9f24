"""The scikit-learn classifier."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from ecap_dask.api.estimator import WithCase, one_column
from ecap_dask.api.functions import complete
from ecap_dask.data.samples.classes import label_of
from ecap_dask.data.selection import Selection
from ecap_dask.results.multiclass import shared_out
from ecap_dask.results.prediction import NewSamples
from ecap_dask.results.result import MulticlassResult


class ECAPClassifier(ClassifierMixin, WithCase):
    """Bayesian variable selection for logistic regression, with the priors and search of ``ECAPRegressor``.

    Parameters
    ----------
    case : the label whose odds are modelled. None takes the one that reads as a case, such as "case" beside
        "control", and else the one that sorts last.

    The others are those of ``ECAPRegressor``.

    Attributes
    ----------
    classes_ : the labels, sorted; the columns of ``predict_proba`` follow them.
    case_ : one of two; None for more.
    selected_, inclusion_probabilities_, credible_sets_ : as for ``ECAPRegressor``.
    coef_, intercept_ : log odds ratios of ``case_`` per unit of X, shape (p,), and its log odds at X = 0.
        Predictions also average the models' probabilities, so they are not linear in these.
    lambda_, eta_, seed_ : posterior means, or as given.
    result_ : the whole ``Result``, with tables, intervals, diagnostics and ``save``.

    Three or more classes are each fitted against the rest. ``selected_`` then has the features of any class,
    the other attributes have a row for each of ``classes_``, and ``result_`` is a ``MulticlassResult``.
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
        """y, shape (n,), holds two or more labels of any type. The rest is as for ``ECAPRegressor``."""
        selection, y = (
            Selection(keep_samples, drop_samples, keep_features, drop_features, condition),
            one_column(y),
        )
        result = self._fit(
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
        )
        values = np.asarray(y)
        place = {label_of(values[i]): i for i in np.flatnonzero(~pd.Series(values).duplicated())}
        if isinstance(result, MulticlassResult):
            self.classes_, self.case_ = np.sort(values[[place[label] for label in result.labels]]), None
            order = [result.labels.index(label) for label in self._labels()]
            self.credible_sets_ = [self.credible_sets_[k] for k in order]
            for name in ("inclusion_probabilities_", "coef_", "intercept_", "lambda_", "eta_"):
                setattr(self, name, getattr(self, name)[order])
        else:
            self.classes_ = np.sort(values[[place[result.classes.control], place[result.classes.case]]])
            self.case_ = values[place[result.classes.case]]
        return self

    def decision_function(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """The log odds of ``classes_[1]``, as scikit-learn has it, whichever is the case; shape (n,).

        For several classes, those of each; shape (n, classes).
        """
        log_odds = self._log_odds(X, covariates, kinship)[0]
        return log_odds[:, 1] if len(self.classes_) == 2 else log_odds

    def predict_proba(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """The probability of each of ``classes_``, shape (n, classes). A sample's sum to 1."""
        return expit(self._log_odds(X, covariates, kinship)[0])

    def predict_log_proba(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """Shape (n, classes)."""
        return -np.logaddexp(0, -self._log_odds(X, covariates, kinship)[0])

    def predict(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """The likeliest label, shape (n,). Features are matched by name where both sides have names."""
        likeliest = self._log_odds(X, covariates, kinship)[0].argmax(axis=1)
        return self.classes_[likeliest]

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None, *, kinship: Any = None
    ) -> float:
        """The accuracy, over the samples of X that y has."""
        log_odds, new = self._log_odds(X, covariates, kinship)
        observed = new.classes(complete(y), self._labels())
        known = ~np.isnan(observed)
        weights = None if sample_weight is None else new.order.vector(sample_weight, "sample_weight")[known]
        return float(accuracy_score(observed[known], log_odds.argmax(axis=1)[known], sample_weight=weights))

    def _labels(self) -> list[Any]:
        return [label_of(value) for value in self.classes_]

    def _log_odds(self, X: Any, covariates: Any, kinship: Any) -> tuple[np.ndarray, NewSamples]:
        """Of each of ``classes_``."""
        check_is_fitted(self)
        if isinstance(self.result_, MulticlassResult):
            each = [self._new_samples(X, label) for label in self._labels()]
            apart = [self._forecast(new, covariates, kinship).log_odds() for new in each]
            return shared_out(np.column_stack(apart)), each[0]
        log_odds = self._forecast(new := self._new_samples(X), covariates, kinship).log_odds()
        return np.outer(log_odds, np.where(self.classes_ == self.case_, 1, -1)), new
