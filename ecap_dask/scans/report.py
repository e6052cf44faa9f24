"""A scan's report.html."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.families import family_of
from ecap_dask.results import tables
from ecap_dask.results.answer import GENOME_WIDE
from ecap_dask.results.fields import CredibleSet
from ecap_dask.results.figures import files
from ecap_dask.results.figures.associations import association_chart, qq_chart
from ecap_dask.results.figures.layout import layout_of
from ecap_dask.results.figures.locus import panels
from ecap_dask.results.figures.marks import Blank, Chart
from ecap_dask.results.figures.studies import forest_plots
from ecap_dask.results.kinds import OVERVIEW
from ecap_dask.results.privacy import without_ids
from ecap_dask.results.report import shown_settings, templates, write_page
from ecap_dask.results.tables import (
    Column,
    Table,
    enrichment_table,
    number_column,
    probability_column,
    text_column,
)
from ecap_dask.results.text import probability, set_label
from ecap_dask.scans import answer
from ecap_dask.scans.methods import methods
from ecap_dask.scans.options import Region
from ecap_dask.scans.result import Scan, read_parquet

MOST_ROWS, MOST_PLOTS, MOST_UNFIT = 1000, 12, 100


class _Locus(NamedTuple):
    row: Any
    charts: list[Chart]
    sets: Table | None
    forests: list[Chart]


def write_report(scan: Scan, hide_samples: bool = False) -> None:
    leading = answer.leading_traits(scan)
    found = leading[answer.are_findings(scan, leading)].fillna({"warnings": "", "notices": "", "region": ""})
    options = {
        "window": "none" if scan.window is None else f"{scan.window:,}",
        "min_maf": f"{scan.min_maf:g}",
    }
    own_warnings = map(without_ids, scan.warnings) if hide_samples else scan.warnings
    context = {
        "scan": scan,
        "hide_samples": hide_samples,
        "title": answer.count_of(scan, len(scan.traits)),
        "explanation": answer.explanation(scan),
        "warnings": [*own_warnings, *answer.warnings(scan)],
        "overview": _overview(scan),
        "traits": answer.trait_table(scan, MOST_ROWS),
        "enrichment": enrichment_table(scan.enrichment),
        "loci": list(_loci(scan, found.head(MOST_PLOTS))),
        "without_sets": _without_sets(found) if scan.kind == "loci" else None,
        "unfit": _unfit(scan, hide_samples),
        "settings": (options if scan.kind == "traits" else {}) | shown_settings(scan.settings),
        "text": methods(scan),
    }
    with files.collecting() as figures:
        write_page(scan.folder, templates().get_template("scan.html.j2").render(context))
    files.write_figures(scan.folder, figures)


def own_position(scan: Scan, region: object) -> tuple[int, int] | None:
    """A trait's own ends, from its window. Where that was cut at base 1, only the last is known."""
    if scan.window is None or not isinstance(region, str) or not region:
        return None
    _, start, end = Region.parse(region)
    return start + scan.window if start > 1 else end - scan.window, end - scan.window


def _overview(scan: Scan) -> Chart | Blank | None:
    if scan.kind == "traits":
        has_tests = "p_value" in scan.traits
        return qq_chart(-np.log10(scan.traits["p_value"].to_numpy(float))) if has_tests else None
    if not (scan.folder / OVERVIEW).exists() or (genome := read_parquet(scan.folder / OVERVIEW)).empty:
        return None
    return association_chart(genome, layout_of(genome), None, GENOME_WIDE)


def _loci(scan: Scan, rows: pd.DataFrame) -> Iterator[_Locus]:
    names = rows["trait"].tolist()
    everything = read_parquet(scan.folder / "probabilities.parquet", names).groupby("trait")
    members = read_parquet(
        scan.folder / "credible_sets.parquet", names, ["trait", "credible_set", "probability"]
    )
    chances = {tuple(key): chance for *key, chance in members.itertuples(index=False)}
    studies = read_parquet(scan.folder / "studies.parquet", names) if scan.study_names else None
    for row in rows.itertuples():
        variants = everything.get_group(row.trait).reset_index(drop=True)
        pips, numbers, sets = variants["pip"].to_numpy(), variants["credible_set"].to_numpy(), []
        for number in range(row.sets):
            own = np.flatnonzero(numbers == number)
            sets.append(
                CredibleSet(own[np.argsort(-pips[own], kind="stable")], chances[row.trait, number], np.nan)
            )
        lead = next(iter(np.flatnonzero(variants["feature"] == row.lead_variant).tolist()), None)
        line = GENOME_WIDE if scan.kind == "loci" else None
        charts = panels(variants, layout_of(variants, own_position(scan, row.region)), sets, lead, line)
        forests = [] if studies is None else forest_plots(studies[studies["trait"] == row.trait])
        yield _Locus(row, charts, _set_table(scan, variants, sets) if sets else None, forests)


def _set_table(scan: Scan, variants: pd.DataFrame, sets: list[CredibleSet]) -> Table:
    leads = variants.iloc[[found.features[0] for found in sets]]
    columns = [
        number_column("Set", leads["credible_set"], set_label),
        probability_column("Probability", pd.Series([found.probability for found in sets])),
    ]
    if "pip_unweighted" in variants:
        alone = [min(variants["pip_unweighted"].iloc[found.features].sum(), 1) for found in sets]
        columns.append(number_column("Unweighted", pd.Series(alone), probability))
    columns += [
        number_column("Size", pd.Series([len(found.features) for found in sets]), "{:,}".format),
        text_column("Likeliest variant", leads["feature"]),
        number_column("Its PIP", leads["pip"], probability),
        *tables.p_value_columns(leads),
        *tables.allele_columns(leads),
    ]
    if "coef_if_included" in leads:
        columns += tables.included_columns(leads, f"{family_of(scan.settings).prose.coefficient} if included")
    return Table("Credible sets", columns, "")


def _without_sets(loci: pd.DataFrame) -> Table:
    rows = loci[loci["sets"] == 0].head(MOST_ROWS)
    why = Column("Notices", text_column("", rows["notices"]).cells, is_prose=True)
    return Table("Loci without a set", [text_column("Locus", rows["trait"]), answer.p_column(rows), why], "")


def _unfit(scan: Scan, hide_samples: bool) -> Table:
    rows = scan.traits[scan.traits["status"] != "ok"].head(MOST_UNFIT)
    columns = [
        text_column(answer.noun(scan).capitalize(), rows["trait"]),
        text_column("Status", rows["status"]),
    ]
    if not hide_samples:
        columns.append(Column("Reason", text_column("", rows["reason"]).cells, is_prose=True))
    return Table("Without a result", columns, f"At most {MOST_UNFIT} are listed here.")
