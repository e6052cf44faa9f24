"""A scan's answer in words and tables, the same in the terminal and the report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecap_dask.messages import counted, shorten
from ecap_dask.results.reliance import lifted_sets
from ecap_dask.results.tables import Column, Table, number_column, text_column, yes_or_no
from ecap_dask.results.text import p_value, probability
from ecap_dask.scans.fdr import FEW_TRAITS
from ecap_dask.scans.of_statistics import ld_in_words, unexplained_in_words
from ecap_dask.scans.result import Scan, read_parquet


def noun(scan: Scan) -> str:
    return "locus" if scan.kind == "loci" else "trait"


def count_of(scan: Scan, count: int) -> str:
    return f"{count:,} {noun(scan) if count == 1 else scan.kind}"


def are_findings(scan: Scan, rows: pd.DataFrame) -> pd.Series:
    """Among many traits, chance gives some a credible set. Loci were chosen for their evidence."""
    return rows["status"].eq("ok") if scan.kind == "loci" else rows["significant"]


def explanation(scan: Scan) -> list[str]:
    called = scan.traits[are_findings(scan, scan.traits)]
    sets, sentences = called["sets"], []
    if scan.kind == "loci":
        if without := int(sets.eq(0).sum()):
            sentences.append(
                f"There is no set in {count_of(scan, without)}; the notices in traits.tsv say why."
            )
    else:
        if sets.any():
            sentences.append(
                f"Of those, {sets.gt(0).sum():,} {'has' if sets.gt(0).sum() == 1 else 'have'} a signal "
                f"located, in {counted(sets.sum(), 'credible set')}."
            )
        elif len(called):
            sentences.append("No signal of theirs is located well enough for a credible set.")
        if scan.traits["status"].eq("ok").sum() >= FEW_TRAITS:
            sentences.append(
                f"An estimated {scan.null_share:.0%} of the traits have no effect, or one too weak to see."
            )
    sentences += [*ld_in_words(scan), *unexplained_in_words(scan)]
    wanted = ["trait", "credible_set", "pip", "pip_unweighted"]
    members = read_parquet(scan.folder / "credible_sets.parquet", columns=wanted)
    if "pip_unweighted" in members and sets.any():
        lifted = len(lifted_sets(members[members["trait"].isin(called["trait"])], wanted[:2]))
        sentences.append(
            f"Prior weights made or narrowed {lifted:,} of the {counted(sets.sum(), 'set')}: compare pip "
            "with pip_unweighted in credible_sets.tsv."
        )
    return sentences


def warnings(scan: Scan) -> list[str]:
    """What the fits of single traits add to the scan's own warnings."""
    statuses = scan.traits["status"].value_counts().drop("ok")
    found = []
    if len(statuses):
        counts = ", ".join(f"{status}: {count:,}" for status, count in statuses.items())
        found.append(
            f"{count_of(scan, statuses.sum())} got no result ({counts}). traits.tsv has the reasons."
        )
    if fragile := scan.traits["fragile"].sum():
        found.append(f"In {count_of(scan, fragile)} a claim is fragile: it rests on one or two samples.")
    if warned := scan.traits["warnings"].notna().sum():
        found.append(f"The fits of {count_of(scan, warned)} have warnings, which are in traits.tsv.")
    return found


def leading_traits(scan: Scan) -> pd.DataFrame:
    """Those with a result, the surest first."""
    fitted = scan.traits[scan.traits["status"] == "ok"]
    fitted = fitted.sort_values("log_bayes_factor", ascending=False, kind="stable")
    return fitted.sort_values("p_value", kind="stable") if "p_value" in fitted else fitted


def p_column(rows: pd.DataFrame) -> Column:
    """A table of traits holds no p-value under 1e-300."""
    return number_column(
        "p-value", rows["p_value"], lambda p: p_value(-np.log10(p)) if p > 1e-300 else "<1e-300"
    )


def trait_table(scan: Scan, limit: int, brief: bool = False) -> Table:
    rows = leading_traits(scan).head(limit)
    found = are_findings(scan, rows)
    columns = [text_column(noun(scan).capitalize(), rows["trait"])]
    if "p_value" in rows:
        columns.append(p_column(rows))
    if scan.kind == "loci":
        note = "The p-value is the smallest in the locus."
    else:
        columns.append(
            number_column("q-value", rows["q_value"], lambda q: "<0.001" if q < 0.0005 else f"{q:.3f}")
        )
        how = "allows for the number of variants" if scan.from_statistics else "is by permutation"
        note = f"The p-value {how}, and the" if "p_value" in rows else "The"
        note += " q-value allows for the number of traits. One that is not significant shows no PIP or set."
    columns += [
        text_column("Lead variant", rows["lead_variant"].map(lambda name: shorten(name, 24))),
        number_column("Its PIP", rows["lead_pip"].where(found), probability),
        number_column("Sets", rows["sets"].where(found), "{:.0f}".format),
    ]
    if "ld" in rows and rows["ld"].eq("none").any():
        columns.append(yes_or_no("LD used", rows["ld"].ne("none")))
    if rows["fragile"].any():
        columns.append(yes_or_no("Fragile", rows["fragile"]))
    if not brief:
        columns += [
            yes_or_no("Significant", rows["significant"]),
            number_column("Log factor", rows["log_bayes_factor"], "{:.1f}".format),
            number_column("Variants", rows["variants"], "{:,}".format),
            number_column("Samples", rows["samples"], "{:,.0f}".format),
            yes_or_no("Warned", rows["warnings"].notna()),
        ]
    if left_out := scan.traits["status"].eq("ok").sum() - len(rows):
        note += f" traits.tsv has {left_out:,} more."
    return Table(f"Leading {scan.kind}", columns, note)
