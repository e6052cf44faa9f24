"""``ecap screen``."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import click

from ecap_dask.cli.cluster_options import cluster_options
from ecap_dask.cli.data_options import DataOptions, data_options_with
from ecap_dask.cli.display import say, show_table
from ecap_dask.cli.options import overwrite_option
from ecap_dask.cli.run import running
from ecap_dask.cli.sections import SectionedCommand
from ecap_dask.cli.settings_options import some_settings_options
from ecap_dask.cli.table_file import check_replaceable, stacked, table_file_option, write_table_file
from ecap_dask.cli.terminal import log, log_notices
from ecap_dask.clusters.options import LOCAL, ClusterOptions
from ecap_dask.messages import counted
from ecap_dask.settings import Settings

ROWS_BESIDE_A_FILE = 10


@click.command("screen", cls=SectionedCommand)
@data_options_with()
@some_settings_options("family", "case", "missing", "normalise", "memory")
@table_file_option
@click.option("--keep", required=True, type=click.IntRange(min=1), metavar="K", help="Features to list.")
@overwrite_option
@cluster_options
def command(
    data: DataOptions,
    settings: Settings,
    out: Path | None,
    keep: int,
    overwrite: bool,
    cluster: ClusterOptions,
) -> None:
    """List the features most correlated with a response.

    Correlations are taken one feature at a time, given the covariates. These are the features that
    `ecap fit --screen K` would keep. A true feature can rank far down this list.

    \b
    Example:
      ecap screen X.csv.gz --y phenotypes.csv --response SCD1 --keep 20
    """
    check_replaceable(out, ("feature", "index", "correlation"), overwrite)
    # Workers on other machines can see the working directory, but not this machine's temporary one.
    with tempfile.TemporaryDirectory(
        prefix=".ecap-", dir=None if cluster.scheduler in LOCAL else "."
    ) as aside:
        datasets = data.load(settings, Path(aside).absolute() / "matrix.zarr", cluster.needs_store)
        from ecap_dask.pipeline.screening import screen

        with running(cluster) as runner:
            ranked = {dataset.response: screen(dataset, keep, settings, runner) for dataset in datasets}
    log_notices(table.attrs["notices"] for table in ranked.values())
    for warning in datasets[0].warnings:
        log.warning("%s", warning)
    if out or not sys.stdout.isatty():
        write_table_file(stacked(ranked), out)
    if out or sys.stdout.isatty():
        from ecap_dask.results.tables import screen_table

        for response, table in ranked.items():
            show_table(screen_table(response, table.head(ROWS_BESIDE_A_FILE) if out else table))
    if out:
        say(f"Wrote {counted(sum(map(len, ranked.values())), 'feature')} to {out}", wrap=False)
