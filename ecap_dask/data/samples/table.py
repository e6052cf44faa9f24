"""A table of samples. Cells stay text until a column is asked for, so a fault in another is harmless."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pandas as pd

from ecap_dask.data.matrix import Axis
from ecap_dask.data.names import find_name
from ecap_dask.data.text.cells import (
    as_cell,
    bad_number,
    decimal_mark,
    is_missing,
    is_numeric,
    is_text,
    to_number,
)
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing, quoted

_TRUTH = {"true": "1", "false": "0"}


@dataclass
class Table:
    label: str
    names: list[str]
    columns: list[Sequence[str]]
    place: Callable[[int, int], str]
    """Where the cell of a row and a column is, for a message."""
    delimiter: str = ","
    plink: bool = False
    """Whether it is a FID/IID file, in which -9 is missing."""
    categorical: frozenset[int] = frozenset()
    """Columns that their format declares so, even if their labels are numbers."""
    aliases: dict[str, int] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @classmethod
    def of_samples(cls, samples: Axis, label: str) -> Table:
        """The sample ids and annotations of a matrix file."""
        frame = pd.DataFrame() if samples.table is None else samples.table
        ids = [] if samples.ids is None else [list(samples.ids)]
        names = [""] * len(ids) + list(frame.columns)
        columns = ids + [[as_cell(value) for value in column.tolist()] for _, column in frame.items()]
        declared = (
            j for j, dtype in enumerate(frame.dtypes, len(ids)) if isinstance(dtype, pd.CategoricalDtype)
        )

        def place(row: int, column: int) -> str:
            sample = f"sample {ids[0][row]!r}" if ids else f"row {row + 1}"
            return f"{label}, {sample}, {quoted(names[column])}"

        return cls(label, names, [*columns], place, plink="IID" in names, categorical=frozenset(declared))

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def find(self, name: str) -> int | None:
        found = find_name(name, self.names, self.label)
        return self.aliases.get(name) if found is None else found

    def numbers(self, column: int, rows: np.ndarray) -> np.ndarray:
        """These rows of a column, with NaN for missing cells."""
        cells = [_TRUTH.get(cell.lower(), cell) for cell in self.columns[column]]
        if not any(map(is_numeric, cells)) and (words := sorted(set(filter(is_text, cells)))):
            raise EcapError(
                f"{self.place(cells.index(words[0]), column)}: "
                f"the column holds text ({listing(words, 3)}), "
                "not numbers. Code it as numbers, or name another column."
            )
        marked = (cell for cell in chain(cells, *self.columns) if "." in cell or "," in cell)
        decimal = decimal_mark(marked, self.delimiter, self.label) if any(map(_has_mark, cells)) else "."
        values = np.empty(len(rows))
        for i, row in enumerate(rows):
            value = to_number(cells[row], decimal)
            if value is None or math.isinf(value):
                raise bad_number(self.place(row, column), cells[row], decimal)
            values[i] = math.nan if self.plink and value == -9 else value
        return values

    def labels(self, column: int, rows: np.ndarray) -> np.ndarray:
        """These rows of a column as text, with None for missing cells."""
        cells = self.columns[column]
        signs = "+" in cells  # receptor status and the like
        lacking = {c for c in set(cells) if is_missing(c) and not (signs and c == "-")}
        lacking |= {"-9"} if self.plink else set()
        return np.array([None if cells[row] in lacking else cells[row] for row in rows], dtype=object)

    def covariate(self, column: int, rows: np.ndarray) -> np.ndarray:
        """Numbers or labels. A few words among numbers are taken for mistakes."""
        cells = [cell for cell in self.labels(column, np.arange(len(self))) if cell]
        if column in self.categorical or sum(map(is_text, cells)) >= max(sum(map(is_numeric, cells)), 1):
            return self.labels(column, rows)
        try:
            return self.numbers(column, rows)
        except EcapError as error:
            raise EcapError(f"{error} If the column holds categories, write all of them as words.") from None


def _has_mark(cell: str) -> bool:
    return len(cell) > 1 and ("." in cell or "," in cell)
