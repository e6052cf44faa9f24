"""A fit of several studies in words and tables."""

from __future__ import annotations

import pandas as pd

from ecap_dask.messages import counted, in_words, printable, shorten
from ecap_dask.results.fields import CvData, FitData
from ecap_dask.results.tables import Column, Table, number_column, text_column
from ecap_dask.results.text import interval, number, probability, set_label

EFFECT, NO_EFFECT, NO_POWER, UNCLEAR = "effect", "no effect", "no power", "unclear"
LACKING, LEFT_OUT = "variant absent", "study left out"


def effect_table(rows: pd.DataFrame) -> Table:
    """``rows`` are those of studies.tsv."""
    intervals = ["–" if pd.isna(ends[0]) else interval(*ends) for ends in rows[["lower", "upper"]].to_numpy()]
    columns = [
        number_column("Set", rows["credible_set"], set_label),
        text_column("Feature", rows["feature"]),
        *([text_column("Allele", rows["effect_allele"])] if rows["effect_allele"].count() else []),
        text_column("Study", rows["study"]),
        *([number_column("Freq.", rows["frequency"], "{:.2g}".format)] if rows["frequency"].count() else []),
        number_column("Effect", rows["effect"], number),
        Column("95% interval", intervals, rows["lower"].tolist()),
        number_column("Acts there", rows["probability"], probability),
        number_column("Power", rows["power"], "{:.2f}".format),
        text_column("Verdict", rows["verdict"]),
    ]
    note = (
        "Each study's own estimate for the set's most probable feature, beside the other sets. Acts there is "
        "the probability of an effect, from even odds. Power is the study's chance of p < 0.05, given the "
        "effect in the studies where it acts."
    )
    return Table("Effects in each study", columns, note)


def overview_table(rows: pd.DataFrame) -> Table:
    columns = [
        text_column("Study", rows["study"]),
        number_column("Samples", rows["samples"], "{:,.0f}".format),
        number_column("Features", rows["variants"], "{:,.0f}".format),
        Column("Used", ["yes" if used else "no" for used in rows["used"]]),
    ]
    if "ld_fit" in rows:
        columns.append(Column("LD", [printable(text) for text in rows["ld_fit"].fillna("")], is_prose=True))
    return Table("Studies", columns, "")


def brief_tables(result: FitData | CvData) -> list[Table]:
    if isinstance(result, CvData) or result.studies is None or result.study_overview is None:
        return []
    return [table for table in (effect_table(result.studies), overview_table(result.study_overview)) if table]


def for_methods(result: FitData) -> list[str]:
    """In place of the sentences on one study's data."""
    overview = result.study_overview
    assert overview is not None
    used = overview[overview["used"]]
    data = "summary statistics" if result.from_statistics else "samples"
    each = ", ".join(shorten(row["study"]) + _described(row) for row in used.to_dict("records"))
    sentences = [
        f"The {data} of these studies were fitted together, for "
        f"{counted(result.n_candidates, 'candidate feature')}: {each}.",
        *MODEL,
    ]
    if not result.from_statistics:
        sentences.append(
            "Each study had its own noise variance, intercept and coefficients of the covariates."
        )
    elif not result.features["lead_r2"].count():
        sentences.append(
            "The LD did not fit the statistics, so it was not used, and one signal was supposed."
        )
    if len(left_out := overview["study"][~overview["used"]]):
        sentences.append(f"We left out {in_words(left_out, 10)}, which could not be fitted.")
    return sentences


MODEL = (
    "The studies shared the causal features, and each had its own correlations and effects.",
    "A feature's effects had a mixture prior: correlated between the studies by 0.8 or 0.99, or "
    "independent and possibly zero in some.",
)


def _described(row: dict) -> str:
    facts = [counted(round(row["samples"]), "sample")] if pd.notna(row["samples"]) else []
    if pd.notna(effective := row.get("effective_ld_samples")):
        facts.append(f"LD from a panel of effective size {effective:,.0f}")
    elif row.get("own_ld"):
        facts.append("its own LD")
    return f" ({'; '.join(facts)})" if facts else ""
