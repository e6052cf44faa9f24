"""The tables that people read, as text, for the terminal, the report and a notebook to lay out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecap_dask.families import family_of
from ecap_dask.messages import counted, in_words, printable
from ecap_dask.results.fields import CvData, FitData, FragileClaim
from ecap_dask.results.text import interval, number, probability

CONDITION = {"average": "averaged over all models", "selected": "given the selected model"}


@dataclass(frozen=True)
class Column:
    title: str
    cells: list[str]
    keys: list[float] | None = None
    """What a column of numbers sorts by; None for text."""
    is_probability: bool = False
    group: str = ""
    """A heading that neighbouring columns share."""


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[Column]
    note: str

    def __len__(self) -> int:
        return len(self.columns[0].cells)


def brief_tables(outcome: FitData | CvData) -> list[Table]:
    """What fits on one screen."""
    if isinstance(outcome, CvData):
        return [table for table in [frequency_table(outcome, limit=10)] if table]
    features = feature_table(outcome, limit=15, min_pip=0.05, coefficients=[outcome.settings.prediction])
    if any(len(found.features) > 1 for found in outcome.credible_sets):
        return [features, set_table(outcome, names=4)]
    if outcome.credible_sets:
        note = f"{features.note} Each of the 95% credible sets is a single feature."
        features = replace(features, note=note)
    return [features] if features else []


def leading_features(result: FitData, limit: int, min_pip: float) -> pd.DataFrame:
    """Every selected feature, then others from ``min_pip``, up to ``limit`` rows; or else the top few."""
    rows = result.feature_table(min_pip)
    if rows.empty:
        return result.feature_table(min_pip=0.001).head(5)
    others = ~rows["selected"].to_numpy()
    return rows[~others | (np.cumsum(others) <= limit - (~others).sum())]


def feature_table(result: FitData, limit: int, min_pip: float, coefficients: list[str]) -> Table:
    rows, family = leading_features(result, limit, min_pip), family_of(result.settings)
    sets = rows["credible_set"].where(rows["credible_set"] >= 0)
    columns = [
        *_identity(rows),
        probability_column("Probability", rows["pip"]),
        _selected(rows),
        number_column("Set", sets, lambda value: f"{value:.0f}"),
    ]
    for kind in coefficients:
        group = CONDITION[kind].capitalize() if len(coefficients) > 1 else ""
        lower, upper = rows[f"lower_{kind}"], rows[f"upper_{kind}"]
        columns += [
            number_column(family.words.coefficient, rows[f"coef_{kind}"], number, group),
            Column("95% interval", list(map(interval, lower, upper)), lower.tolist(), group=group),
        ]
    marks = {index: _mark(claim) for claim in result.fragile for index in claim.indices}
    if marks:
        columns.insert(
            len(columns) - 2 * len(coefficients), Column("Caution", [marks.get(i, "") for i in rows.index])
        )
    note = family.coefficients_are(result.settings, result.classes)
    note += f"; they and their intervals are {CONDITION[coefficients[0]]}." if len(coefficients) == 1 else "."
    if (left_out := len(result.feature_table(min_pip)) - len(rows)) > 0:
        note += f" Not shown: {counted(left_out, 'more feature')} with a probability of {min_pip} or more."
    return Table("Leading features", columns, note)


def set_table(result: FitData, names: int) -> Table:
    sets = result.credible_set_table()
    columns = [
        number_column("Set", sets.index.to_series(), str),
        probability_column("Probability", sets["probability"]),
        number_column("Size", sets["size"], lambda value: f"{value:,}"),
        number_column("Least |r|", sets["min_correlation"], lambda value: f"{value:.2f}"),
        Column("Features", [in_words(members, names) for members in sets["features"]]),
    ]
    if marks := {claim.credible_set: _mark(claim) for claim in result.fragile}:
        columns.append(Column("Caution", [marks.get(i, "") for i in sets.index]))
    note = "Each set is the smallest group of correlated features that holds one signal with 95% probability."
    return Table("Credible sets", columns, note)


def frequency_table(cv: CvData, limit: int) -> Table:
    rows = cv.frequencies.head(limit)
    columns = [
        text_column("Feature", rows["feature"]),
        Column("Share of splits", [f"{v:.0%}" for v in rows["frequency"]], rows["frequency"].tolist(), True),
    ]
    note = f"{counted(len(cv.frequencies), 'feature')} selected in at least one split."
    return Table("Most often selected", columns, note)


def screen_table(response: str, rows: pd.DataFrame) -> Table:
    columns = [*_identity(rows), number_column("Correlation", rows["correlation"], "{:.3f}".format)]
    return Table(
        f"Most correlated with {printable(response)}", columns, "One at a time, given any covariates."
    )


def truth_table(result: FitData, truth: pd.DataFrame) -> Table:
    """Every true or selected feature of a simulation. ``truth`` has their ``index`` and ``coef``."""
    true = truth.set_index("index")["coef"]
    rows = result.features.iloc[np.union1d(true.index, np.flatnonzero(result.features["selected"]))]
    columns = [
        *_identity(rows),
        number_column("True coefficient", true.reindex(rows.index, fill_value=0.0), number),
        number_column("Estimate", rows["coef"], number),
        probability_column("Probability", rows["pip"]),
        _selected(rows),
    ]
    found = int(result.features["selected"].iloc[true.index].sum())
    false = counted(len(rows) - len(true), "false one")
    note = f"Found {found} of {counted(len(true), 'true feature')}, and {false}."
    return Table("The truth beside the result", columns, note)


def _identity(rows: pd.DataFrame) -> list[Column]:
    """Each feature's name, and its place in the genome where known."""
    columns = [text_column("Feature", rows["feature"])]
    if "chromosome" in rows:
        columns.append(text_column("Chr", rows["chromosome"]))
    if "position" in rows:
        positions = pd.to_numeric(rows["position"], errors="coerce").astype(float)
        columns.append(number_column("Position", positions, lambda value: f"{value:,.10g}"))
    return columns


def _mark(claim: FragileClaim) -> str:
    return f"fragile: {in_words(claim.samples)}"


def _selected(rows: pd.DataFrame) -> Column:
    return Column("Selected", ["yes" if chosen else "no" for chosen in rows["selected"]])


def text_column(title: str, values: pd.Series) -> Column:
    return Column(title, ["–" if pd.isna(value) else printable(value) for value in values])


def number_column(title: str, values: pd.Series, show: Callable[[float], str], group: str = "") -> Column:
    return Column(
        title, ["–" if pd.isna(value) else show(value) for value in values], values.tolist(), group=group
    )


def probability_column(title: str, values: pd.Series) -> Column:
    return Column(title, [probability(value) for value in values], values.tolist(), is_probability=True)
