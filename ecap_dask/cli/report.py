"""``ecap report``."""

from __future__ import annotations

from pathlib import Path

import click

from ecap_dask.cli.options import result_argument
from ecap_dask.cli.publish import show_results, show_scan


@click.command("report")
@result_argument
def command(folder: Path) -> None:
    """Show a finished result, and write its report again.

    DIR is the folder that `ecap fit`, `ecap cv` or `ecap scan` wrote. The report, report.html, is one file
    that opens offline.
    """
    from ecap_dask.results.folder import load_outcomes, result_folders
    from ecap_dask.results.report import write_index, write_report
    from ecap_dask.scans import report, result

    if result.holds_scan(folder):
        report.write_report(scan := result.load_scan(folder))
        return show_scan(scan, folder)
    places = result_folders(folder)
    for place in places:
        write_report(place, *load_outcomes(place))
    if places != [folder]:
        write_index(folder, places)
    show_results(folder, (outcome for place in places for outcome in load_outcomes(place) if outcome))
