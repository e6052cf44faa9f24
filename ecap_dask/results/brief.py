"""An answer that one short page holds: that of several classes, or of a second cohort."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ecap_dask.results.figures.marks import Blank, Chart
from ecap_dask.results.tables import Table


class Section(NamedTuple):
    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    figures: Sequence[tuple[Chart | Blank, str]] = ()  # with their captions
    link: str = ""  # to a fuller report


class Brief(NamedTuple):
    """The same for the terminal, a report and a notebook."""

    title: str
    kind: str
    headline: str
    explanation: Sequence[str]
    sections: Sequence[Section]
    notices: Sequence[str]
    warnings: Sequence[str]
    methods: Sequence[str]
