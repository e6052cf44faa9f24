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
from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.correlations import CONSTANT, EMPTY, REDUNDANT
from ecap_dask.model.subsets import model_sizes
from ecap_dask.pipeline.stages.statistics import STATUS, Statistics
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.posterior.records import Record
from ecap_dask.results.result import CredibleSet
from ecap_dask.settings import CHOICES

_LISTED_MODELS = 1000


@cache
def versions() -> dict[str, str]:
    def version(name: str) -> str:
        return getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)

    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "dask", "zarr")}
    return {"ecap-dask": __version__, "python": platform.python_version(), **libraries}


def posterior_fields(
    statistics: Statistics, members: np.ndarray, record: Record, summary: Arrays, prediction: str
) -> dict[str, Any]:
    """The arguments of ``Result`` that describe the posterior."""
    dataset = statistics.dataset
    predictors = {
        kind: Predictor.from_arrays(
            {key.partition("/")[2]: v for key, v in summary.items() if key.startswith(f"{kind}/")}
        )
        for kind in CHOICES["prediction"]
    }
    predictor, residuals = predictors[prediction], summary[f"{prediction}/residuals"]
    samples = {
        "sample": dataset.sample_ids,
        "observed": dataset.y,
        "fitted": dataset.y - residuals,
        "residual": residuals,
    }
    return {
        "features": _features(statistics, members, summary, predictors, prediction),
        "models": _models(record),
        "samples": pd.DataFrame(samples),
        "credible_sets": _credible_sets(members, summary),
        "map_model": summary["map_model"].astype(np.int64),
        "intercept": predictor.intercept,
        "covariate_coef": dict(zip(dataset.coding.columns, predictor.covariate_coef.tolist(), strict=True)),
        "leading": members[summary["leading"]],
        "leading_correlation": summary["leading_correlation"],
        "leading_half_pips": summary["half_pips"][:, summary["leading"]],
        "predictors": predictors,
    }


def _features(
    statistics: Statistics,
    members: np.ndarray,
    summary: Arrays,
    predictors: dict[str, Predictor],
    prediction: str,
) -> pd.DataFrame:
    matrix = statistics.dataset.matrix

    def spread(values: np.ndarray, columns: np.ndarray = members, elsewhere: float = 0) -> np.ndarray:
        out = np.full(matrix.shape[1], elsewhere, values.dtype)
        out[columns] = values
        return out

    table = {
        "feature": matrix.feature_names,
        "pip": spread(summary["pips"]),
        "selected": spread(summary["selected"]),
        "coef": spread(predictors[prediction].coef, predictors[prediction].columns),
    }
    for kind, elsewhere in (("average", 0.0), ("selected", np.nan)):
        estimates = (predictors[kind].coef, *summary[f"{kind}/intervals"].T)
        for name, values in zip(("coef", "lower", "upper"), estimates, strict=True):
            table[f"{name}_{kind}"] = spread(values, predictors[kind].columns, elsewhere)
    table["credible_set"] = spread(summary["set_of_member"], elsewhere=-1)
    table["correlation"] = np.where(
        np.isin(statistics.status, (EMPTY, CONSTANT, REDUNDANT)), np.nan, statistics.correlations
    )
    table["status"] = np.array(STATUS, dtype=object)[statistics.status]
    return with_annotations(table, matrix.annotations)


def with_annotations(table: dict[str, Any], annotations: pd.DataFrame) -> pd.DataFrame:
    for name, column in annotations.items():
        while name in table:
            name = f"annotation_{name}"
        table[str(name)] = column.array
    return pd.DataFrame(table, copy=False)


def _models(record: Record) -> pd.DataFrame:
    probabilities = record.probabilities()[:_LISTED_MODELS]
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


def _credible_sets(members: np.ndarray, summary: Arrays) -> list[CredibleSet]:
    sets = []
    for number, (probability, purity) in enumerate(summary["sets"].tolist()):
        own = np.flatnonzero(summary["set_of_member"] == number)
        sets.append(
            CredibleSet(members[own[np.argsort(-summary["pips"][own], kind="stable")]], probability, purity)
        )
    return sets
