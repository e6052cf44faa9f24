"""Finding a response or covariate by name: in a table, or in the matrix file itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues, without_codes
from ecap_dask.data.names import find_name, loose, nearest
from ecap_dask.data.samples.classes import Classes, read_classes
from ecap_dask.data.samples.events import read_events
from ecap_dask.data.samples.matching import Match
from ecap_dask.data.samples.questions import ask_of_table, ask_of_time
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.errors import EcapError
from ecap_dask.messages import quoted


class NoSuchColumn(EcapError):
    pass


@dataclass(frozen=True)
class Variable:
    name: str
    """As its file spells it."""
    values: np.ndarray
    feature: int | None = None
    """Its column, if it is one of the matrix."""
    classes: Classes | None = None


class Variables:
    """Gives variables for ``rows`` of the matrix, all of which the tables have."""

    def __init__(
        self, matrix: Matrix, rows: np.ndarray, na_values: NaValues = NO_NA_VALUES, case: str | None = None
    ) -> None:
        self._matrix, self._rows, self._na_values, self._case = matrix, rows, na_values, case
        self.notices: list[str] = []
        """On the variables that came from the matrix file. A table keeps its own."""

    @cached_property
    def _annotations(self) -> tuple[SampleTable, Match]:
        table = SampleTable.of_samples(self._matrix.samples, self._matrix.label)
        table.na_values, table.notices = self._na_values, self.notices
        return table, Match(np.arange(self._matrix.shape[0]), [], [])

    def get(
        self, name: str, tables: Sequence[tuple[SampleTable, Match]], role: str, kind: str | None
    ) -> Variable:
        """``kind`` is ``numbers``, ``labels``, ``classes``, ``events``, or None for what the cells are."""
        matrix = self._matrix
        if kind == "events":
            own = self.get(name, tables, role, "labels")
            events, said = read_events(own.values, own.name, self._na_values.rule(own.name), self._case)
            self.notices += said
            return Variable(own.name, events, own.feature, Classes("0", "1"))
        for table, matched in tables:
            if found := self._from_table(name, table, matched, kind):
                return found
        if found := self._from_table(name, *self._annotations, kind):
            return found
        # Beside a table, only its exact name means a feature: the trait "scd1" is not the gene Scd1.
        features = matrix.feature_names if matrix.has_feature_names else np.empty(0, object)
        column = find_name(name, features, matrix.label)
        if column is not None and (not tables or features[column] == name):
            return self._from_matrix(column, kind)
        names = [n for table, _ in (*tables, self._annotations) for n in table.names if n]
        label = " and ".join(table.label for table, _ in tables) or matrix.label
        option = "--y" if role == "response" else "that file"
        cure = "" if tables else f" If it is in another file, give {option}."
        offered = names if tables else [*names, *features[:100_000]]
        raise NoSuchColumn(f"There is no {role} {name!r} in {label}. {nearest(name, offered)}{cure}")

    def ask_about(self, response: str, tables: Sequence[tuple[SampleTable, Match]]) -> None:
        """Refuse a response of the matrix file that is plainly of another family."""
        if any(table.find(response) is not None for table, _ in tables):
            return
        if self._annotations[0].find(response) is not None:
            ask_of_table(self._annotations[0], response)
        elif self._matrix.has_feature_names and response in self._matrix.feature_names:
            ask_of_time(
                response,
                self._matrix.feature_names,
                lambda name: self.get(name, (), "column", "labels").values,
            )

    def _from_table(self, name: str, table: SampleTable, matched: Match, kind: str | None) -> Variable | None:
        column = table.find(name)
        if column is None:
            return None
        if name not in table.aliases and loose(table.names[column]) != loose(name):
            self.notices.append(f"Matched {name!r} with {table.names[column]!r} without the version.")
        if kind == "classes":
            values, classes = table.classes(column, matched.rows[self._rows], self._case)
            return Variable(table.names[column], values, classes=classes)
        read = {"numbers": table.numbers, "labels": table.labels, None: table.covariate}[kind]
        return Variable(table.names[column], read(column, matched.rows[self._rows]))

    def _from_matrix(self, column: int, kind: str | None) -> Variable:
        name, values = self._matrix.feature_names[column], self._matrix.take_floats([column])[:, 0]
        if kind == "classes":
            values, classes, said = read_classes(
                values[self._rows], name, self._na_values.rule(name), self._case
            )
            self.notices += said
            return Variable(name, values, column, classes)
        place = f"{quoted(name)} in {self._matrix.label}"
        values, notices = without_codes(values, name, place, self._na_values.rule(name), self._rows)
        self.notices += notices
        if kind == "labels":
            values = np.array([as_cell(value) or None for value in values.tolist()], dtype=object)
        return Variable(name, values, column)

    def copy_in_matrix(self, variable: Variable) -> int | None:
        """The feature that is this variable, under its name: the matrix file may double as the table."""
        matrix = self._matrix
        if variable.feature is not None or not matrix.has_feature_names:
            return variable.feature
        for column in np.flatnonzero(matrix.feature_names == variable.name).tolist():
            own = pd.to_numeric(variable.values, errors="coerce")  # categories may be numbered
            known = ~np.isnan(own)
            values = matrix.take_floats([column])[self._rows, 0]
            if variable.classes:  # which of its two values is the case does not matter
                pairs = np.unique(np.column_stack([values[known], own[known]]), axis=0)
                if len(pairs) == len(np.unique(values[known])) == 2:
                    return column
            elif known.any() and np.allclose(values[known], own[known], rtol=1e-5, atol=0):
                return column
        return None
