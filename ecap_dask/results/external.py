"""A fit's scores in a second cohort: their fields, their folder, and their answer in words."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ecap_dask.data.samples.classes import Classes
from ecap_dask.errors import EcapError
from ecap_dask.families import family_of
from ecap_dask.messages import counted, printable, shorten
from ecap_dask.migrations.settings import of_finished_run
from ecap_dask.results import multiclass_answer, tables
from ecap_dask.results.brief import Brief, Section
from ecap_dask.results.figures.by_name import family_figures
from ecap_dask.results.folder import reading, write_kind
from ecap_dask.results.kinds import VALIDATION, entries, kinds_in
from ecap_dask.results.multiclass import confusion_of
from ecap_dask.results.text import interval, number
from ecap_dask.settings import Settings

_NAMES = {"auc": "AUC", "brier": "Brier score", "coverage": "share inside the 95% intervals"}
_IDEAL = {
    "calibration_slope": 1.0,
    "observed_over_expected": 1.0,
    "observed_less_predicted": 0.0,
    "coverage": 0.95,
}
_READINGS = {  # for a value under the ideal, and over it
    "calibration_slope": (
        "The predictions differ more than the samples do",
        "The predictions differ less than the samples do",
    ),
    "observed_over_expected": (
        "The predictions are too high on average",
        "The predictions are too low on average",
    ),
    "observed_less_predicted": (
        "The predictions are too high on average",
        "The predictions are too low on average",
    ),
    "coverage": ("The intervals are too narrow", ""),
}
_FIELDS = ("response", "standardised", "notices", "warnings", "versions")


@dataclass(frozen=True, kw_only=True, repr=False)
class ExternalData:
    """The fields of ``ExternalValidation``, whose docstring describes the tables."""

    response: str
    table: pd.DataFrame
    predictions: pd.DataFrame
    standardised: bool
    classes: Classes | None
    settings: Settings
    """Of the fit."""
    notices: list[str]
    warnings: list[str]
    versions: dict[str, str]

    @property
    def scores(self) -> dict[str, float]:
        """The values of ``table``, by name."""
        return dict(zip(self.table["score"], self.table["value"], strict=True))

    @property
    def confusion(self) -> pd.DataFrame | None:
        """For several classes: counts, with the observed ones in rows."""
        return confusion_of(self.predictions) if "accuracy" in self.scores else None


def check_folder(folder: Path, overwrite: bool) -> None:
    if others := [kind for kind in kinds_in(folder) if kind is not VALIDATION]:
        raise EcapError(
            f"{folder} holds a {others[0].noun}, whose report would be lost. Choose another folder."
        )
    if entries(folder) and not overwrite:
        raise EcapError(
            f"{folder} is not empty. Choose another folder, or add --overwrite (overwrite=True in Python)."
        )


def write_external(found: ExternalData, folder: Path) -> None:
    summary = {name: getattr(found, name) for name in (*_FIELDS, "classes", "settings", "scores")}
    summary |= {"n_samples": len(found.predictions), "table": found.table.to_dict("records")}
    members = {"table": found.table, "predictions": found.predictions}
    write_kind(VALIDATION, folder, summary, members, list(members.values()))


def read_external(folder: str | os.PathLike[str]) -> ExternalData:
    with reading(VALIDATION, Path(folder)) as members:
        summary = members["summary"]
        return ExternalData(
            **{name: summary[name] for name in _FIELDS},
            table=members["table"],
            predictions=members["predictions"],
            classes=summary["classes"] and Classes(**summary["classes"]),
            settings=of_finished_run(summary["settings"]),
        )


def external_brief(found: ExternalData, hide_samples: bool = False) -> Brief:
    is_score = ~found.table["score"].isin(_IDEAL)
    scores, calibration, main = found.table[is_score], found.table[~is_score], found.table.iloc[0]
    has_covariates, samples = (
        scores["covariates_alone"].notna().any(),
        counted(len(found.predictions), "new sample"),
    )
    rival, value = (
        ("the covariates alone", main["covariates_alone"])
        if has_covariates
        else ("a fit without features", main["baseline"])
    )
    headline = (
        f"In {samples}, predictions of {shorten(found.response, 60)} have {_an(_name(main['score']))} of "
        f"{number(main['value'])}, against {number(value)} for {rival}."
    )
    verdict = (
        "The features add"
        if main["gain_lower"] > 0
        else "The features do harm"
        if main["gain_upper"] < 0
        else ""
    )
    said = [
        f"Its 95% interval is {interval(main['lower'], main['upper'])}.",
        f"{verdict or 'The features are not shown to add'}{'' if 'harm' in verdict else ' to that'}: the "
        f"gain is {number(main['gain'])} ({interval(main['gain_lower'], main['gain_upper'])}).",
        *_on_calibration(calibration),
    ]
    if found.confusion is not None:
        shown, figures = (
            [multiclass_answer.confusion_table(found.predictions)],
            [multiclass_answer.calibration(found.predictions)],
        )
    else:
        shown, figures = [], family_figures(found, family_of(found.settings).prose.cv_checks, hide_samples)
    sections = [
        Section("Scores", tables=[_score_table(scores, has_covariates, rival), *shown]),
        Section("Calibration", tables=[_calibration_table(calibration)], figures=figures),
    ]
    methods = [
        f"The fit of {printable(found.response)} was applied unchanged to {samples}, using ecap-dask "
        f"{found.versions.get('ecap-dask', '')}. The 95% intervals come from each sample's influence on a "
        "score.",
        *["Each feature was first given the mean and standard deviation of the training samples."]
        * found.standardised,
    ]
    return Brief(
        found.response, "validation", headline, said, sections, found.notices, found.warnings, methods
    )


def _on_calibration(rows: pd.DataFrame) -> list[str]:
    said = []
    for row in rows.itertuples():
        ideal, (under, over) = _IDEAL[row.score], _READINGS[row.score]
        if reading_ := under if row.upper < ideal else over if row.lower > ideal else "":
            said.append(f"{reading_} ({_name(row.score)} {number(row.value)}).")
    return said or ["Their calibration shows no clear fault."]


def _score_table(rows: pd.DataFrame, has_covariates: bool, rival: str) -> tables.Table:
    columns = [
        *_values(rows),
        tables.number_column(
            "No features or covariates" if has_covariates else "No features", rows["baseline"], number
        ),
    ]
    if has_covariates:
        columns.append(tables.number_column("Covariates alone", rows["covariates_alone"], number))
    columns += [
        tables.number_column("Gain", rows["gain"], number),
        _intervals(rows["gain_lower"], rows["gain_upper"]),
    ]
    note = f"The gain is over {rival}, as fitted to the training samples. Above 0 the features help."
    return tables.Table("In the new samples", columns, note)


def _calibration_table(rows: pd.DataFrame) -> tables.Table:
    columns = [*_values(rows), tables.number_column("Ideal", rows["score"].map(_IDEAL), "{:g}".format)]
    return tables.Table(
        "Observed against predicted", columns, "A slope under 1 means that the predictions are too extreme."
    )


def _values(rows: pd.DataFrame) -> list[tables.Column]:
    names = [_name(score)[0].upper() + _name(score)[1:] for score in rows["score"]]
    return [
        tables.Column("Score", names),
        tables.number_column("Value", rows["value"], number),
        _intervals(rows["lower"], rows["upper"]),
    ]


def _intervals(lower: pd.Series, upper: pd.Series) -> tables.Column:
    return tables.Column("95% interval", list(map(interval, lower, upper)), np.asarray(lower).tolist())


def _name(score: str) -> str:
    return _NAMES.get(score, score.replace("_", " "))


def _an(name: str) -> str:
    return f"{'an' if name[0] in 'aA' else 'a'} {name}"
