"""A table of samples. Cells stay text until a column is asked for, so a fault in another is harmless."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import (
    as_cell,
    bad_number,
    decimal_mark,
    is_missing,
    is_numeric,
    is_text,
    parse_quickly,
    to_number,
)
from ecap_dask.data.matrix import Axis
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues, Rule, without_codes
from ecap_dask.data.names import find_name
from ecap_dask.data.samples.classes import Classes, read_classes
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing, quoted

PLINK_MISSING = -9.0
_CELLS_LOOKED_AT = 5000
"""How far other columns are searched for the decimal mark, where a column's own cells leave it open."""
_TRUTH = {"true": "1", "false": "0"}


@dataclass
class SampleTable:
    label: str
    names: list[str]
    columns: list[Sequence[str]]
    place: Callable[[int, int], str]
    """Where the cell of a row and a column is, for a message."""
    delimiter: str = ","
    plink: bool = False
    """Whether samples go by the columns FID and IID."""
    categorical: frozenset[int] = frozenset()
    """Columns that their format declares so, even if their labels are numbers."""
    aliases: dict[str, int] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    """Reading a column may add to them."""
    na_values: NaValues = NO_NA_VALUES
    missing_code: float | None = None
    """The format's own, if it is not PLINK's."""
    positions: pd.DataFrame | None = None
    """``chromosome``, ``start`` and ``end`` by trait, as a phenotype BED gives them."""
    without_ids: SampleTable | None = None
    """The other reading of a table without a header whose first columns may be ids or values."""
    _ahead: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of_samples(cls, samples: Axis, label: str) -> SampleTable:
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

    def transposed(self, name_column: int | None = 0) -> SampleTable:
        """For a table with samples in columns. Without a ``name_column``, variables are called ``row1``..."""
        kept = [j for j in range(len(self.columns)) if j != name_column]
        numbered = [f"row{i + 1}" for i in range(len(self))]
        return replace(
            self,
            names=["", *(numbered if name_column is None else self.columns[name_column])],
            columns=[[self.names[j] for j in kept], *zip(*(self.columns[j] for j in kept), strict=True)],
            place=lambda i, j: self.place(max(j - 1, 0), kept[i]),
            plink=False,
            categorical=frozenset(),
            aliases={},
            without_ids=None,
        )

    def parse_ahead(self, columns: Sequence[int]) -> None:
        """For ``numbers``, which is far quicker if many columns hold only numbers with decimal points."""
        others = set(range(len(self.columns))) - set(columns)
        if self.delimiter == ";" or any("," in "".join(self.columns[j]) for j in others):
            return
        cells = "\n".join("\n".join(self.columns[j]) for j in columns)
        if (found := parse_quickly(cells, len(columns) * len(self), ".")) is not None:
            self._ahead = dict(zip(columns, found.astype(np.float64).reshape(len(columns), -1), strict=True))

    def numbers(self, column: int, rows: np.ndarray) -> np.ndarray:
        """These rows of a column, shape (len(rows),), with NaN for missing cells and missing codes."""
        name, rule = self.names[column], self._rule(column)
        values, place = self._parsed(column, rows, rule), f"{quoted(name)} in {self.label}"
        code = PLINK_MISSING if self.plink else self.missing_code
        if rule.guess and code not in rule.numbers and (coded := values == code).any():
            values[coded] = np.nan
            self.notices.append(
                f"{place}: read {code:g} as missing, as the format has it. "
                f"If it is a number, give --na-values {name}:none."
            )
        values, notices = without_codes(values, name, place, rule, rows)
        self.notices += notices
        return values

    def labels(self, column: int, rows: np.ndarray) -> np.ndarray:
        """These rows of a column as text, shape (len(rows),), with None for missing cells."""
        cells, rule = self.columns[column], self._rule(column)
        signs = _signs(cells)
        labels: dict[str, str | None] = {}
        for cell in set(cells):
            if (is_missing(cell) and cell not in signs) or rule.is_missing_label(cell):
                labels[cell] = None
            else:  # pandas writes batch 1 as 1.0 where another batch is missing
                labels[cell] = cell.removesuffix(".0") if is_numeric(cell) else cell
        return np.array([labels[cells[row]] for row in rows], dtype=object)

    def classes(self, column: int, rows: np.ndarray, case: str | None) -> tuple[np.ndarray, Classes]:
        """These rows of a column as 0 and 1, shape (len(rows),), with NaN for missing cells."""
        cells, rule = np.array(self.columns[column], object), self._rule(column)
        blank = {cell for cell in set(cells) if is_missing(cell)} - _signs(cells)
        labels = np.where(pd.Index(cells[rows]).isin(blank), np.array(None), cells[rows])
        values, classes, notices = read_classes(labels, self.names[column], rule, case, self.plink)
        self.notices += notices
        return values, classes

    def covariate(self, column: int, rows: np.ndarray) -> np.ndarray:
        """Numbers or labels. A few words among numbers are taken for mistakes."""
        cells = [cell for cell in self.labels(column, np.arange(len(self))) if cell]
        if column in self.categorical or sum(map(is_text, cells)) >= max(sum(map(is_numeric, cells)), 1):
            return self.labels(column, rows)
        try:
            self._parsed(column, rows, self._rule(column))
        except EcapError as error:
            raise EcapError(f"{error} If the column holds categories, name it in --categorical.") from None
        return self.numbers(column, rows)

    def _rule(self, column: int) -> Rule:
        return self.na_values.rule(self.names[column])

    def _parsed(self, column: int, rows: np.ndarray, rule: Rule) -> np.ndarray:
        """The whole column. A cell that is no number is refused in ``rows``, and NaN elsewhere."""
        if column in self._ahead and not rule.words:
            return self._ahead.pop(column)
        cells = ["" if cell in rule.words else cell for cell in self.columns[column]]
        nearby = islice(chain(cells, chain.from_iterable(self.columns)), 2 * len(cells) + _CELLS_LOOKED_AT)
        marked = (cell for cell in nearby if "." in cell or "," in cell)
        decimal = decimal_mark(marked, self.delimiter, self.label) if any(map(_has_mark, cells)) else "."
        if (quick := parse_quickly("\n".join(cells), len(cells), decimal)) is not None:
            return quick.astype(np.float64)
        cells = [_TRUTH.get(cell.lower(), cell) for cell in cells]
        if not any(map(is_numeric, cells)) and (words := sorted(set(filter(is_text, cells)))):
            family = "binary" if len(words) <= 2 else "multiclass"
            raise EcapError(
                f"{self.place(cells.index(words[0]), column)}: the column holds text ({listing(words, 3)}), "
                f"not numbers. If it is a response of classes, give --family {family}; else name another "
                "column."
            )
        parsed = (to_number(cell, decimal) for cell in cells)
        values = np.array([math.inf if value is None else value for value in parsed])
        for row in rows[np.isinf(values[rows])][:1]:
            raise bad_number(self.place(row, column), cells[row], decimal)
        return np.where(np.isinf(values), np.nan, values)


def _signs(cells: Sequence[str] | np.ndarray) -> set[str]:
    """Beside a +, as in a receptor's status, dashes are labels."""
    return {"-", "--"} if "+" in cells else set()


def _has_mark(cell: str) -> bool:
    return len(cell) > 1 and ("." in cell or "," in cell)
