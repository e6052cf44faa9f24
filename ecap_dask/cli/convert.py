"""``ecap convert``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from ecap_dask.cli.cluster_options import cluster_options
from ecap_dask.cli.data_options import choice_options, na_values_option
from ecap_dask.cli.display import say
from ecap_dask.cli.options import features_in_option
from ecap_dask.cli.run import running
from ecap_dask.cli.scan import local_choice, scheduler_is_open
from ecap_dask.cli.scan_options import changed
from ecap_dask.cli.sections import SectionedCommand
from ecap_dask.clusters.options import ClusterOptions

if TYPE_CHECKING:
    from ecap_dask.data.matrix.store import StoreMatrix


@changed(scheduler={"show_default": "processes for large files, else threads"})
@click.command("convert", cls=SectionedCommand)
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option("--out", required=True, metavar="STORE", help="The store to write, such as X.zarr.")
@features_in_option
@na_values_option
@choice_options
@click.option("--overwrite", is_flag=True, help="Replace the store at --out.")
@cluster_options
def command(
    inputs: tuple[str, ...],
    out: str,
    features_in: str | None,
    na_values: tuple[str, ...],
    overwrite: bool,
    choices: dict,
    cluster: ClusterOptions,
) -> None:
    """Convert matrix files to a store.

    A store opens at once, is checked as it is read, and may be larger than memory.

    INPUT is CSV or TSV (plain or compressed), Excel, Parquet, .npy, a GEO series matrix, GCT, PLINK 1 or 2,
    VCF, BCF, BGEN, VCF Zarr, HapMap, vcftools' .012, AnnData or a Zarr array. Several inputs with the same
    samples are joined. Large PLINK 1, BGEN and VCF files go in parts: run the same command again to continue
    one that was stopped.
    """
    from ecap_dask.data.selection import Selection
    from ecap_dask.pipeline.conversion import Conversion, parts_beside

    conversion = Conversion(inputs, out, features_in, overwrite, na_values, Selection(**choices))
    with parts_beside(out) as checkpoints:
        if scheduler_is_open():
            cluster = local_choice(cluster, conversion.small_tasks)
        with running(cluster, checkpoints) as runner:
            store = conversion.write(runner)
    show_store(store, out)


def show_store(store: StoreMatrix, out: str) -> None:
    for notice in store.notices:
        say(f"Note: {notice}")
    say(f"Wrote {out}: {store.shape[0]:,} samples by {store.shape[1]:,} features, {store.dtype}.")
