"""Predictions for new samples from a fitted result."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.align import covariate_values, feature_values, open_new_matrix
from ecap_dask.data.frames import is_numbered
from ecap_dask.data.hints import Hints
from ecap_dask.data.missing_codes import without_codes
from ecap_dask.data.names import loose
from ecap_dask.data.samples.covariates import as_frame, covariate_frame
from ecap_dask.data.samples.labels import SampleOrder
from ecap_dask.data.sources import as_matrix
from ecap_dask.errors import EcapError
from ecap_dask.messages import in_words
from ecap_dask.results.fields import FitData


def predict(
    result: FitData, X: Any, covariates: Any, *, level: float, prediction: str | None, na_values: Any = None
) -> pd.DataFrame:
    """See ``Result.predict``."""
    kind = prediction or result.settings.prediction
    if kind not in result.predictors:
        raise EcapError(f"prediction must be one of {', '.join(result.predictors)}; got {prediction!r}.")
    predictor, new = result.predictors[kind], NewSamples(result, X, na_values)
    inputs = new.inputs(covariates, predictor.columns)
    lower, upper = predictor.interval(*inputs, level).T
    own_index = isinstance(X, pd.DataFrame) and not (
        is_numbered(X.index) and new.matrix.sample_ids is not None
    )
    table = pd.DataFrame(
        {"prediction": predictor.predict(*inputs), "lower": lower, "upper": upper},
        index=X.index if own_index else new.matrix.ids_of(np.arange(len(lower))),
    ).rename_axis("sample")
    table.attrs["notices"] = new.notices
    return table


class NewSamples:
    """The samples to predict. ``order`` matches whatever else is given for them, such as y for a score."""

    def __init__(self, result: FitData, X: Any, na_values: Any = None) -> None:
        self._result, self._codes = result, result.covariates.codes_for_new_samples(na_values)
        if _is_path(X):
            self.matrix = open_new_matrix([os.fspath(X)], result.features, na_values=self._codes)
        else:
            self.matrix = as_matrix(X, Hints(na_values=self._codes))
        self.notices = list(self.matrix.notices)
        self.order = SampleOrder(self.matrix, self.notices, X)

    def response(self, y: Any) -> np.ndarray:
        """Shape (n,), with NaN for the samples that y lacks or marks as missing."""
        name = self._result.response
        values, said = without_codes(self.order.vector(y, "y"), name, "y", self._codes.rule(name))
        self.notices += said
        return values

    def inputs(self, covariates: Any, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of the fit's ``columns``, shape (n, len(columns)), and the coded covariates, (n, k)."""
        result, matrix = self._result, self.matrix
        values, notices = feature_values(
            matrix, result.features, columns, result.notices, missing=result.settings.missing
        )
        self.notices += notices
        return values, result.covariates.encode(self._covariates(covariates), len(values))

    def _covariates(self, given: Any) -> Any:
        coding = self._result.covariates
        if given is None or _is_path(given):
            return self._covariates_from_file(given and os.fspath(given))
        if not coding.names:
            raise EcapError("The model was fitted without covariates; leave them out.")
        frame = as_frame(self.order.aligned(given, "covariates"))
        if isinstance(given, np.ndarray | list) and frame.shape[1] == len(coding.names):
            frame = frame.set_axis(coding.names, axis=1)
        wanted = set(map(loose, coding.names))
        needed = [name for name in frame if loose(name) in wanted]
        return covariate_frame(frame[needed] if needed else frame, self._codes, self.notices)

    def _covariates_from_file(self, path: str | None) -> pd.DataFrame | None:
        coding = self._result.covariates
        try:
            table, said = covariate_values(self.matrix, coding, path, self._codes)
        except EcapError as error:
            if path or "--na-values" in str(error):
                raise
            raise EcapError(
                f"The model was fitted with covariates ({in_words(coding.names)}), which {self.matrix.label} "
                "does not hold. Give them too: with --covariate-file, or in Python as covariates. "
                "scikit-learn passes them on to a score after set_config(enable_metadata_routing=True)."
            ) from error
        self.notices += said
        return table


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
