"""``ecap cv``."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ecap_dask.cli.cluster_options import cluster_options
from ecap_dask.cli.data_options import DataOptions, one_study_options
from ecap_dask.cli.options import out_folder_option, overwrite_option
from ecap_dask.cli.run import run_responses
from ecap_dask.cli.sections import SectionedCommand
from ecap_dask.cli.settings_options import settings_options
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.errors import EcapError
from ecap_dask.messages import in_words, quoted
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from ecap_dask.results.fields import CvData

DEFAULT_FOLDS = 10


@click.command("cv", cls=SectionedCommand)
@one_study_options
@out_folder_option
@overwrite_option
@click.option("--folds", type=click.IntRange(min=2), metavar="K", help=f"Folds. Default: {DEFAULT_FOLDS}.")
@click.option(
    "--repeats",
    type=click.IntRange(min=1),
    metavar="N",
    help="Repeat the folds N times; with --test-size, draw N random splits (default: 100).",
)
@click.option("--test-size", type=click.IntRange(min=1), metavar="N", help="Samples held out in each split.")
@settings_options
@cluster_options
def command(
    data: DataOptions,
    out: Path,
    overwrite: bool,
    folds: int | None,
    repeats: int | None,
    test_size: int | None,
    settings: Settings,
    cluster: ClusterOptions,
) -> None:
    """Estimate the error of prediction by cross-validation.

    All screening and tuning are repeated inside each training split. Give --out the folder of a fit with
    the same data and settings to add the estimate to its report.

    \b
    Examples:
      ecap cv X.csv.gz --y phenotypes.csv --response SCD1 --out scd1
      ecap cv X.csv.gz --y phenotypes.csv --response GPAT --repeats 100 --test-size 5 --out gpat
    """
    if test_size and folds:
        raise click.UsageError("Give either --folds, or --test-size for random splits.")
    scheme: dict[str, Any] = {"folds": folds or DEFAULT_FOLDS, "repeats": repeats, "test_size": test_size}
    from ecap_dask.pipeline.responses import cross_validate_each

    incomplete = []

    def analyse(*arguments: Any) -> Iterator[CvData]:
        for estimate in cross_validate_each(*arguments, **scheme):
            if estimate.failed_splits:
                incomplete.append(f"split {in_words(estimate.failed_splits)} of {quoted(estimate.response)}")
            yield estimate

    run_responses("cv", analyse, data, out, overwrite, settings, cluster, scheme)
    if incomplete:
        raise EcapError(
            f"Could not fit {'; '.join(incomplete)}. The training mean stands in there, and every result was "
            "written. The warnings above give the cause."
        )
