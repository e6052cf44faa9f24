"""``ecap fit``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import click

from ecap_dask.cli.cluster_options import cluster_options
from ecap_dask.cli.data_options import DataOptions, data_options
from ecap_dask.cli.options import out_folder_option, overwrite_option
from ecap_dask.cli.run import run_responses
from ecap_dask.cli.scan_options import some_scan_options
from ecap_dask.cli.sections import SectionedCommand
from ecap_dask.cli.settings_options import settings_options
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.scans.options import Region, ScanOptions
from ecap_dask.settings import Settings


@click.command("fit", cls=SectionedCommand)
@data_options
@click.option("--region", metavar="CHR:FROM-TO", help="Fit only the variants here. Positions count from 1.")
@some_scan_options("variant_positions", "min_maf", "annotations")
@out_folder_option
@overwrite_option
@settings_options
@cluster_options
def command(
    data: DataOptions,
    region: str | None,
    scanning: ScanOptions,
    out: Path,
    overwrite: bool,
    settings: Settings,
    cluster: ClusterOptions,
) -> None:
    """Select features for a response, and write a report.

    X is a store, or any file that `ecap convert` reads. Samples are matched by id. Run the same command
    again to continue a run that was stopped, or with more --chains to search further.

    \b
    Example:
      ecap fit X.csv.gz --y phenotypes.csv --response SCD1 --covariates sex --out scd1
    """
    locus = Region.parse(region) if region else None
    from ecap_dask.pipeline.responses import fit_each
    from ecap_dask.scans.annotate import with_annotations, with_positions
    from ecap_dask.scans.windows import narrowed

    def narrow(datasets: list, settings: Settings) -> tuple[list, Settings]:
        placed = with_annotations(with_positions(datasets, scanning.variant_positions), scanning.annotations)
        return narrowed(placed, settings, locus, replace(scanning, variant_positions=None))

    run_responses("fit", fit_each, data, out, overwrite, settings, cluster, narrow=narrow)
