"""The end of a run: write its folders and reports, and show the answer."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ecap_dask.cli.display import say, show_outcome, show_table
from ecap_dask.cli.terminal import show_waiting

if TYPE_CHECKING:
    from ecap_dask.results.fields import CvData, FitData
    from ecap_dask.results.tables import Table


def publish(outcomes: Sequence[FitData | CvData], out: Path, appendix: Table | None = None) -> None:
    """The caller holds the folder's lock, and has checked that its contents may be replaced."""
    from ecap_dask.results.folder import response_folders
    from ecap_dask.results.report import save, write_index

    folders = response_folders([outcome.response for outcome in outcomes], out)
    with show_waiting(f"Writing to {out}"):
        saved = {
            folder: save(outcome, folder, overwrite=True)
            for outcome, folder in zip(outcomes, folders, strict=True)
        }
        write_index(out, saved)
    show_results(out, outcomes, appendix)  # after writing, since a closed pipe ends the command


def show_results(out: Path, outcomes: Sequence[FitData | CvData], appendix: Table | None = None) -> None:
    from ecap_dask.results.folder import REPORT

    for outcome in outcomes:
        show_outcome(outcome)
    if appendix:
        show_table(appendix)
    say()
    several = len({outcome.response for outcome in outcomes}) > 1
    say(f"Results: {out}{', in a folder for each response' if several else ''}", wrap=False)
    say(f"Report:  {out / REPORT}", wrap=False)
