"""New samples from another platform: each feature gets the mean and the spread that it had in training."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from ecap_dask.errors import EcapError
from ecap_dask.results.fields import FitData
from ecap_dask.results.new_features import NewFeatures


class StandardisedFeatures(NewFeatures):
    """For a result whose ``normalising`` and ``filling`` were taken out: they are for the training scale."""

    def _given(
        self, features: pd.DataFrame, columns: np.ndarray, needed: np.ndarray | None = None
    ) -> np.ndarray:
        values = super()._given(features, columns, needed)
        means, spreads = (
            training_moments(self._result).reindex(features["feature"].iloc[columns]).to_numpy().T
        )
        with warnings.catch_warnings(action="ignore"):  # a feature may have no values
            own = np.nanstd(values, axis=0, ddof=1)
            return means + (values - np.nanmean(values, axis=0)) * np.where(own > 0, spreads / own, 0.0)


def training_moments(result: FitData) -> pd.DataFrame:
    """By name, for the features that predictions use. A result has their spread beside the covariates."""
    if "feature_sd" not in result.features or "feature_mean" not in result.ranges:
        raise EcapError(
            "This fit is too old to have its features' spreads, which --standardise needs. Fit again."
        )
    predictor, features = result.predictors[result.settings.prediction], result.features
    n, q = int(predictor.n_samples), predictor.to_basis.shape[1] + 1
    explained = np.append(np.square(predictor.term_loadings).sum(axis=1), 0.0)[predictor.term]
    if kinship := predictor.marker_kinship:
        explained = np.maximum(explained, np.square(kinship.loadings).sum(axis=1) * kinship.inverse_norms**2)
    spreads = features["feature_sd"].to_numpy()[predictor.columns] * np.sqrt(
        (1 + explained) * (n - q) / (n - 1)
    )
    table = pd.DataFrame(
        {"mean": predictor.column_means, "sd": spreads}, features["feature"].iloc[predictor.columns]
    )
    for place, record in enumerate(result.covariates.conditioned, -len(result.covariates.conditioned)):
        table.loc[record["feature"]] = record["mean"], result.ranges["covariate_sd"][place]
    return table
