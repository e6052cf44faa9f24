"""``ecap scan``."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path

import click

from ecap_dask.cli.cluster_options import cluster_options
from ecap_dask.cli.data_options import DataOptions, data_options
from ecap_dask.cli.options import out_folder_option, overwrite_option
from ecap_dask.cli.publish import show_scan
from ecap_dask.cli.run import open_workspace, running
from ecap_dask.cli.scan_options import changed, scan_options
from ecap_dask.cli.sections import SectionedCommand
from ecap_dask.cli.settings_options import settings_options
from ecap_dask.cli.terminal import show_waiting
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.messages import in_words
from ecap_dask.scans.options import ScanOptions
from ecap_dask.settings import Settings

LEAST_FOR_PROCESSES = 200
"""Traits. Fewer do not repay the seconds that processes take to start."""


def local_choice(cluster: ClusterOptions, traits: int) -> ClusterOptions:
    """Processes for a long scan: a small fit spends much of its time in Python, where threads take turns."""
    long = traits >= LEAST_FOR_PROCESSES and cluster.local_workers > 1
    return replace(cluster, scheduler="processes") if long else cluster


def scheduler_is_open() -> bool:
    return click.get_current_context().get_parameter_source("scheduler") is click.core.ParameterSource.DEFAULT


@changed(
    y={"required": True, "metavar": "TRAITS", "help": "Phenotype BED, or any table of traits by sample id."},
    responses={"required": False, "help": "Scan only these traits. Default: all."},
    fdr={"help": "False discovery rate across traits, and within each for --rule fdr."},
    scheduler={"show_default": f"processes from {LEAST_FOR_PROCESSES} traits, else threads"},
)
@click.command("scan", cls=SectionedCommand)
@data_options
@scan_options
@out_folder_option
@overwrite_option
@settings_options
@cluster_options
def command(
    data: DataOptions,
    scanning: ScanOptions,
    out: Path,
    overwrite: bool,
    settings: Settings,
    cluster: ClusterOptions,
) -> None:
    """Fit thousands of traits, each against the variants near it.

    A trait that cannot be fitted gets its reason in traits.tsv, and stops no other. Run the same command
    again to continue a scan that was stopped.

    \b
    Example:
      ecap scan genotypes.vcf.gz --y expression.bed.gz --covariate-file pcs.txt --window 1Mb --out eqtl
    """
    with open_workspace("scan", out, overwrite) as workspace:
        with show_waiting(f"Reading {in_words([*data.x, data.y], 4)}"):
            from ecap_dask.scans.run import run_scan
            from ecap_dask.scans.study import Study

            study = Study.load(workspace, asdict(data), scanning, settings)
        workspace.available = lambda: (
            cluster.memory_of_a_process() // (cluster.local_workers if cluster.scheduler == "threads" else 1)
        )
        settings = study.claim(workspace, settings)
        if scheduler_is_open():
            cluster = local_choice(cluster, len(study.traits.names))
        with running(cluster, workspace.checkpoints) as runner:
            scan = run_scan(study, settings, runner, out)
    show_scan(scan, out)
