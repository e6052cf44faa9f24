"""A scan as people read it: its answer in words, the table of leading traits, and report.html."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecap_dask.messages import counted, shorten
from ecap_dask.results.fields import CredibleSet
from ecap_dask.results.figures.inclusion import inclusion_chart
from ecap_dask.results.figures.marks import Chart
from ecap_dask.results.report import shown_settings, templates, write_page
from ecap_dask.results.tables import Column, Table, number_column, probability_column, text_column
from ecap_dask.results.text import probability
from ecap_dask.scans.result import Scan, read_parquet

MOST_ROWS, MOST_PLOTS, MOST_UNFIT = 1000, 12, 100


def explanation(scan: Scan) -> list[str]:
    sets = scan.traits["sets"]
    return [
        f"An estimated {scan.null_share:.0%} of the traits have no effect, or one too weak to see.",
        f"The scan found {counted(sets.sum(), 'credible set')}, in {counted(sets.gt(0).sum(), 'trait')}.",
    ]


def warnings(scan: Scan) -> list[str]:
    statuses = scan.traits["status"].value_counts().drop("ok")
    found = []
    if len(statuses):
        counts = ", ".join(f"{status}: {count:,}" for status, count in statuses.items())
        found.append(
            f"{counted(statuses.sum(), 'trait')} got no result ({counts}). traits.tsv has the reasons."
        )
    if fragile := scan.traits["fragile"].sum():
        cure = "Check those samples" if scan.settings.transform == "rank" else "Consider --transform rank"
        found.append(f"In {counted(fragile, 'trait')} a claim is fragile: it rests on a few samples. {cure}.")
    if warned := scan.traits["warnings"].notna().sum():
        found.append(f"The fits of {counted(warned, 'trait')} have warnings, which are in traits.tsv.")
    return found


def leading_traits(scan: Scan, limit: int) -> pd.DataFrame:
    fitted = scan.traits[scan.traits["status"] == "ok"]
    return fitted.sort_values("log_bayes_factor", ascending=False, kind="stable").head(limit)


def trait_table(scan: Scan, limit: int, brief: bool = False) -> Table:
    rows = leading_traits(scan, limit)
    columns = [
        text_column("Trait", rows["trait"]),
        probability_column("Any effect", rows["probability_of_any_effect"]),
        number_column("q-value", rows["q_value"], lambda q: "<0.001" if q < 0.0005 else f"{q:.3f}"),
        text_column("Lead variant", rows["lead_variant"].map(lambda name: shorten(name, 24))),
        number_column("Its PIP", rows["lead_pip"], probability),
        number_column("Sets", rows["sets"], str),
    ]
    if rows["fragile"].any():
        columns.append(Column("Fragile", ["yes" if fragile else "no" for fragile in rows["fragile"]]))
    if not brief:
        columns += [
            number_column("Log factor", rows["log_bayes_factor"], "{:.1f}".format),
            number_column("Variants", rows["variants"], "{:,}".format),
            number_column("Samples", rows["samples"], "{:,}".format),
            Column("Warned", ["yes" if warned else "no" for warned in rows["warnings"].notna()]),
        ]
    note = '"Any effect" judges a trait alone; the q-value allows for how many were tested.'
    if left_out := scan.traits["status"].eq("ok").sum() - len(rows):
        note += f" traits.tsv has {left_out:,} more."
    return Table("Leading traits", columns, note)


def write_report(scan: Scan) -> None:
    unfit = scan.traits[scan.traits["status"] != "ok"].head(MOST_UNFIT)
    reasons = [text_column(title.capitalize(), unfit[title]) for title in ("trait", "status", "reason")]
    leading = leading_traits(scan, MOST_PLOTS)
    options = {
        "window": "none" if scan.window is None else f"{scan.window:,}",
        "min_maf": f"{scan.min_maf:g}",
    }
    page = (
        templates()
        .get_template("scan.html.j2")
        .render(
            scan=scan,
            explanation=explanation(scan),
            warnings=warnings(scan),
            traits=trait_table(scan, MOST_ROWS),
            loci=[
                (row, _locus(scan, row.trait))
                for row in leading.fillna({"warnings": "", "region": ""}).itertuples()
            ],
            unfit=Table("Traits without a result", reasons, f"At most {MOST_UNFIT} are listed here."),
            settings=options | shown_settings(scan.settings),
        )
    )
    write_page(scan.folder, page)


def _locus(scan: Scan, trait: str) -> Chart:
    variants = scan.probabilities(trait).assign(selected=False)
    members = read_parquet(scan.folder / "credible_sets.parquet", trait)
    sets = []
    for number, chance in members.groupby("credible_set")["probability"].first().items():
        pips = variants["pip"][variants["credible_set"] == number].sort_values(ascending=False, kind="stable")
        sets.append(CredibleSet(pips.index.to_numpy(), chance, np.nan))
    return inclusion_chart(variants, sets)
