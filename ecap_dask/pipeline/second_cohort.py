"""A stored fit, scored on samples that it never saw. Nothing is fitted to their outcome."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.io.cells import is_numeric, to_number
from ecap_dask.data.outcome import Outcome
from ecap_dask.data.selection import Selection
from ecap_dask.errors import EcapError
from ecap_dask.families import family_of
from ecap_dask.families.binary.validation import odds_slope
from ecap_dask.families.scores import Score
from ecap_dask.messages import counted, listing, quoted
from ecap_dask.migrations.covariates import covariates_alone
from ecap_dask.pipeline.features import normalised
from ecap_dask.pipeline.tables import versions
from ecap_dask.results.fields import FitData
from ecap_dask.results.multiclass import ClassFits, class_scores, class_table, indicators
from ecap_dask.results.prediction import NewSamples, held_out_columns, refuse_studies
from ecap_dask.results.result import ExternalValidation
from ecap_dask.results.standardised import StandardisedFeatures
from ecap_dask.settings import Settings

_LEAST, _LEAST_STANDARDISED, _ENOUGH_STANDARDISED = 3, 10, 30  # samples
_OTHER_UNITS = 4.0  # times as many events as expected, or as few


def parts_of(fit: FitData | ClassFits) -> list[FitData]:
    """Refuses a fit that cannot predict."""
    parts = list(fit.by_class.values()) if isinstance(fit, ClassFits) else [fit]
    if parts[0].from_statistics:
        raise EcapError(
            "A fit of summary statistics cannot predict. `ecap export` writes its effects as a score."
        )
    refuse_studies(parts[0])
    return parts


def reading_settings(first: FitData, case: Any, is_same_column: bool = True) -> Settings:
    """By which the second cohort's outcome is read. Its case is the fit's, unless it is named."""
    if case is None and first.settings.reads == "classes":
        case = first.classes and first.classes.case
    elif case is None and is_same_column:
        case = first.settings.case
    return replace(first.settings, case=case)


def validate(
    fit: FitData | ClassFits, dataset: Dataset, *, standardise: bool = False, kinship: Any = None
) -> ExternalValidation:
    """``dataset`` is the second cohort, with the fit's covariates under their names."""
    parts, notices, warnings = parts_of(fit), list(dataset.notices), list(dataset.warnings)
    first, family = parts[0], family_of(fit.settings)
    family.validation.check_samples(dataset)
    family.validation.check_values(dataset)
    _check_size(len(dataset.y), standardise, warnings)
    if standardise:
        wanted = "none" if first.settings.normalise == "none" else "auto"
        (dataset,) = normalised([dataset], Settings(normalise=wanted, memory=first.settings.memory))
        notices = [
            *dataset.notices,
            "Each feature was given the mean and standard deviation that it had in training.",
        ]
    _check_labels(fit, dataset, notices)
    if "class" in dataset.outcome_columns and first.classes and not isinstance(fit, ClassFits):
        dataset = replace(dataset, y=1.0 * (dataset.outcome_columns["class"] == first.classes.case))
    warnings += _overlap(first, dataset)
    found = [_predicted(part, dataset, standardise, kinship, notices, warnings) for part in parts]
    units = (
        np.arange(len(dataset.y))
        if dataset.groups is None
        else np.unique(dataset.groups, return_inverse=True)[1]
    )
    known, outcome = pd.DataFrame({"sample": dataset.sample_ids}), dataset.outcome
    if isinstance(fit, ClassFits):
        labels, observed = fit.labels, outcome.columns["class"]
        tables = {
            name: class_table(labels, (own[name] for own in found), "predicted") for name in _rivals(found[0])
        }
        predictions = known.assign(observed=observed).join(tables["predicted"])
        table = _score_table(
            lambda name: class_scores(observed, tables[name]), list(tables), _class_slope(predictions), units
        )
    else:
        weights = {} if outcome.weights is None else {"weight": outcome.weights}
        predictions = known.assign(observed=outcome.y, **found[0], **weights, **outcome.columns)
        calibration = family.validation.calibration(outcome, predictions)
        table = _score_table(
            lambda name: family.validation.scores(outcome, found[0][name]),
            _rivals(found[0]),
            calibration,
            units,
        )
        warnings += _other_units(first, table)
    if np.isnan(table["value"][0]):
        raise EcapError(
            f"No two of the new samples differ in {quoted(dataset.response)} in a way that can be scored. "
            f"Check its column{' and the events' * ('event' in outcome.columns)}."
        )
    return ExternalValidation(
        response=fit.response,
        table=table,
        predictions=predictions,
        standardised=standardise,
        classes=None if isinstance(fit, ClassFits) else first.classes,
        settings=fit.settings,
        notices=[text for text in dict.fromkeys(notices) if text not in warnings],
        warnings=list(dict.fromkeys(warnings)),
        versions=dict(versions()),
    )


