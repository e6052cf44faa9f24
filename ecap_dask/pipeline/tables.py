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
from ecap_dask.pipeline.background.relatedness import are_dosages
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.outcomes import ratio_columns
from ecap_dask.pipeline.presets import ETA_WEIGHTS, resolved
from ecap_dask.pipeline.stages.lambda_curve import curve_of
from ecap_dask.pipeline.stages.statistics import STATUS, Statistics
from ecap_dask.pipeline.stages.summary import Summary
from ecap_dask.posterior.averaging import Average
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.posterior.weighted import Posterior
from ecap_dask.results.fields import Evidence, Signals
from ecap_dask.results.result import CredibleSet, Result
from ecap_dask.settings import Settings

_LISTED_MODELS = 1000


@cache
def versions() -> dict[str, str]:
    def version(name: str) -> str:
        return getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)

    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "dask", "zarr")}
    return {"ecap-dask": __version__, "python": platform.python_version(), **libraries}


def result_of(inference: Inference, table: dict[str, Any], annotations: pd.DataFrame, **own: Any) -> Result:
    """``table`` and the ``annotations`` make ``features``. ``own`` are the fields that need the data."""
    features = with_annotations(table, annotations)
    described = {"features": features, "annotations": list(features.columns[len(table) :])}
    return Result(**_posterior_fields(inference) | described | own)


def with_annotations(table: dict[str, Any], annotations: pd.DataFrame) -> pd.DataFrame:
    table = dict(table)
    for name, column in annotations.items():
        while name in table:
            name = f"annotation_{name}"
        table[str(name)] = column.array
    return pd.DataFrame(table, copy=False)


def _posterior_fields(inference: Inference) -> dict[str, Any]:
    summary, problem, settings = inference.summary, inference.target.problem, inference.prepared.settings
    return {
        "models": _models(inference.posterior),
        "credible_sets": _credible_sets(problem.members, summary),
        "signals": Signals(problem.members, summary.signals[0], summary.signals[1], summary.set_r2),
        "lead": int(problem.members[summary.lead]),
        "map_model": summary.map_model.astype(np.int64),
        "leading": problem.members[summary.leading],
        "leading_correlation": summary.leading_correlation,
        "leading_half_pips": summary.half_pips[:, summary.leading],
        "phi": inference.target.prior.likelihood.phi,
        "n_candidates": problem.n_candidates,
        "diagnostics": inference.diagnostics,
        "chain_best": inference.chain_best,
        "settings": settings,
        "resolved": resolved(settings, problem.p),
        "versions": dict(versions()),
        **hyperparameter_fields(inference),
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


def sample_table(dataset: Dataset, residuals: np.ndarray, transform: str | None) -> pd.DataFrame:
    """In the user's units, and after a transform on the model's scale too."""
    fitted, observed = dataset.y - residuals, dataset.untransformed
    table = {"sample": dataset.sample_ids, "observed": dataset.y, "fitted": fitted, "residual": residuals}
    if observed is not None:
        back = ResponseScale.learn(transform, observed, dataset.response, dataset.sample_ids).back(fitted)
        table |= {"observed": observed, "fitted": back, "residual": observed - back}
        table |= {"fitted_transformed": fitted, "residual_transformed": residuals}
    return pd.DataFrame(table | dataset.outcome_columns)


def spread(p: int, columns: np.ndarray, values: np.ndarray, elsewhere: float = 0) -> np.ndarray:
    out = np.full(p, elsewhere, values.dtype)
    out[columns.astype(np.int64)] = values
    return out


def search_columns(inference: Inference, effects: np.ndarray, p: int) -> dict[str, np.ndarray]:
    """The columns of ``features`` that every fit has. ``effects`` are as from ``Copies.effects``."""
    summary, problem = inference.summary, inference.target.problem
    table = {
        "pip": spread(p, problem.members, summary.pips),
        "selected": spread(p, problem.members, summary.selected),
        "coef_average": spread(p, effects[0], effects[1]),
        "credible_set": spread(p, problem.members, summary.set_of_member, -1),
        "pip_mc_error": spread(p, problem.members, summary.errors),
        "coef_if_included": spread(p, effects[0], effects[2], np.nan),
        "sd_if_included": spread(p, effects[0], effects[3], np.nan),
        "lead_r2": spread(p, problem.members, summary.lead_r2, np.nan),
    }
    if problem.prior_weights:
        table["prior_weight"] = np.where(
            problem.prior_weights.by_column > 2e-30, problem.prior_weights.by_column, 0
        )
        table["pip_unweighted"] = spread(p, problem.members, summary.unweighted_pips)
    return table


def frequencies(statistics: Statistics) -> dict[str, np.ndarray]:
    """Of the counted allele, if X holds genotypes."""
    annotations = statistics.dataset.matrix.annotations
    if not are_dosages(statistics.dataset.matrix, statistics.usable):
        return {}
    ploidy = annotations["ploidy"].replace(0, np.nan).to_numpy(float) if "ploidy" in annotations else 2
    return {"frequency": np.where(statistics.status == EMPTY, np.nan, statistics.means / ploidy)}


def effect_columns(inference: Inference, names: np.ndarray, averages: dict[str, Average]) -> dict[str, Any]:
    """The first columns of ``features``, whatever was fitted. ``coef`` is still the average."""
    p = len(names)
    own = search_columns(inference, averages["average"].effects, p)
    table = {"feature": names, "pip": own["pip"], "selected": own["selected"], "coef": own["coef_average"]}
    for kind, elsewhere in (("average", 0.0), ("selected", np.nan)):
        columns, coef = averages[kind].effects[:2]
        for name, values in zip(("coef", "lower", "upper"), (coef, *averages[kind].intervals.T), strict=True):
            table[f"{name}_{kind}"] = spread(p, columns, values, elsewhere)
    return table | own | {"fragile": np.zeros(p, bool)}


def feature_table(
    statistics: Statistics,
    inference: Inference,
    averages: dict[str, Average],
    predictor: Predictor,
    associations: dict[str, np.ndarray],
) -> dict[str, Any]:
    table = effect_columns(inference, statistics.dataset.matrix.feature_names, averages)
    return completed_features(statistics, table, predictor, inference.prepared.settings, associations)


def completed_features(
    statistics: Statistics,
    table: dict[str, Any],
    predictor: Predictor,
    settings: Settings,
    associations: dict[str, np.ndarray],
) -> dict[str, Any]:
    """The posterior's columns, with those that take the samples."""
    matrix, untested = statistics.dataset.matrix, np.isin(statistics.status, (EMPTY, CONSTANT, REDUNDANT))
    table["coef"] = spread(matrix.shape[1], predictor.columns, predictor.coef)
    table["correlation"] = np.where(untested, np.nan, statistics.correlations)
    table["status"] = np.array(STATUS, dtype=object)[statistics.status]
    sparse = table[f"coef_{settings.prediction}"]
    table["coef_background"] = table["coef"] - np.nan_to_num(sparse)
    sd = np.where(untested, np.nan, statistics.norms / np.sqrt(statistics.response.dof))
    # Scripts that read features.tsv by position rely on this order.
    first = [*list(table)[:11], "correlation", "status", "fragile", "pip_mc_error", "coef_background"]
    return (
        dict.fromkeys(first)
        | table
        | associations
        | {"feature_sd": sd}
        | frequencies(statistics)
        | ratio_columns(statistics.family, table)
    )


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
