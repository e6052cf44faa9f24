"""``ecap export``."""

from __future__ import annotations

import shlex
from pathlib import Path

import click

from ecap_dask.cli.display import say
from ecap_dask.cli.options import overwrite_option, result_argument
from ecap_dask.cli.table_file import check_replaceable, table_file_option, write_table_file
from ecap_dask.cli.terminal import log_notices
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing
from ecap_dask.protected import protect
from ecap_dask.settings import CHOICES


@click.command("export")
@result_argument
@table_file_option
@click.option(
    "--prediction",
    type=click.Choice(CHOICES["prediction"]),
    help="The weights of the average over models, or of the selected model. Default: as in the fit.",
)
@overwrite_option
def command(folder: Path, out: Path | None, prediction: str | None, overwrite: bool) -> None:
    """Write a fit's weights as a score, with no sample's data.

    The first row is the intercept. Add it to the sum that PLINK gives, SCORE1_SUM, to get the prediction.
    A folder of loci gives one score for all of them, and a scan the weights of each trait.

    \b
    Example:
      ecap export height --out score.tsv
      plink2 --bfile new --score score.tsv header cols=+scoresums
    """
    from ecap_dask.results.export import COLUMNS, score_table
    from ecap_dask.results.folder import result_folders
    from ecap_dask.results.kinds import FIT, SCAN
    from ecap_dask.results.result import load_result

    if SCAN.is_in(folder):
        return _export_scan(folder, out, prediction, overwrite)
    if len(folders := result_folders(folder)) > 1:
        raise EcapError(f"{folder} holds several responses. Name the folder of one: {listing(folders)}.")
    for name in FIT.files:
        protect(folders[0] / name)
    check_replaceable(out, COLUMNS[:3], overwrite)
    table, notices = score_table(load_result(folders[0]), prediction)
    log_notices([notices])
    write_table_file(table, out)
    if out:
        say(f"Wrote the intercept and {counted(len(table) - 1, 'weight')} to {out}", wrap=False)
    if out and table["effect_allele"].notna().any() and ".csv" not in out.name.lower():
        plink = f"plink2 --bfile NEW --score {shlex.quote(str(out))} header cols=+scoresums"
        say(f"The score is the intercept plus SCORE1_SUM of: {plink}", wrap=False)


def _export_scan(folder: Path, out: Path | None, prediction: str | None, overwrite: bool) -> None:
    from ecap_dask.results.export import COLUMNS
    from ecap_dask.results.kinds import SCAN
    from ecap_dask.scans.export import scan_weights
    from ecap_dask.scans.result import load_scan

    for name in SCAN.files:
        protect(folder / name)
    check_replaceable(out, COLUMNS[:3], overwrite)
    table, notices = scan_weights(load_scan(folder), prediction)
    log_notices([notices])
    write_table_file(table, out)
    if out:
        traits = f" for {counted(table['trait'].nunique(), 'trait')}" if "trait" in table else ""
        say(f"Wrote {counted(len(table), 'weight')}{traits} to {out}", wrap=False)