def _rivals(columns: dict[str, np.ndarray]) -> list[str]:
    return [name for name in ("predicted", "baseline", "from_covariates") if name in columns]


def _predicted(
    result: FitData,
    dataset: Dataset,
    standardise: bool,
    kinship: Any,
    notices: list[str],
    warnings: list[str],
) -> dict[str, np.ndarray]:
    """The columns of the table of predictions."""
    family, kind, outcome = family_of(result.settings), result.settings.prediction, dataset.outcome
    chosen = np.isin(np.arange(dataset.matrix.shape[0]), dataset.rows)
    matrix = dataset.matrix if chosen.all() else Selection(keep_samples=chosen).part_of(dataset.matrix)
    new = NewSamples(replace(result, normalising={}, filling={}) if standardise else result, matrix)
    new.notices.clear()
    if standardise:
        new.features_of = StandardisedFeatures
    frame, unseen = _known_levels(result, dataset, warnings)
    forecast, means = new.forecast(kind, frame, kinship), result.predictors[kind].covariate_means
    forecast = replace(
        forecast, covariates=np.where(unseen, means, forecast.covariates), weights=outcome.weights
    )
    notices += new.notices
    warnings += new.warnings
    if new.is_unlike_training and not standardise:
        warnings.append(
            "If these samples come from another platform, add --standardise (standardise=True in Python)."
        )
    baseline = family.validation.baseline(Outcome.of_table(result.samples, result.settings.family))
    rivals = {"baseline": np.full(len(outcome.y), baseline)}
    if len(means):
        coef = np.array(result.covariates_alone or covariates_alone(result))
        rivals["from_covariates"] = result.scale.back(
            family.likelihood.inverse_link(coef[0] + forecast.covariates @ coef[1:])
        )
    own = {name: family.predictions.mean(values, outcome.columns) for name, values in rivals.items()}
    return held_out_columns(result, forecast, outcome) | own


def _known_levels(
    result: FitData, dataset: Dataset, warnings: list[str]
) -> tuple[pd.DataFrame | None, np.ndarray]:
    """The covariates with levels that the fit knows; and the coded cells that stand for others."""
    coding = result.covariates
    unseen, start = np.zeros((len(dataset.y), len(coding.columns)), bool), 0
    if not coding.names:
        return None, unseen
    frame = dataset.coding.decode(dataset.covariates).set_axis(coding.names, axis=1)
    for name in coding.names:
        levels = coding.levels.get(name)
        if levels is not None:
            spellings = {_plain(level): level for level in levels} | {level: level for level in levels}
            matched = frame[name].map(
                {own: spellings.get(own, spellings.get(_plain(own))) for own in set(frame[name])}
            )
            if (is_new := matched.isna()).any():
                warnings.append(
                    f"The fit never saw {listing(sorted(set(frame[name][is_new])))} in {quoted(name)}; it "
                    f"knows {listing(levels)}. {counted(int(is_new.sum()), 'sample')} got the training "
                    "samples' average effect of it, so a shift of theirs counts as error. If those are other "
                    "spellings, mend them."
                )
            frame[name], unseen[is_new, start : start + len(levels) - 1] = matched.fillna(levels[0]), True
        start += 1 if levels is None else len(levels) - 1
    return frame, unseen


def _plain(label: str) -> Any:
    return to_number(label) if is_numeric(label) else label.casefold()


