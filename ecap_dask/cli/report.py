"""``ecap report``."""

from __future__ import annotations

from pathlib import Path

import click

from ecap_dask.cli.display import say, show_outcome
from ecap_dask.cli.options import result_argument
from ecap_dask.cli.publish import show_results, show_scan
from ecap_dask.errors import EcapError


@click.command("report")
@result_argument
@click.option(
    "--hide-samples",
    is_flag=True,
    help="Leave every sample's id and values out of report.html. The folder's other files keep them.",
)
def command(folder: Path, hide_samples: bool) -> None:
    """Show a finished result, and write its report again.

    DIR is the folder that `ecap fit`, `cv`, `scan`, `finemap` or `validate` wrote. The report, report.html,
    is one file that opens offline.
    """
    from ecap_dask.results.external import read_external
    from ecap_dask.results.folder import load_outcomes, result_folders
    from ecap_dask.results.kinds import COLOC, REPORT, SCAN, VALIDATION
    from ecap_dask.results.report import write_index, write_report, write_validation
    from ecap_dask.scans import report, result

    if VALIDATION.is_in(folder):
        write_validation(folder, found := read_external(folder), hide_samples)
        show_outcome(found)
        return say(f"Report:  {folder / REPORT}", wrap=False)
    if COLOC.is_in(folder):
        raise EcapError(
            f"{folder} holds a colocalisation, whose report needs both studies. Repeat `ecap coloc`."
        )
    if SCAN.is_in(folder):
        report.write_report(scan := result.load_scan(folder), hide_samples)
        return show_scan(scan, folder)
    places = result_folders(folder)
    for place in places:
        write_report(place, *load_outcomes(place), hide_samples)
    if places != [folder]:
        write_index(folder, places, hide_samples)
    show_results(folder, (outcome for place in places for outcome in load_outcomes(place) if outcome))
