"""Cross-validation. Each split is one task that runs a whole fit, so nothing is tuned on its test samples."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.derived.counts import Normalised
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.families import family_of
from ecap_dask.messages import Notice, counted, in_words, with_code
from ecap_dask.pipeline.background.near_copies import near_copy_warnings
from ecap_dask.pipeline.covariates_alone import from_covariates, from_nothing
from ecap_dask.pipeline.features import conditioned_columns, normalised
from ecap_dask.pipeline.fit import fit
from ecap_dask.pipeline.passes import pieces
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.splits import draw_splits, split_seed
from ecap_dask.pipeline.stages.review import transformed
from ecap_dask.pipeline.stages.statistics import column_statistics
from ecap_dask.pipeline.tables import versions
from ecap_dask.results import error_words
from ecap_dask.results.new_features import fill, libraries_of
from ecap_dask.results.prediction import Forecast, held_out_columns
from ecap_dask.results.result import CrossValidation, Result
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
    """K-fold, repeated K-fold, or with ``test_size`` repeated random splits.

    A split whose training samples cannot be fitted predicts their mean, and is named in the result.
    """
    settings = settings.seeded().budgeted(dataset.matrix.shape[0], runner.available_memory)
    assert settings.seed is not None
    family = family_of(settings)
    splits, scheme = draw_splits(
        len(dataset.y),
        settings.seed,
        folds,
        repeats,
        test_size,
        dataset.groups,
        family.validation.strata(dataset.outcome),
    )
    # Only for its checks and notices: the splits see nothing of it.
    (modelled,) = normalised([transformed(dataset, settings.transform)], settings)
    (whole,) = column_statistics([modelled], replace(settings, screen=None), runner)
    # All splits agree on whether X holds counts, but each learns its own normalisation.
    shared = dataset, replace(settings, normalise="log-cpm" if modelled.normalising else "none")
    outcomes = list(map(dict, runner.map("Splits", _fit_split, list(enumerate(splits)), shared=shared)))
    failed = {i: o["failure"].tobytes().decode() for i, o in enumerate(outcomes) if "failure" in o}
    if len(failed) == len(splits):
        raise EcapError(f"No split can be fitted. In the training samples of split 0: {failed[0]}")

    for test, outcome in zip(splits, outcomes, strict=True) if dataset.covariates.shape[1] else ():
        outcome["from_covariates"] = from_covariates(dataset, settings, test)
    rows = [
        _split_row(dataset, settings, number, splits[number], outcome)
        for number, outcome in enumerate(outcomes)
    ]
    table = pd.DataFrame(rows)
    spread, shares = table.sem().fillna(0.0), [_weights(dataset)[test].sum() for test in splits]
    predictions, tests = _predictions(dataset, splits, outcomes), np.concatenate(splits)
    units = np.unique(tests if dataset.groups is None else dataset.groups[tests], return_inverse=True)[1]
    alone = [
        family.validation.error(dataset.outcome.subset(test), own["from_covariates"])
        if "from_covariates" in own
        else np.nan
        for test, own in zip(splits, outcomes, strict=True)
    ]
    return CrossValidation(
        response=dataset.response,
        scheme=scheme,
        error=_mean(table["error"], shares),
        standard_error=float(spread["error"]),
        mean_error=_mean(table["mean_error"], shares),
        mean_error_standard_error=float(spread["mean_error"]),
        covariates_error=_mean(alone, shares),
        size=float(table["size"].mean()),
        size_standard_error=float(spread["size"]),
        splits=table,
        predictions=predictions,
        classes=dataset.classes,
        scores=family.validation.pooled_scores(table, predictions, units),
        frequencies=_frequencies(dataset, outcomes),
        failed_splits=list(failed),
        settings=settings,
        notices=[
            *modelled.notices,
            *_by_split(whole.notices, settings),
            *error_words.in_splits(sum("errors" in outcome for outcome in outcomes), len(splits)),
            *family.prose.notices(dataset, settings),
        ],
        warnings=[
            *dataset.warnings,
            *near_copy_warnings(modelled, whole.candidates, splits),
            *_failure_warnings(failed),
            *family.prose.warnings(dataset),
        ],
        versions=dict(versions()),
    )


@task("split")
def _fit_split(dataset: Dataset, settings: Settings, split: tuple[int, np.ndarray]) -> Arrays:
    number, test = split
    training = np.delete(np.arange(len(dataset.y)), test)
    try:
        result = fit(
            dataset.subset(training),
            replace(settings, seed=split_seed(settings.seed, number)),
            Runner(),
            tests=False,
        )
    except NothingToFit as error:
        return {
            "predicted": from_nothing(dataset, settings, test),
            "lower": np.full(len(test), np.nan),
            "upper": np.full(len(test), np.nan),
            "selected": np.empty(0, np.int64),
            "lambda": np.array(np.nan),
            "failure": np.frombuffer(str(error).encode(errors="replace"), np.uint8),
        }
    except EcapError as error:
        raise EcapError(f"In the training samples of split {number}: {error}") from error
    return {
        **held_out_columns(result, _forecast(result, dataset, training, test), dataset.outcome.subset(test)),
        "selected": np.flatnonzero(result.features["selected"]),
        "lambda": np.array(result.lam),
        **({"errors": np.array(True)} if result.errors else {}),
    }


def _by_split(notices: list[str], settings: Settings) -> list[str]:
    """The notices of the whole matrix, with its gaps treated as the splits treat them."""
    if resolve(settings).missing != "auto" or not (imputed := with_code(notices, "imputed")):
        return notices
    how = "Each split fills missing cells from correlated features, as its training samples relate them."
    return [Notice("filled", how) if notice in imputed else notice for notice in notices]


def _forecast(result: Result, dataset: Dataset, training: np.ndarray, test: np.ndarray) -> Forecast:
    predictor, kinship = result.predictors[result.settings.prediction], dataset.kinship
    libraries = libraries_of(result)
    matrix = Normalised(dataset.matrix, libraries) if libraries else dataset.matrix

    def read(columns: np.ndarray) -> np.ndarray:
        parts = pieces(columns, matrix.shape[0]) if len(columns) else [columns]
        return np.hstack([matrix.take_floats(part)[dataset.rows[test]] for part in parts])

    rest: list[np.ndarray] = []
    if predictor.is_too_wide(len(test)):
        predictor, *rest = predictor.condensed(read, len(test))
    values, covariates = read(columns := predictor.columns[predictor.columns >= 0]), dataset.covariates[test]
    fill(result, columns, values, read)
    values = np.column_stack([values, *rest]) if rest else values
    if len(fixed := conditioned_columns(dataset)):
        fill(result, fixed, own := read(fixed), read)
        means = [record["mean"] for record in result.covariates.conditioned]
        covariates[:, -len(fixed) :] = np.where(np.isnan(own), means, own)
    return Forecast(
        predictor,
        result.scale,
        values,
        covariates,
        None if kinship is None else (_dense(kinship[np.ix_(test, training)]), kinship.diagonal()[test]),
        None if dataset.weights is None else dataset.weights[test],
    )


def _mean(errors: Any, shares: list[float]) -> float:
    """Over the splits that have one."""
    known = ~np.isnan(errors := np.asarray(errors))
    return float(np.average(errors[known], weights=np.array(shares)[known])) if known.any() else np.nan


def _dense(values: Any) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.toarray()


def _weights(dataset: Dataset) -> np.ndarray:
    return np.ones(len(dataset.y)) if dataset.weights is None else dataset.weights


def _split_row(
    dataset: Dataset, settings: Settings, number: int, test: np.ndarray, outcome: Arrays
) -> dict[str, float]:
    validation, held_out = family_of(settings).validation, dataset.outcome.subset(test)
    baseline = from_nothing(dataset, settings, test)
    row = {
        "split": number,
        "n_train": len(dataset.y) - len(test),
        "n_test": len(test),
        "error": validation.error(held_out, outcome["predicted"]),
        "mean_error": validation.error(held_out, baseline),
        "size": len(outcome["selected"]),
        "lambda": float(outcome["lambda"]),
    }
    return row | validation.split_scores(held_out, outcome["predicted"], baseline)


def _predictions(dataset: Dataset, splits: list[np.ndarray], outcomes: list[Arrays]) -> pd.DataFrame:
    tests = np.concatenate(splits)
    further = {name: None for own in outcomes for name in own if name.endswith(("_events", "_covariates"))}

    def joined(name: str) -> np.ndarray:
        return np.concatenate([own.get(name, own["predicted"] * np.nan) for own in outcomes])

    return pd.DataFrame(
        {
            "split": np.repeat(np.arange(len(splits)), [len(test) for test in splits]),
            "sample": dataset.sample_ids[tests],
            "observed": dataset.y[tests],
            **{name: joined(name) for name in ("predicted", "lower", "upper")},
            **({} if dataset.weights is None else {"weight": dataset.weights[tests]}),
            **dataset.outcome.subset(tests).columns,
            **{name: joined(name) for name in sorted(further)},
        }
    )


def _frequencies(dataset: Dataset, outcomes: list[Arrays]) -> pd.DataFrame:
    selected = np.concatenate([outcome["selected"] for outcome in outcomes])
    features, counts = np.unique(selected, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    names = dataset.matrix.feature_names[features[order]]
    return pd.DataFrame({"feature": names, "frequency": counts[order] / len(outcomes)})


def _failure_warnings(failed: dict[int, str]) -> list[str]:
    if not failed:
        return []
    first, reason = next(iter(failed.items()))
    return [
        f"The training mean stands in for {counted(len(failed), 'split')} that could not be fitted "
        f"(number {in_words(list(failed))}). In the training samples of split {first}: {reason}"
    ]
