"""The folder of a colocalisation: a table, a summary and a report."""

from __future__ import annotations

from pathlib import Path

from ecap_dask._version import __version__
from ecap_dask.colocalisation import answer
from ecap_dask.colocalisation.compare import Comparison
from ecap_dask.colocalisation.figures import one_against_the_other, paired_loci
from ecap_dask.errors import EcapError
from ecap_dask.results.figures import files
from ecap_dask.results.kinds import COLOC, REPORT, kinds_in
from ecap_dask.results.report import templates
from ecap_dask.results.tsv import write_table

(TABLE,) = COLOC.always
MOST_ROWS, MOST_PLOTS = 1000, 12


def check_free(out: Path, overwrite: bool) -> None:
    """Another run's report is never replaced, since its other files would stay."""
    if out.exists() and not out.is_dir():
        raise EcapError(f"{out} is a file. Give --out the name of a folder.")
    if set(kinds_in(out)) - {COLOC} or (out / ".work").exists():
        raise EcapError(f"{out} holds a fit or a scan, whose report would be lost. Choose another --out.")
    if not overwrite and any(out.glob("[!.]*")):
        raise EcapError(
            f"{out} is not empty. Choose another --out, or add --overwrite (overwrite=True in Python)."
        )


def write_comparison(comparison: Comparison, out: Path) -> None:
    table = comparison.table
    summary = {
        "studies": [study.label for study in comparison.studies],
        "n_signals": [len(study.signals) for study in comparison.studies],
        "n_pairs": len(table),
        "verdicts": table["verdict"].value_counts().to_dict(),
        "priors": comparison.priors,
        "notices": comparison.notices,
        "warnings": comparison.warnings,
        "versions": {"ecap-dask": __version__},
    }
    with files.collecting() as figures:
        page = _report(comparison)
    with COLOC.replacing(out) as aside:
        with (aside / TABLE).open("wb") as file:
            write_table(table, file)
        (aside / REPORT).write_bytes(page.encode())
        COLOC.write_summary(aside, summary)
    files.write_figures(out, figures)


def _report(comparison: Comparison) -> str:
    rows, pairs = comparison.table.fillna({"caution": ""}).itertuples(), comparison.leading_pairs(MOST_PLOTS)
    context = {
        "comparison": comparison,
        "words": answer,
        "pairs": answer.pair_table(comparison, MOST_ROWS),
        "loci": [
            (row, paired_loci(pair), one_against_the_other(pair))
            for pair, row in zip(pairs, rows, strict=False)
        ],
        "text": answer.methods(comparison, __version__),
    }
    return templates().get_template("coloc.html.j2").render(context)
