"""The tables of a ``Result``, laid out from the summary's arrays."""

from __future__ import annotations

import platform
import sys
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask._version import __version__
from ecap_dask.data.dataset import Dataset
from ecap_dask.model.correlations import CONSTANT, EMPTY, REDUNDANT
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.response_scale import ResponseScale
from ecap_dask.model.subsets import model_sizes
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.presets import ETA_WEIGHTS
from ecap_dask.pipeline.stages.lambda_curve import curve_of
from ecap_dask.pipeline.stages.statistics import STATUS
from ecap_dask.pipeline.stages.summary import Summary
from ecap_dask.posterior.averaging import Average
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.posterior.weighted import Posterior
from ecap_dask.results.fields import Evidence
from ecap_dask.results.result import CredibleSet

_LISTED_MODELS = 1000


@cache
def versions() -> dict[str, str]:
    def version(name: str) -> str:
        return getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)

    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "dask", "zarr")}
    return {"ecap-dask": __version__, "python": platform.python_version(), **libraries}


def posterior_fields(
    inference: Inference, averages: dict[str, Average], predictors: dict[str, Predictor]
) -> dict[str, Any]:
    """The arguments of ``Result`` that describe the models and their coefficients."""
    settings, dataset = inference.prepared.settings, inference.prepared.statistics.dataset
    summary, members = inference.summary, inference.target.problem.members
    predictor = predictors[settings.prediction]
    variances = averages["average"].variances
    return {
        "features": _features(inference, averages, predictor),
        "models": _models(inference.posterior),
        "samples": _samples(dataset, averages[settings.prediction].residuals, settings.transform),
        "credible_sets": _credible_sets(members, summary),
        "map_model": summary.map_model.astype(np.int64),
        "intercept": predictor.intercept,
        "covariate_coef": dict(zip(dataset.coding.columns, predictor.covariate_coef.tolist(), strict=True)),
        "variance_shares": dict(
            zip(("features", "background", "noise"), (variances / variances.sum()).tolist(), strict=True)
        ),
        "leading": members[summary.leading],
        "leading_correlation": summary.leading_correlation,
        "leading_half_pips": summary.half_pips[:, summary.leading],
        "predictors": predictors,
    }


def hyperparameter_fields(inference: Inference) -> dict[str, Any]:
    """Those that describe λ, η, h and the evidence for any effect."""
    target, posterior, summary = inference.target, inference.posterior, inference.summary
    prior, curve = target.prior, inference.prepared.curve
    if len(prior.lams) > 1:
        curve = curve_of(prior.lams, summary.log_lams, float(summary.lambda_sample_size), posterior.outside)
    return {
        "lam": _mean(prior.lams, summary.log_lams),
        "lambda_curve": curve,
        "eta": np.nan if prior.models.paper else _mean(prior.models.etas, summary.log_etas),
        "eta_evidence": _evidence(prior.models.etas, ETA_WEIGHTS, summary.log_etas),
        "background": _mean(target.h_grid, summary.log_h_posterior),
        "background_evidence": _evidence(target.h_grid, target.h_prior, summary.log_h_posterior),
        **inference.any_effect,
    }


def _mean(grid: np.ndarray, log_posterior: np.ndarray) -> float:
    return float(grid[0] if len(grid) == 1 else np.exp(log_posterior) @ grid)


def _evidence(grid: np.ndarray, prior: np.ndarray, log_posterior: np.ndarray) -> Evidence | None:
    if len(grid) == 1:
        return None
    log_odds = log_sum_exp(log_posterior[grid != 0]) - log_posterior[grid == 0][0]
    log_factor = log_odds - np.log(prior[grid != 0].sum() / prior[grid == 0][0])
    return Evidence(grid.tolist(), prior.tolist(), np.exp(log_posterior).tolist(), float(log_factor))


def _samples(dataset: Dataset, residuals: np.ndarray, transform: str | None) -> pd.DataFrame:
    """In the user's units, and after a transform on the model's scale too."""
    fitted, observed = dataset.y - residuals, dataset.untransformed
    table = {"sample": dataset.sample_ids, "observed": dataset.y, "fitted": fitted, "residual": residuals}
    if observed is not None:
        back = ResponseScale.learn(transform, observed, dataset.response, dataset.sample_ids).back(fitted)
        table |= {"observed": observed, "fitted": back, "residual": observed - back}
        table |= {"fitted_transformed": fitted, "residual_transformed": residuals}
    return pd.DataFrame(table)


def _features(inference: Inference, averages: dict[str, Average], predictor: Predictor) -> pd.DataFrame:
    statistics, summary = inference.prepared.statistics, inference.summary
    matrix, members = statistics.dataset.matrix, inference.target.problem.members

    def spread(values: np.ndarray, columns: np.ndarray = members, elsewhere: float = 0) -> np.ndarray:
        out = np.full(matrix.shape[1], elsewhere, values.dtype)
        out[columns] = values
        return out

    table = {
        "feature": matrix.feature_names,
        "pip": spread(summary.pips),
        "selected": spread(summary.selected),
        "coef": spread(predictor.coef, predictor.columns),
    }
    for kind, elsewhere in (("average", 0.0), ("selected", np.nan)):
        sparse = averages[kind].predictor
        for name, values in zip(
            ("coef", "lower", "upper"), (sparse.coef, *averages[kind].intervals.T), strict=True
        ):
            table[f"{name}_{kind}"] = spread(values, sparse.columns, elsewhere)
    table["credible_set"] = spread(summary.set_of_member, elsewhere=-1)
    table["correlation"] = np.where(
        np.isin(statistics.status, (EMPTY, CONSTANT, REDUNDANT)), np.nan, statistics.correlations
    )
    table["status"] = np.array(STATUS, dtype=object)[statistics.status]
    table["fragile"] = np.zeros(matrix.shape[1], bool)
    table["fragile"][[index for claim in inference.fragile for index in claim.indices]] = True
    table["pip_mc_error"] = spread(summary.errors)
    table["coef_background"] = table["coef"] - np.nan_to_num(
        table[f"coef_{inference.prepared.settings.prediction}"]
    )
    return with_annotations(table, matrix.annotations)


def with_annotations(table: dict[str, Any], annotations: pd.DataFrame) -> pd.DataFrame:
    for name, column in annotations.items():
        while name in table:
            name = f"annotation_{name}"
        table[str(name)] = column.array
    return pd.DataFrame(table, copy=False)


def _models(posterior: Posterior) -> pd.DataFrame:
    record = posterior.record
    probabilities = np.exp(record.scores[:_LISTED_MODELS] - posterior.log_total)
    listed = record.head(max(int((probabilities > 1e-6).sum()), 20))
    sizes = model_sizes(listed.models)
    return pd.DataFrame(
        {
            "probability": probabilities[: len(sizes)],
            "log_posterior": listed.scores,
            "size": sizes,
            "features": [
                tuple(model[:size]) for model, size in zip(listed.models.tolist(), sizes, strict=True)
            ],
        }
    )


def _credible_sets(members: np.ndarray, summary: Summary) -> list[CredibleSet]:
    sets = zip(summary.set_members(), summary.sets.tolist(), strict=True)
    return [CredibleSet(members[own], probability, purity) for own, (probability, purity) in sets]
