"""The tables that people read, as text, for the terminal, the report and a notebook to lay out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.families import family_of
from ecap_dask.messages import counted, in_words, printable, shorten
from ecap_dask.results.fields import CvData, FitData, FragileClaim
from ecap_dask.results.names import allele_column, descriptions, labels
from ecap_dask.results.reliance import lifted_features, lifted_sets
from ecap_dask.results.text import interval, number, p_value, probability, set_label

CONDITION = {"average": "averaged over all models", "selected": "given the selected model"}
SET_LETTERS = "In the files, set A is credible_set 0, B is 1, and so on."
_STATISTICS_UNITS = {
    "statistics": "Coefficients are in the units of the statistics' own effects",
    "per allele": "Coefficients are in standard deviations of the trait, per allele",
    "z": "Coefficients are on the scale of z",
    "standardised": "Coefficients are in standard deviations of both the trait and the variant",
}


@dataclass(frozen=True)
class Column:
    title: str
    cells: list[str]
    keys: list[float] | None = None
    """What a column of numbers sorts by; None for text."""
    is_probability: bool = False
    group: str = ""
    """A heading that neighbouring columns share."""
    is_prose: bool = False
    """Whether its cells may wrap."""
    is_spare: bool = False
    """Whether a narrow terminal leaves it out."""


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[Column]
    note: str

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    @property
    def groups(self) -> list[tuple[str, int]]:
        """The upper headings and their widths; empty if no column has one."""
        spans = [(group, len(list(own))) for group, own in groupby(column.group for column in self.columns)]
        return spans if any(group for group, _ in spans) else []


def brief_tables(outcome: FitData | CvData) -> list[Table]:
    """What fits on one screen."""
    if isinstance(outcome, CvData):
        return [table for table in [frequency_table(outcome, limit=10)] if table]
    if outcome.blocks and (loci := locus_table(outcome, limit=15)):
        return [loci]
    features = feature_table(outcome, limit=15, min_pip=0.05, brief=True)
    if any(len(found.features) > 1 for found in outcome.credible_sets):
        return [features, set_table(outcome, names=4)]
    if outcome.credible_sets:
        level = outcome.settings.coverage_in_words
        note = f"{features.note} Each of the {level} credible sets is a single feature."
        features = replace(features, note=note)
    return [features] if features else []


def leading_features(result: FitData, limit: int, min_pip: float) -> pd.DataFrame:
    """Every selected feature, then others from ``min_pip``, up to ``limit`` rows; or else the top few."""
    rows = result.feature_table(min_pip)
    if rows.empty:
        return result.feature_table(min_pip=0.001).head(5)
    others = ~rows["selected"].to_numpy()
    return rows[~others | (np.cumsum(others) <= limit - (~others).sum())]


def feature_table(result: FitData, limit: int, min_pip: float, brief: bool = False) -> Table:
    rows = leading_features(result, limit, min_pip)
    name, *place = _identity(rows)
    described = [
        Column(
            shorten(title, 24), ["–" if pd.isna(v) else shorten(v, 24 if brief else 40) for v in rows[title]]
        )
        for title in descriptions(result, rows)[: 1 if brief else None]
    ]
    sets = rows["credible_set"].where(rows["credible_set"] >= 0)
    place = [replace(column, is_spare=True) for column in place]
    columns = [name, *described, *place, probability_column("Probability", rows["pip"])]
    if "pip_unweighted" in rows:
        columns.append(number_column("Unweighted", rows["pip_unweighted"], probability))
    columns += [_selected(rows), number_column("Set", sets, set_label), *p_value_columns(rows)]
    marks = dict.fromkeys(rows.index[lifted_features(rows)], "prior weight")
    marks |= {index: _mark(claim) for claim in result.fragile for index in claim.indices}
    if marks:
        columns.append(Column("Caution", [marks.get(i, "") for i in rows.index]))
    effects, note = _effects(result, rows, brief)
    if "pip_unweighted" in rows:
        note += " Unweighted is the probability under equal prior weights."
    if (left_out := len(result.feature_table(min_pip)) - len(rows)) > 0:
        note += f" Not shown: {counted(left_out, 'more feature')} with a probability of {min_pip} or more."
    return Table("Leading features", columns + effects, note)


def _effects(result: FitData, rows: pd.DataFrame, brief: bool) -> tuple[list[Column], str]:
    """The columns of coefficients, and how to read them."""
    family, kinds = family_of(result.settings), [result.settings.prediction]
    title, note = family.prose.coefficient, family.prose.coefficients_are(result.settings, result.classes)
    if result.from_statistics:
        note = _STATISTICS_UNITS[result.from_statistics["units"]]
    note += ", averaged over the studies by their precision" * (result.studies is not None)
    columns = allele_columns(rows)[: 1 if brief else None]
    if family.prose.ratio and (name := family.prose.ratio_column) in rows:
        ends = rows[f"{name}_lower"], rows[f"{name}_upper"]
        columns += _ratio_columns(family.prose.ratio, rows[name], *ends, "" if brief else "If included")
        if brief:
            return columns, f"{note}. They suppose that the feature is included."
    if "coef_if_included" in rows:
        columns += included_columns(rows, title, "" if brief else "If included")
        if brief:
            return columns, f"{note}. They suppose that the feature is included, and SD is their uncertainty."
        note += (
            ". If included: over the models that hold the feature, with the posterior's standard deviation"
        )
        if "feature_sd" in rows:
            per_sd = rows["coef_if_included"] * rows["feature_sd"]
            columns.append(number_column("Per SD", per_sd, number, "If included"))
            note += ", and then for one standard deviation of the feature"
        note += ". The p-value is that of the feature alone"
    elif brief:
        note += f"; they and their intervals are {CONDITION[kinds[0]]}"
    else:
        kinds = list(CONDITION) if rows["selected"].any() else ["average"]
    for kind in kinds:
        group, lower, upper = (
            "" if brief else CONDITION[kind].capitalize(),
            rows[f"lower_{kind}"],
            rows[f"upper_{kind}"],
        )
        columns += [
            number_column(title, rows[f"coef_{kind}"], number, group),
            Column("95% interval", list(map(interval, lower, upper)), lower.tolist(), group=group),
        ]
    return columns, f"{note}."


def _ratio_columns(
    title: str, ratios: pd.Series, lower: pd.Series, upper: pd.Series, group: str = ""
) -> list[Column]:
    ends = Column("95% interval", list(map(interval, lower, upper)), lower.tolist(), group=group)
    return [number_column(title, ratios, number, group), ends]


def proportionality_table(result: FitData) -> Table | None:
    if not result.proportional_hazards:
        return None
    rows = pd.DataFrame(result.proportional_hazards)
    columns = [
        text_column("Feature", rows["feature"]),
        number_column("Trend with time, z", rows["z"], "{:.1f}".format),
        number_column("p-value", rows["p_value"], "{:.2g}".format),
    ]
    note = "A small p-value means that the effect changes with time. With z above 0 it grows."
    return Table("Proportional hazards", columns, note)


def included_columns(rows: pd.DataFrame, title: str, group: str = "") -> list[Column]:
    return [
        number_column(title, rows["coef_if_included"], number, group),
        number_column("SD", rows["sd_if_included"], number, group),
    ]


def allele_columns(rows: pd.DataFrame) -> list[Column]:
    """The allele that effects are for, and its frequency, where they are known."""
    columns = []
    if (allele := allele_column(rows)) and rows[allele].notna().any():
        columns.append(Column("Allele", ["–" if pd.isna(own) else shorten(own, 12) for own in rows[allele]]))
    if (
        columns
        and "frequency" in rows
        and pd.api.types.is_float_dtype(rows["frequency"])
        and rows["frequency"].count()
    ):
        columns.append(number_column("Freq.", rows["frequency"], "{:.2g}".format))
    return columns


def p_value_columns(rows: pd.DataFrame) -> list[Column]:
    if "minus_log10_p" not in rows:
        return []
    return [number_column("p-value", -rows["minus_log10_p"], lambda log: p_value(-log))]


def set_table(result: FitData, names: int) -> Table:
    sets, features = result.credible_sets, result.features
    columns = [
        number_column("Set", pd.Series(range(len(sets))), set_label),
        probability_column("Probability", pd.Series([found.probability for found in sets])),
        number_column("Size", pd.Series([len(found.features) for found in sets]), "{:,}".format),
        number_column("Least |r|", pd.Series([found.min_correlation for found in sets]), "{:.2f}".format),
        Column(
            "Features", [in_words(labels(result, found.features), names) for found in sets], is_prose=True
        ),
    ]
    lifted = lifted_sets(features[features["credible_set"] >= 0], ["credible_set"])
    marks = {number: f"prior weights: {probability(alone)} without" for number, alone in lifted.items()}
    marks |= {claim.credible_set: _mark(claim) for claim in result.fragile}
    if marks:
        columns.append(Column("Caution", [marks.get(i, "") for i in range(len(sets))]))
    note = (
        "Each set is the smallest group of correlated features that holds one signal with "
        f"{result.settings.coverage_in_words} probability."
    )
    return Table("Credible sets", columns, f"{note} {SET_LETTERS}")


def enrichment_table(rows: pd.DataFrame | None) -> Table | None:
    if rows is None:
        return None
    differs = (rows["lower"] > 1) | (rows["upper"] < 1)
    columns = [
        text_column("Annotation", rows["annotation"]),
        number_column("Enrichment", rows["enrichment"], number),
        Column("95% interval", list(map(interval, rows["lower"], rows["upper"])), rows["lower"].tolist()),
        yes_or_no("Differs from 1", differs.astype(object).where(rows["lower"].notna())),
    ]
    note = (
        "How many times likelier a variant is to carry a signal for one unit more of the annotation, with "
        f"the others held fixed. From {counted(int(rows['signals'].max()), 'signal')}."
    )
    return Table("Enrichment", columns, note)


def locus_table(result: FitData, limit: int) -> Table:
    every = result.locus_table()
    rows, whole = every.head(limit), "{:,.0f}".format
    columns = [text_column("Lead", rows["lead_variant"])]
    if "start" in rows:
        ends = (pd.to_numeric(rows[end], errors="coerce") for end in ("start", "end"))
        columns.append(text_column("Chr", rows["chromosome"]))
        columns += [
            replace(number_column(title, own, whole), is_spare=True)
            for title, own in zip(("From", "To"), ends, strict=True)
        ]
    sets = [", ".join(set_label(int(one)) for one in own.split(",") if one) for own in rows["credible_sets"]]
    columns += [
        probability_column("Probability", rows["lead_pip"]),
        *p_value_columns(rows.rename(columns={"lead_minus_log10_p": "minus_log10_p"})),
        number_column("Signals", rows["expected_signals"], "{:.1f}".format),
        Column("Sets", sets, is_prose=True),
    ]
    note = "A locus is a block that probably holds a signal. Signals is the sum of its probabilities."
    if len(every) > limit:
        note += f" loci.tsv has all {len(every):,}."
    return Table("Loci", columns, note)


def covariate_table(result: FitData) -> Table:
    rows, title = result.covariate_table(), family_of(result.settings).prose.coefficient
    intervals = ["–" if pd.isna(ends[0]) else interval(*ends) for ends in rows[["lower", "upper"]].to_numpy()]
    columns = [
        text_column("Covariate", rows["covariate"]),
        number_column(title, rows["coef"], number),
        Column("95% interval", intervals, rows["lower"].tolist()),
    ]
    if ratio := family_of(result.settings).prose.ratio:
        columns += _ratio_columns(
            ratio, *(np.exp(rows[name].clip(upper=700)) for name in ("coef", "lower", "upper"))
        )
    note = "Per unit of the covariate, or against its first level, with the features held fixed."
    if rows["lower"].isna().any():
        note += " A covariate that is constant, or that others repeat, has no interval."
    return Table("Covariates", columns, note)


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
    if "chromosome" in rows and rows["chromosome"].notna().any():
        columns.append(text_column("Chr", rows["chromosome"]))
    if "position" in rows and rows["position"].notna().any():
        positions = pd.to_numeric(rows["position"], errors="coerce").astype(float)
        columns.append(number_column("Position", positions, lambda value: f"{value:,.10g}"))
    return columns


def _mark(claim: FragileClaim) -> str:
    return f"fragile: {in_words(claim.samples)}" if claim.samples else "fragile"


def _selected(rows: pd.DataFrame) -> Column:
    return Column("Selected", ["yes" if chosen else "no" for chosen in rows["selected"]])


def yes_or_no(title: str, values: pd.Series) -> Column:
    return Column(title, ["-" if pd.isna(value) else "yes" if value else "no" for value in values])


def text_column(title: str, values: pd.Series) -> Column:
    return Column(title, ["–" if pd.isna(value) else printable(value) for value in values])


def number_column(title: str, values: pd.Series, show: Callable[[Any], str], group: str = "") -> Column:
    return Column(
        title, ["–" if pd.isna(value) else show(value) for value in values], values.tolist(), group=group
    )


def probability_column(title: str, values: pd.Series) -> Column:
    return Column(title, [probability(value) for value in values], values.tolist(), is_probability=True)
