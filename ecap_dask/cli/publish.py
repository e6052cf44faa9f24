"""The end of a run: write its folders and reports, and show the answer."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ecap_dask.cli.display import say, show_outcome, show_table
from ecap_dask.cli.terminal import log
from ecap_dask.errors import Failures

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.results.fields import CvData, FitData
    from ecap_dask.results.tables import Table
    from ecap_dask.scans.result import Scan


def write_outcomes(
    outcomes: Iterable[FitData | CvData], datasets: Sequence[Dataset], failures: Failures, out: Path
) -> Iterable[FitData | CvData]:
    """Write each outcome as it comes, and return them for display. Several are read back one at a time.

    The caller holds the folder's lock, and has checked that its contents may be replaced. Raises only if
    every response failed.
    """
    from ecap_dask.results.fields import FitData
    from ecap_dask.results.folder import read_cv, read_fit, response_folders, write_failures
    from ecap_dask.results.report import save, write_index

    responses = list(dict.fromkeys([*(dataset.response for dataset in datasets), *failures.errors]))
    folders = dict(zip(responses, response_folders(responses, out), strict=True))
    readers: dict[Path, Callable[[Path], FitData | CvData]] = {}
    for outcome in outcomes:
        folder = folders[outcome.response]
        log.info("Writing to %s", folder)
        save(outcome, folder, overwrite=True)
        if folder == out:
            return [outcome]
        readers[folder] = read_fit if isinstance(outcome, FitData) else read_cv
        del outcome  # or it would stay in memory throughout the next fit
    if not readers:
        failures.raise_if_any()
    write_failures(out, failures.reasons)
    write_index(out, list(readers))
    return (read(folder) for folder, read in readers.items())


def show_results(out: Path, outcomes: Iterable[FitData | CvData], appendix: Table | None = None) -> None:
    """Call this after writing, since a closed pipe ends the command."""
    from ecap_dask.results.kinds import CV, FIT, REPORT
    from ecap_dask.results.multiclass import ClassCvs, ClassFits

    classes: dict[bool, list] = {}
    for outcome in outcomes:
        if outcome.settings.family == "multiclass":
            classes.setdefault(hasattr(outcome, "features"), []).append(outcome)
        else:
            show_outcome(outcome)
    for is_fit, parts in classes.items():
        together = (ClassFits if is_fit else ClassCvs).of(parts)
        for shown in [together] if together else parts:
            show_outcome(shown)
    if appendix:
        show_table(appendix)
    say()
    alone = FIT.is_in(out) or CV.is_in(out)
    say(
        f"Results: {out}{'' if alone else ', in a folder for each ' + ('class' if classes else 'response')}",
        wrap=False,
    )
    say(f"Report:  {out / REPORT}", wrap=False)


def show_scan(scan: Scan, out: Path) -> None:
    from ecap_dask.results.kinds import REPORT
    from ecap_dask.results.tables import enrichment_table
    from ecap_dask.scans import answer

    say()
    say(scan.headline, "bold")
    for sentence in answer.explanation(scan):
        say(sentence)
    for warning in scan.warnings:
        say(f"Warning: {warning}", "bold yellow")
    show_table(answer.trait_table(scan, limit=10, brief=True))
    if enrichment := enrichment_table(scan.enrichment):
        show_table(enrichment)
    say()
    for notice in scan.notices:
        say(f"Note: {notice}")
    say(f"Seed {scan.settings.seed}.")
    for warning in answer.warnings(scan):
        say(f"Warning: {warning}", "bold yellow")
    say()
    say(f"Results: {out / 'traits.tsv'}", wrap=False)
    say(f"Report:  {out / REPORT}", wrap=False)
