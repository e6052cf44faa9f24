"""Predictions for new samples from a fitted result."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.align import covariate_values, feature_values, open_new_matrix
from ecap_dask.data.dataset import by_label
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.sources import as_matrix
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, in_words
from ecap_dask.results.fields import FitData


def predict(
    result: FitData, X: Any, covariates: Any, *, level: float, prediction: str | None
) -> pd.DataFrame:
    """See ``Result.predict``."""
    kind = prediction or result.settings.prediction
    if kind not in result.predictors:
        raise EcapError(f"prediction must be one of {', '.join(result.predictors)}; got {prediction!r}.")
    predictor = result.predictors[kind]
    matrix = open_new_matrix([os.fspath(X)], result.features) if _is_path(X) else as_matrix(X)
    values, coded, notices = new_inputs(result, matrix, covariates, predictor.columns)
    lower, upper = predictor.interval(values, coded, level).T
    table = pd.DataFrame(
        {"prediction": predictor.predict(values, coded), "lower": lower, "upper": upper},
        index=X.index if isinstance(X, pd.DataFrame) else matrix.ids_of(np.arange(len(values))),
    ).rename_axis("sample")
    table.attrs["notices"] = notices
    return table


def new_inputs(
    result: FitData, matrix: Matrix, covariates: Any, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The new samples' values of the fit's ``columns``, their coded covariates, and notices."""
    values, notices = feature_values(matrix, result.features, columns, result.notices)
    if (missing := np.isnan(values)).any():
        names = result.features["feature"].iloc[columns[missing.any(axis=0)]].tolist()
        found = f"{matrix.label} has {counted(int(missing.sum()), 'missing cell')} (NaN) in {in_words(names)}"
        if result.settings.missing == "error":
            raise EcapError(f"{found}. Fill them in, or fit with missing set to mean.")
        notices.append(f"{found}; each takes its feature's training mean.")
    coded = result.covariates.encode(_covariates(result, matrix, covariates, notices), len(values))
    return values, coded, [*matrix.notices, *notices]


def _covariates(result: FitData, matrix: Matrix, given: Any, notices: list[str]) -> Any:
    names = result.covariates.names
    if given is not None and not _is_path(given):
        if not names:
            raise EcapError("The model was fitted without covariates; leave them out.")
        return by_label(given, matrix, "covariates", notices)
    try:
        table, said = covariate_values(matrix, result.covariates, given and os.fspath(given))
    except EcapError as error:
        if given:
            raise
        raise EcapError(
            f"The model was fitted with covariates ({in_words(names)}), which {matrix.label} does not hold. "
            "Give them too: with --covariate-file, or in Python as covariates."
        ) from error
    notices += said
    return table


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
