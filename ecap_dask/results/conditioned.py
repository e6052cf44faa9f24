"""The features that a fit was conditioned on, which are covariates that new samples have in X."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecap_dask.data.align import feature_values
from ecap_dask.data.matrix import Matrix
from ecap_dask.results.fields import FitData


def with_conditioned(coded: np.ndarray, result: FitData, matrix: Matrix, notices: list[str]) -> np.ndarray:
    """The coded covariates, followed by those features' values with the fit's alleles."""
    if not result.covariates.conditioned:
        return coded
    own = pd.DataFrame(result.covariates.conditioned)
    features, columns = result.features, pd.Index(result.features["feature"]).get_indexer(own["feature"])
    if (columns < 0).any():  # the fit was of a region, and they lie outside it
        features, columns = own, np.arange(len(own))
    values, said = feature_values(matrix, features, columns, result.notices, missing=result.settings.missing)
    notices += [notice for notice in said if notice not in notices]
    return np.hstack([coded, np.where(np.isnan(values), own["mean"].to_numpy(), values)])
