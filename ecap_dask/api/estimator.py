"""What the estimators share."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from ecap_dask.api.functions import datasets_from, settings_from
from ecap_dask.api.runners import runner_from
from ecap_dask.data.formats.sources import is_anndata
from ecap_dask.data.io.frames import labelled
from ecap_dask.data.missing_codes import warn_of_guesses
from ecap_dask.data.samples.labels import single_column
from ecap_dask.errors import EcapError
from ecap_dask.migrations.pickles import state_of_estimator
from ecap_dask.pipeline.fit import fit
from ecap_dask.results.prediction import Forecast, NewSamples, refuse_studies
from ecap_dask.results.result import MulticlassResult, Result
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from distributed import Client


class Estimator(BaseEstimator):
    missing: str
    na_values: Any
    client: Client | None
    result_: Any

    def _fit(self, X: Any, y: Any, covariates: Any, family: str, **sampling: Any) -> Any:
        values = self.get_params(deep=False)
        runner = runner_from(values.pop("client"), values.pop("n_jobs"))
        na_values, random_state = values.pop("na_values"), values.pop("random_state")
        settings = settings_from({**values, "family": family}, random_state)
        datasets, settings = datasets_from(_checked(X), y, covariates, na_values, settings, True, **sampling)
        each, dataset = [fit(own, settings, runner) for own in datasets], datasets[0]

        def joined(value: Callable[[Result], Any], join: Callable[[list[Any]], Any] = np.array) -> Any:
            return value(each[0]) if len(each) == 1 else join([value(own) for own in each])

        self.result_ = result = MulticlassResult.of(each) or each[0]
        self.selected_ = np.flatnonzero(np.any([own.features["selected"] for own in each], axis=0))
        self.inclusion_probabilities_ = joined(lambda own: own.features["pip"].to_numpy(copy=True))
        self.credible_sets_ = joined(
            lambda own: [np.sort(found.features) for found in own.credible_sets], list
        )
        self.coef_ = joined(lambda own: own.features["coef"].to_numpy(copy=True))
        self.intercept_, self.seed_ = joined(lambda own: own.intercept), settings.seed
        self.lambda_, self.eta_ = joined(lambda own: own.lam), joined(lambda own: own.eta)
        self.n_features_in_ = dataset.matrix.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if dataset.matrix.has_feature_names:
            self.feature_names_in_ = dataset.matrix.feature_names
        for warning in result.warnings:
            warnings.warn(warning, UserWarning, stacklevel=3)
        return result

    def _new_samples(self, X: Any, label: str | None = None) -> NewSamples:
        """For the fit, or for that of one of several classes."""
        check_is_fitted(self)
        result = self.result_ if label is None else self.result_.by_class[label]
        refuse_studies(result)
        new = NewSamples(result, _checked(X), self.na_values)
        p, by_name = new.matrix.shape[1], new.matrix.has_feature_names and hasattr(self, "feature_names_in_")
        if p != self.n_features_in_ and not by_name:
            raise EcapError(
                f"X has {p} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return new

    def _forecast(self, new: NewSamples, covariates: Any, kinship: Any) -> Forecast:
        forecast = new.forecast(self.result_.settings.prediction, covariates, kinship)
        warn_of_guesses(new.notices)
        for notice in new.notices:
            logging.getLogger("ecap_dask").info(notice)
        for warning in new.warnings:
            warnings.warn(warning, UserWarning, stacklevel=3)
        return forecast

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "error"
        return tags

    def __sklearn_clone__(self) -> Self:
        """A client cannot be copied, so clones share it."""
        without_client = type(self).__new__(type(self))
        without_client.__dict__.update(vars(self), client=None)
        return BaseEstimator.__sklearn_clone__(without_client).set_params(client=self.client)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state_of_estimator(type(self), state))


@dataclass(kw_only=True, repr=False, eq=False)
class WithoutNoise(Estimator):
    """The parameters of every family but the Gaussian one."""

    n_chains: int | None = None
    screen: int | None = None
    eta: float | str = Settings.eta
    background: float | str = Settings.background
    blocks: Any = Settings.blocks
    lam: float | None = None
    g: float | None = None
    g_prior: Sequence[float] | None = None
    alpha: float = Settings.alpha
    a: float | None = None
    c: float | Sequence[float] = Settings.c
    max_size: int | None = None
    search: str = Settings.search
    rule: str = Settings.rule
    fdr: float = Settings.fdr
    coverage: float = Settings.coverage
    prediction: str | None = None
    missing: str = Settings.missing
    normalise: str = Settings.normalise
    na_values: Any = None
    memory: int | str = Settings.memory
    random_state: Any = None
    n_jobs: int | None = None
    client: Client | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class WithCase(WithoutNoise):
    case: Any = None


def one_column(y: Any) -> Any:
    if y is None or isinstance(y := single_column(y), pd.Series):
        return y
    return column_or_1d(y, warn=True)


def _checked(X: Any) -> Any:
    """Plain arrays get scikit-learn's checks. What is lazy or labelled goes on as it is."""
    if isinstance(X, str | os.PathLike) or hasattr(X, "chunks") or np.ma.isMaskedArray(X) or is_anndata(X):
        return X
    if isinstance(table := labelled(X, numbers_only=True), pd.DataFrame):
        return table
    return check_array(X, accept_sparse=True, ensure_all_finite=False, input_name="X")
