"""``ecap convert``."""

from __future__ import annotations

import click

from ecap_dask.cli.data_options import choice_options, na_values_option
from ecap_dask.cli.display import say
from ecap_dask.cli.options import features_in_option
from ecap_dask.cli.terminal import show_progress


@click.command("convert")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option("--out", required=True, metavar="STORE", help="The store to write, such as X.zarr.")
@features_in_option
@na_values_option
@choice_options
@click.option("--overwrite", is_flag=True, help="Replace the store at --out.")
def command(
    inputs: tuple[str, ...],
    out: str,
    features_in: str | None,
    na_values: tuple[str, ...],
    overwrite: bool,
    choices: dict,
) -> None:
    """Convert matrix files to a store.

    A store opens at once, is checked as it is read, and may be larger than memory.

    INPUT is CSV or TSV (plain or compressed), Excel, Parquet, .npy, a GEO series matrix, GCT, PLINK 1 or 2,
    VCF, BCF, BGEN, VCF Zarr, HapMap, vcftools' .012, AnnData or a Zarr array. Several inputs with the same
    samples are joined.
    """
    from ecap_dask.data.convert import make_store
    from ecap_dask.data.selection import Selection

    with show_progress() as progress:
        store = make_store(
            inputs,
            out,
            features_in=features_in,
            overwrite=overwrite,
            na_values=na_values,
            progress=progress,
            selection=Selection(**choices),
        )
    for notice in store.notices:
        say(f"Note: {notice}")
    say(f"Wrote {out}: {store.shape[0]:,} samples by {store.shape[1]:,} features, {store.dtype}.")
