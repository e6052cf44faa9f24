"""The paper's score of one given model, from raw data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.model.columns import pad_rows, standardise
from ecap_dask.model.correlations import CANDIDATE
from ecap_dask.model.gaussian.adaptive_lasso import PlugIns
from ecap_dask.model.score import marginals
from ecap_dask.pipeline.presets import make_prior
from ecap_dask.pipeline.stages.statistics import column_statistics
from ecap_dask.settings import MAX_MODEL_SIZE, Settings


def score_one_model(dataset: Dataset, model: Sequence[int] | np.ndarray, settings: Settings) -> float:
    """``settings`` must fix λ and φ. The prior's p counts the usable columns, which takes a pass over X."""
    features, p = np.asarray(model if isinstance(model, np.ndarray) else list(model)), dataset.matrix.shape[1]
    if features.dtype == bool and features.shape == (p,):
        features = np.flatnonzero(features)
    are_indices = (
        features.ndim == 1 and features.dtype.kind in "iu" and ((features >= 0) & (features < p)).all()
    )
    if features.size and not (are_indices and len(np.unique(features)) == len(features)):
        raise EcapError(f"model must list distinct column indices from 0 to {p - 1}; got {model!r}.")
    (statistics,) = column_statistics([dataset], settings, Runner())
    if features.size == 0:
        return 0.0
    features = np.sort(features)
    if (statistics.status[features] != CANDIDATE).any():
        return -np.inf
    response = statistics.response
    columns = pad_rows(dataset.matrix.take_floats(features)[dataset.rows].T)
    standardise(columns, response.basis)
    settings = replace(
        settings,
        max_size=settings.max_size or MAX_MODEL_SIZE,
        preset="paper",
        sigma2=settings.sigma2 or "integrate",
    )
    plug_ins = PlugIns(np.nan, np.nan, features)
    prior = make_prior(settings, response, len(statistics.candidates), plug_ins, statistics.family)
    if len(features) > prior.max_size:
        return -np.inf
    xy = columns[:, : len(response.unit)] @ response.unit
    log_marginal = marginals(columns, xy, np.arange(len(features))[None], prior).log_joint[0, 0]
    return float(log_marginal + prior.models.log_weights[len(features), 0])
