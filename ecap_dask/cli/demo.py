"""``ecap demo``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import click

from ecap_dask.cli.options import OutputPath, overwrite_option
from ecap_dask.cli.publish import show_results, write_outcomes
from ecap_dask.cli.run import open_workspace, running
from ecap_dask.cli.terminal import log
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.errors import Failures
from ecap_dask.settings import Settings


@click.command("demo")
@click.option(
    "--out",
    default="ecap-demo",
    show_default=True,
    type=OutputPath(file_okay=False),
    metavar="DIR",
    help="Folder for the data and the result.",
)
@click.option(
    "--seed", default=0, show_default=True, type=click.IntRange(min=0), metavar="N", help="Of data and fit."
)
@overwrite_option
def command(out: Path, seed: int, overwrite: bool) -> None:
    """Find a few planted genes among 22,575, in 60 samples.

    Simulates the data, stores them, fits them, and shows the truth beside the result.
    """
    from ecap_dask.data.dataset import from_arrays
    from ecap_dask.data.matrix.store_writer import write_store
    from ecap_dask.pipeline.fit import fit
    from ecap_dask.results.simulated import named, write_tables
    from ecap_dask.results.tables import truth_table
    from ecap_dask.simulation import demo_data

    with open_workspace("fit", out, overwrite) as workspace:
        tables = named(*demo_data(seed), prefix="gene")
        dataset = from_arrays(tables.pop("X"), tables["y"]["y"])
        settings = workspace.claim([dataset], Settings(seed=seed))
        log.info(
            "Simulated %d samples of %s co-expressed genes, of which %d drive the response y.",
            *(len(dataset.y), f"{dataset.matrix.shape[1]:,}", len(tables["truth"])),
        )
        write_tables(tables, out, overwrite)
        stored = replace(dataset, matrix=write_store(dataset.matrix, out / "X.zarr", overwrite=True))
        log.info("Stored them in %s.", out / "X.zarr")
        with running(ClusterOptions(), workspace.checkpoints) as runner:
            result = fit(stored, settings, runner)
        write_outcomes([result], [dataset], Failures(), out)
        show_results(out, [result], truth_table(result, tables["truth"]))
