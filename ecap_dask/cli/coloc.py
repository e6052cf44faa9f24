"""``ecap coloc``."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import click

from ecap_dask.cli.cluster_options import cluster_options
from ecap_dask.cli.display import say, show_table
from ecap_dask.cli.options import out_folder_option, overwrite_option
from ecap_dask.cli.run import running
from ecap_dask.cli.scan import local_choice, scheduler_is_open
from ecap_dask.cli.scan_options import changed
from ecap_dask.cli.sections import SectionedCommand
from ecap_dask.cli.terminal import show_waiting
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.colocalisation.priors import Priors

_LIKE_A_FIT = 10  # pairs that take about as long
_prior_option = partial(click.option, type=float, metavar="P", show_default=True)


@changed(scheduler={"show_default": "processes for thousands of pairs, else threads"})
@click.command("coloc", cls=SectionedCommand)
@click.argument("a", type=click.Path(path_type=Path))
@click.argument("b", type=click.Path(path_type=Path))
@out_folder_option
@overwrite_option
@_prior_option("--p1", default=Priors.p1, help="Prior probability that a variant carries only A's signal.")
@_prior_option("--p2", default=Priors.p2, help="That it carries only B's.")
@_prior_option(
    "--p12",
    default=Priors.p12,
    help="That it carries both. The per-signal method of the R package coloc (coloc.susie) uses half, 5e-6.",
)
@cluster_options
def command(
    a: Path, b: Path, out: Path, overwrite: bool, p1: float, p2: float, p12: float, cluster: ClusterOptions
) -> None:
    """Ask whether two studies' signals share a variant.

    A and B are folders that `ecap fit`, `ecap scan` or `ecap finemap` wrote.

    \b
    Example:
      ecap coloc gwas eqtl --out gwas_and_eqtl
    """
    from ecap_dask.colocalisation import answer
    from ecap_dask.colocalisation.compare import compare
    from ecap_dask.colocalisation.folder import TABLE, check_free, write_comparison
    from ecap_dask.colocalisation.studies import study_of
    from ecap_dask.results.kinds import REPORT

    priors = Priors(p1, p2, p12)
    check_free(out, overwrite)
    with show_waiting("Reading signals"):
        studies = study_of(a), study_of(b)
    comparison = compare(
        *studies,
        priors,
        lambda pairs: running(
            local_choice(cluster, pairs // _LIKE_A_FIT) if scheduler_is_open() else cluster
        ),
    )
    with show_waiting("Writing the report"):
        write_comparison(comparison, out)
    say()
    say(answer.headline(comparison), "bold")
    for sentence in answer.explanation(comparison):
        say(sentence)
    if table := answer.pair_table(comparison, limit=10, brief=True):
        show_table(table)
    say()
    for notice in comparison.notices:
        say(f"Note: {notice}")
    for warning in comparison.warnings:
        say(f"Warning: {warning}", "bold yellow")
    say(f"Results: {out / TABLE}", wrap=False)
    say(f"Report:  {out / REPORT}", wrap=False)
