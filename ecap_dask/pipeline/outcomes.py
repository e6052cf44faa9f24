"""What a family adds to a result."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.families import Family
from ecap_dask.pipeline.passes import pieces
from ecap_dask.pipeline.stages.leading import read_standardised
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.posterior.predictor import Predictor

_Z, _MOST_LEADS = 1.959964, 30


def family_fields(statistics: Statistics, table: dict[str, Any]) -> dict[str, Any]:
    """``table`` has the columns of ``features``."""
    dataset, likelihood = statistics.dataset, statistics.family.likelihood
    fields: dict[str, Any] = {"outcome_columns": dict(dataset.outcome_names)}
    if dataset.covariates.shape[1]:
        fields["covariates_alone"] = likelihood.covariates_alone(dataset).tolist()
    if likelihood.is_quadratic:
        leads = np.sort(leads_of(table)[:_MOST_LEADS])
        features, names = read_standardised(statistics, leads), dataset.matrix.names_of(leads)
        fields |= likelihood.findings(dataset, statistics.response, features, names)
    return fields


def leads_of(table: dict[str, Any]) -> np.ndarray:
    """The best column of each credible set, and the selected ones outside them, the most probable first."""
    claimed = np.flatnonzero(table["selected"] | (table["credible_set"] >= 0))
    claimed = claimed[np.argsort(-table["pip"][claimed], kind="stable")]
    claims = np.where(table["credible_set"][claimed] < 0, -1 - claimed, table["credible_set"][claimed])
    return claimed[np.sort(np.unique(claims, return_index=True)[1])]


def ratio_columns(family: Family, table: dict[str, Any]) -> dict[str, np.ndarray]:
    """Such as ``hazard_ratio``, if the feature is included, with a 95% interval."""
    if not (name := family.prose.ratio_column):
        return {}
    coef, margin = table["coef_if_included"], _Z * table["sd_if_included"]
    with np.errstate(over="ignore"):
        return {
            name: np.exp(coef),
            f"{name}_lower": np.exp(coef - margin),
            f"{name}_upper": np.exp(coef + margin),
        }


def training_predictions(dataset: Dataset, predictor: Predictor) -> np.ndarray:
    """On the scale of the linear predictor, as new samples with the same values would get them."""
    linear = (
        predictor.response_mean + (dataset.covariates - predictor.covariate_means) @ predictor.covariate_coef
    )
    places = np.arange(len(predictor.columns))
    for part in pieces(places, dataset.matrix.shape[0]) if len(places) else ():
        values = dataset.matrix.take_floats(predictor.columns[part])[dataset.rows]
        linear += np.nan_to_num(values - predictor.column_means[part]) @ predictor.coef[part]
    return linear + dataset.kinship @ predictor.given_kinship.coef if predictor.given_kinship else linear