def _score_table(
    score: Callable[[str], dict[str, Score]],
    rivals: Sequence[str],
    calibration: dict[str, Score],
    units: np.ndarray,
) -> pd.DataFrame:
    """``score`` takes the name of a column of predictions. The gain is over the last of the ``rivals``."""
    each, rows = {name: score(name) for name in rivals}, []
    for name, own in (each["predicted"] | calibration).items():
        row: dict[str, Any] = dict(
            zip(("score", "value", "lower", "upper"), (name, own.value, *own.interval(units)), strict=True)
        )
        if name not in calibration:
            alone = each["from_covariates"][name].value if "from_covariates" in each else np.nan
            row |= {"baseline": each["baseline"][name].value, "covariates_alone": alone}
            row |= own.gain_over(each[rivals[-1]][name]).named("gain", units)
        rows.append(row)
    return pd.DataFrame(rows)


def _class_slope(predictions: pd.DataFrame) -> dict[str, Score]:
    is_own, shares = indicators(predictions["observed"].to_numpy(), predictions)
    slope = odds_slope(1.0 * is_own.ravel(), shares.ravel())
    return {"calibration_slope": slope._replace(influence=slope.influence.reshape(shares.shape).sum(axis=1))}


def _check_size(n: int, standardise: bool, warnings: list[str]) -> None:
    if n < (least := _LEAST_STANDARDISED if standardise else _LEAST):
        raise EcapError(
            f"The second cohort has {counted(n, 'sample')}, and "
            f"{'--standardise' if standardise else 'a score'} needs at least {least}."
        )
    if standardise and n < _ENOUGH_STANDARDISED:
        warnings.append(
            f"With only {n} samples, the features' means and spreads are rough, and so are the predictions."
        )


def _check_labels(fit: FitData | ClassFits, dataset: Dataset, notices: list[str]) -> None:
    if isinstance(fit, ClassFits):
        if unknown := sorted(set(dataset.outcome_columns["class"]) - set(fit.labels)):
            raise EcapError(
                f"{quoted(dataset.response)} has classes that the fit never saw: {listing(unknown)}. It "
                f"knows {listing(fit.labels, 12)}. Mend them, or leave them out with --na-values "
                f"{dataset.response}:LABEL."
            )
    elif dataset.classes and dataset.classes != fit.classes:
        notices.append(f"In the new samples {dataset.classes}; in the fit {fit.classes}.")
    elif fit.settings.family == "count" and fit.outcome_columns and not dataset.outcome_columns:
        raise EcapError(f"The fit had an {min(fit.outcome_columns)}, so the new samples need one too.")


def _overlap(result: FitData, dataset: Dataset) -> list[str]:
    """Cohorts often number their samples alike, so the outcomes must agree too."""
    name = "class" if "class" in dataset.outcome_columns else "observed"
    old = (
        result.samples.drop_duplicates("sample")
        .set_index("sample")[name]
        .reindex(dataset.sample_ids)
        .to_numpy()
    )
    shared, same = ~pd.isna(old), old == dataset.outcome_columns.get("class", dataset.y)
    chance = np.square(result.samples[name].value_counts(normalize=True)).sum()
    if not same.any() or same.sum() < 0.9 * shared.sum() or chance ** same.sum() > 0.01:
        return []
    return [
        f"{counted(int(same.sum()), 'sample')} had the same id and outcome in training: "
        f"{listing(dataset.sample_ids[same])}. If they are the same people, the scores flatter the fit. "
        "Leave them out with --drop-samples."
    ]


def _other_units(result: FitData, table: pd.DataFrame) -> list[str]:
    rows = table[table["score"] == "observed_over_expected"]
    if not (
        result.outcome_columns and ((rows["lower"] > _OTHER_UNITS) | (rows["upper"] < 1 / _OTHER_UNITS)).any()
    ):
        return []
    what = "time" if "event" in result.outcome_columns else "offset or exposure"
    return [
        f"The new samples have {rows['value'].iloc[0]:.2g} times the events that were expected. Check that "
        f"their {what} is in the units of the fit."
    ]
