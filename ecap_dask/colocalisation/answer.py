"""A colocalisation in words and as a table, the same in the terminal and the report."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.colocalisation.compare import HYPOTHESES, Comparison
from ecap_dask.colocalisation.hypotheses import SURE
from ecap_dask.colocalisation.pairing import NEAR
from ecap_dask.colocalisation.setless import NO_SET
from ecap_dask.messages import counted, shorten
from ecap_dask.results.methods import cited
from ecap_dask.results.tables import (
    SET_LETTERS,
    Column,
    Table,
    number_column,
    probability_column,
    text_column,
)
from ecap_dask.results.text import p_value, probability, set_label

_WITHOUT_A_SET = "A significant trait without a credible set was taken to have one signal."


def headline(comparison: Comparison) -> str:
    table = comparison.table
    if table.empty:
        return "The two studies have no signals that overlap."
    shared = int(table["verdict"].eq("shared").sum())
    pairs = f"{counted(len(table), 'pair')} of overlapping signals"
    return f"{shared:,} of {pairs} {'shares' if shared == 1 else 'share'} a variant."


def explanation(comparison: Comparison) -> list[str]:
    first, second = (
        f"{counted(len(own.signals), 'signal')} of {shorten(own.label)}" for own in comparison.studies
    )
    sentences, verdicts = [f"Compared {first} with {second}."], comparison.table["verdict"].value_counts()
    if len(verdicts):
        counts = ", ".join(f"{name} {count:,}" for name, count in verdicts.items())
        sentences.append(
            f"Verdicts: {counts}. A shared variant does not show that one trait causes the other."
        )
    return sentences


def signal_name(trait: str, number: int) -> str:
    return f"{shorten(trait, 32)}, " + ("no set" if number == NO_SET else f"set {set_label(number)}")


def pair_in_words(row: Any) -> str:
    if row.verdict == "distinct":
        text = f"The signals lie at different variants, with probability {probability(row.h3)}."
    else:
        text = (
            f"The signals share a variant with probability {probability(row.h4)}. If so, the likeliest is "
            f"{shorten(row.variant)} ({probability(row.variant_probability)})"
        )
        ways = {
            "same": ", and it moves both traits the same way.",
            "opposite": ", and it moves the traits in opposite ways.",
        }
        text += ways.get(row.direction, "; the direction of the effects is not known.")
    if np.isnan(row.p12_to_change):
        return f"{text} No prior for sharing would change the verdict."
    side = "below" if row.verdict == "shared" else "above"
    return (
        f"{text} The verdict would change with a prior for sharing (p12) {side} {_prior(row.p12_to_change)}."
    )


def pair_table(comparison: Comparison, limit: int, brief: bool = False) -> Table:
    rows = comparison.table.head(limit)
    may_share = rows["verdict"].ne("distinct")
    columns = [
        Column(title, list(map(signal_name, rows[f"trait_{side}"], rows[f"credible_set_{side}"])))
        for title, side in (("First study", "a"), ("Second study", "b"))
    ]
    columns += [
        text_column("Verdict", rows["verdict"]),
        *[Column("Caution", ["" if pd.isna(own) else "yes" for own in rows["caution"]])]
        * bool(rows["caution"].count()),
        number_column("h4", rows["h4"], probability)
        if brief or rows["h4"].hasnans
        else probability_column("h4", rows["h4"]),
        number_column("h3", rows["h3"], probability),
        text_column("Likeliest variant", rows["variant"].where(may_share)),
        text_column("Direction", rows["direction"].where(may_share)),
        number_column("Changes at p12", rows["p12_to_change"], _prior),
    ]
    note = f"h4: one shared variant. h3: two different ones. A verdict needs over {SURE:g}."
    if not brief:
        columns += [number_column(name, rows[name], probability) for name in HYPOTHESES[2::-1]]
        columns.append(number_column("Variants", rows["variants"], "{:,}".format))
        note += (
            f" h2, h1 and h0: a signal in the second study only, the first only, or neither. {SET_LETTERS}"
        )
    if left_out := len(comparison.table) - len(rows):
        note += f" coloc.tsv has {left_out:,} more."
    return Table("Pairs of signals", columns, note)


def methods(comparison: Comparison, version: str) -> tuple[str, list[str]]:
    priors = comparison.priors
    return cited(
        [
            f"We colocalised fine-mapped signals with ecap-dask {version}, pairing credible sets that "
            f"lay within {NEAR // 1000} kb or shared a variant.",
            "Each pair's five hypotheses (Giambartolomei et al., 2014) were weighed by each variant's Bayes "
            "factor given the trait's other signals (Wallace, 2021), over the variants in both studies, with "
            f"p1 = {priors.p1:g}, p2 = {priors.p2:g} and p12 = {priors.p12:g}.",
            *[_WITHOUT_A_SET] * any(own.number == NO_SET for pair in comparison.signals for own in pair),
            f"We called a signal shared where the probability of one common variant exceeded {SURE:g}.",
        ]
    )


def _prior(value: float) -> str:
    return p_value(-np.log10(max(value, 1e-300)))
