"""Results on stdout. Every name passes through ``Text``, so none is read as markup."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

from ecap_dask.messages import printable

if TYPE_CHECKING:
    from rich.console import Console

    from ecap_dask.results.brief import Brief
    from ecap_dask.results.tables import Table


def _console() -> Console:
    from rich.console import Console

    # In a log or a pipe, nothing is wrapped or cut to fit a screen.
    return Console(width=None if sys.stdout.isatty() else 1000, markup=False, emoji=False, highlight=False)


def _shown(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return printable(text).replace("–", "-").encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "", style: str = "", wrap: bool = True) -> None:
    """Paths and commands are not to be wrapped, so that they can be copied whole."""
    from rich.text import Text

    _console().print(Text(_shown(text), style=style), soft_wrap=not wrap)


def show_table(table: Table) -> None:
    from rich import box
    from rich.table import Table as Grid
    from rich.text import Text

    columns = table.columns
    if sum(max(map(len, [column.title, *column.cells])) + 2 for column in columns) > _console().width + 2:
        columns = [column for column in columns if not column.is_spare]
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in columns:
        grid.add_column(
            Text(_shown(column.title)), justify="left" if column.keys is None else "right", overflow="fold"
        )
    for row in zip(*(column.cells for column in columns), strict=True):
        grid.add_row(*(Text(_shown(cell)) for cell in row))
    say()
    say(table.title, "bold")
    _console().print(grid)
    say(table.note, "dim")


def _show_brief(brief: Brief) -> None:
    say()
    say(brief.headline, "bold")
    for sentence in brief.explanation:
        say(sentence)
    for section in brief.sections:
        if section.text:
            say()
            say(section.title, "bold")
            say(section.text)
        for table in section.tables:
            show_table(table)
    say()
    for notice in brief.notices:
        say(f"Note: {notice}")
    for warning in brief.warnings:
        say(f"Warning: {warning}", "bold yellow")


def show_outcome(outcome: Any) -> None:
    from ecap_dask.results import answer, studies, tables
    from ecap_dask.results.fields import CvData, FitData
    from ecap_dask.results.result import brief_of

    if not isinstance(outcome, FitData | CvData):
        return _show_brief(brief_of(outcome))
    say()
    say(answer.headline(outcome), "bold")
    for sentence in answer.explanation(outcome):
        say(sentence)
    for table in (*tables.brief_tables(outcome), *studies.brief_tables(outcome)):
        show_table(table)
    say()
    for notice in outcome.notices:
        say(f"Note: {notice}")
    if isinstance(outcome, FitData):
        if outcome.eta_evidence:
            say(answer.eta_in_words(outcome).replace("η", "eta"))
        if shares := answer.variance_in_words(outcome):
            say(shares)
        if heritability := answer.heritability_in_words(outcome):
            say(heritability)
        ld_fit = (outcome.from_statistics or {}).get("ld_fit")
        if ld_fit and not any(ld_fit in said for said in outcome.notices + outcome.warnings):
            say(ld_fit)
        say(answer.search_in_words(outcome))
        samples = f"{outcome.n_samples:,.0f}" if outcome.n_samples else "not given"
        lam = f"lambda {outcome.lam:z.2f}, " * (outcome.studies is None)
        say(f"Samples {samples}, {lam}seed {outcome.settings.seed}.")
    else:
        say(f"Seed {outcome.settings.seed}.")
    for warning in outcome.warnings:
        say(f"Warning: {warning}", "bold yellow")
