"""``ecap simulate``."""

from __future__ import annotations

import shlex
from pathlib import Path

import click

from ecap_dask.cli.display import say
from ecap_dask.cli.options import OutputPath, overwrite_option
from ecap_dask.settings import Settings


@click.command("simulate")
@click.option("--case", required=True, type=click.IntRange(1, 5), metavar="N", help="The paper's case.")
@click.option(
    "--out",
    required=True,
    type=OutputPath(file_okay=False),
    metavar="DIR",
    help="Folder for X.csv, y.csv and truth.csv.",
)
@click.option("--samples", default=100, show_default=True, metavar="N", help="Rows of X.")
@click.option("--features", default=500, show_default=True, metavar="P", help="Columns of X.")
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Without it, one is drawn and shown.")
@overwrite_option
def command(case: int, out: Path, samples: int, features: int, seed: int | None, overwrite: bool) -> None:
    """Write a data set with a known truth.

    \b
    The cases are those of the paper's simulations, with noise of variance 1:
      1  correlation 0.8^|i-j|; ten weak effects, in two runs of neighbours
      2  the same, with ten strong effects
      3  five true features, correlated 0.25 with each other and 0.5 with the rest (0.75)
      4  five true features, correlated 0.75 with each other and 0.4 with the rest (0.25)
      5  five true features; every correlation is 0.25
    """
    from ecap_dask.results.simulated import named, write_tables
    from ecap_dask.simulation import simulate

    seed = Settings(seed=seed).seeded().seed
    tables = named(*simulate(case, seed, samples, features), prefix="feature")
    write_tables(tables, out, overwrite)
    say(f"Simulated case {case} with seed {seed}: {samples:,} samples by {features:,} features.")
    say(f"The {len(tables['truth'])} true features are in {out / 'truth.csv'}. Next:", wrap=False)
    words = ["ecap", "fit", out / "X.csv", "--y", out / "y.csv", "--response", "y", "--out", out / "fit"]
    say(f"    {shlex.join(map(str, words))}", wrap=False)
