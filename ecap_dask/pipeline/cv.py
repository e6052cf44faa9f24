"""Cross-validation. Each split is one task that runs a whole fit, so nothing is tuned on its test samples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.pipeline.fit import fit
from ecap_dask.pipeline.splits import draw_splits, split_seed
from ecap_dask.pipeline.stages.statistics import column_statistics
from ecap_dask.pipeline.stages.tables import versions
from ecap_dask.results.result import CrossValidation
from ecap_dask.settings import Settings


def cross_validate(
    dataset: Dataset,
    settings: Settings,
    runner: Runner,
    *,
    folds: int = 10,
    repeats: int | None = None,
    test_size: int | None = None,
) -> CrossValidation:
    """K-fold, repeated K-fold, or with ``test_size`` repeated random splits."""
    settings = settings.seeded()
    assert settings.seed is not None
    splits, scheme = draw_splits(len(dataset.y), settings.seed, folds, repeats, test_size, dataset.groups)
    # Only for its checks and notices: the splits see nothing of it.
    (whole,) = column_statistics([dataset], replace(settings, screen=None), runner)
    outcomes = list(runner.map("Splits", _fit_split, list(enumerate(splits)), shared=(dataset, settings)))

    tests = np.concatenate(splits)
    predictions = pd.DataFrame(
        {
            "split": np.repeat(np.arange(len(splits)), [len(test) for test in splits]),
            "sample": dataset.sample_ids[tests],
            "observed": dataset.y[tests],
            **{name: np.concatenate([o[name] for o in outcomes]) for name in ("predicted", "lower", "upper")},
        }
    )
    table = pd.DataFrame(
        [_split_row(dataset.y, *each) for each in zip(range(len(splits)), splits, outcomes, strict=True)]
    )
    features, counts = np.unique(
        np.concatenate([outcome["selected"] for outcome in outcomes]), return_counts=True
    )
    order = np.argsort(-counts, kind="stable")
    frequencies = {
        "feature": dataset.matrix.feature_names[features[order]],
        "frequency": counts[order] / len(splits),
    }
    spread = table.sem().fillna(0.0)
    return CrossValidation(
        response=dataset.response,
        scheme=scheme,
        error=float(np.average(table["error"], weights=table["n_test"])),
        standard_error=float(spread["error"]),
        mean_error=float(np.average(table["mean_error"], weights=table["n_test"])),
        mean_error_standard_error=float(spread["mean_error"]),
        size=float(table["size"].mean()),
        size_standard_error=float(spread["size"]),
        splits=table,
        predictions=predictions,
        frequencies=pd.DataFrame(frequencies),
        settings=settings,
        notices=dataset.notices + whole.notices,
        versions=dict(versions()),
    )


def _split_row(y: np.ndarray, number: int, test: np.ndarray, outcome: Arrays) -> dict[str, float]:
    return {
        "split": number,
        "n_train": len(y) - len(test),
        "n_test": len(test),
        "error": np.mean((y[test] - outcome["predicted"]) ** 2),
        "mean_error": np.mean((y[test] - np.delete(y, test).mean()) ** 2),
        "size": len(outcome["selected"]),
        "lambda": float(outcome["lambda"]),
    }


@task("split")
def _fit_split(dataset: Dataset, settings: Settings, split: tuple[int, np.ndarray]) -> Arrays:
    number, test = split
    seed = split_seed(settings.seed, number)
    try:
        training = dataset.subset(np.delete(np.arange(len(dataset.y)), test))
        result = fit(training, replace(settings, seed=seed), Runner())
    except EcapError as error:
        raise EcapError(f"In the training samples of split {number}: {error}") from error
    predictor = result.predictors[settings.prediction]
    new = dataset.matrix.take_floats(predictor.columns)[dataset.rows[test]], dataset.covariates[test]
    lower, upper = predictor.interval(*new).T
    selected = np.flatnonzero(result.features["selected"])
    return {
        "predicted": predictor.predict(*new),
        "lower": lower,
        "upper": upper,
        "selected": selected,
        "lambda": np.array(result.lam),
    }
