"""Tables whose values are calls in letters, such as HapMap's, through the same steps as those of numbers."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from ecap_dask.data.formats.genotypes.letters import are_calls, counted_alleles, is_call, is_no_call
from ecap_dask.data.formats.grid import FEATURE_ANNOTATION, fixed_plan, read_grid
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.ids import names_ids
from ecap_dask.data.io.cells import is_numeric
from ecap_dask.data.io.table import Grid, RowBatch
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.missing_codes import MATRIX
from ecap_dask.errors import EcapError
from ecap_dask.messages import quoted

_COLUMNS_LOOKED_AT, _ROWS_LOOKED_AT = 30, 30


def read_any_grid(grid: Grid, hints: Hints) -> Matrix:
    """Of numbers or of calls."""
    grid.missing_words = hints.na_values.rule(MATRIX).words
    plan = fixed_plan(grid, hints)
    last = range(max(grid.width - _COLUMNS_LOOKED_AT, len(plan.text_columns) if plan else 1), grid.width)
    looked_at = {j: grid.peek(j)[:_ROWS_LOOKED_AT] for j in last if not _is_named(grid, j)}
    lettered = [j for j, cells in looked_at.items() if are_calls(cells, "")]
    numbered = [j for j, cells in looked_at.items() if j not in lettered and any(map(is_numeric, cells))]
    # A column or two of letters beside numbers are annotation, and so are more before many numbers.
    annotation = numbered and (len(lettered) < 3 or sum(j > lettered[0] for j in numbered) >= len(lettered))
    if annotation or not are_calls([cell for j in lettered for cell in looked_at[j]]):
        return read_grid(grid, hints, plan)
    if not grid.header or (len(lettered) > 2 and are_calls([grid.name(j) for j in lettered])):
        raise EcapError(
            f"{grid.label} holds calls in letters, but no header. Add one that names the columns."
        )
    calls = _LetterGrid(grid, grid.missing_words)
    numbers = read_grid(calls, hints, plan)
    return counted_alleles(numbers, calls.spellings, hints.folder)


def _is_named(grid: Grid, column: int) -> bool:
    return bool(FEATURE_ANNOTATION.fullmatch(grid.name(column))) or names_ids(grid.name(column))


def _are_blank(cells: list[str]) -> bool:
    return all(cell != "0" and is_no_call(cell) for cell in cells)


class _LetterGrid(Grid):
    """Shows the calls as numbers, which are their places in ``spellings``, and all other columns as text."""

    def __init__(self, grid: Grid, missing: frozenset[str]) -> None:
        self._grid, self._missing = grid, missing
        self.label, self.header, self.width, self.notices = grid.label, grid.header, grid.width, grid.notices
        self.spellings: list[str] = []
        self._others: set[int] = set()
        for j in range(grid.width):
            cells, leading = [cell for cell in grid.peek(j) if cell not in missing], len(self._others) == j
            # Before the first calls, a column of M or of 0 is more likely the sex or a parent.
            plain = not leading and all(is_call(cell) or is_no_call(cell) for cell in set(cells))
            if _is_named(grid, j) or not (plain or are_calls(cells, "YM+") or (j and _are_blank(cells))):
                self._others.add(j)
        # Numbers before the calls are traits or positions. Among them, they are mistakes.
        self.always_text = range(next((j for j in range(grid.width) if j not in self._others), grid.width))

    def peek(self, column: int) -> list[str]:
        cells = self._grid.peek(column)
        return cells if column in self._others else ["0.5"] * len(cells)

    def not_plain_numbers(self) -> list[int]:
        return sorted(self._others)

    def scan(self, columns: Sequence[int]) -> Iterator[Sequence[str]]:
        return self._grid.scan(columns)

    def place(self, row: int, column: int) -> str:
        return self._grid.place(row, column)

    def batches(self, columns: Mapping[str, int], numbers: Collection[str] = ()) -> Iterator[RowBatch]:
        return self._grid.batches(columns, numbers)

    def values(self, text_columns: list[int]) -> Iterator[tuple[Sequence[Sequence[str]], np.ndarray]]:
        columns, places = sorted({*range(self.width)} - {*text_columns}), dict[str, int]()
        for i, row in enumerate(self.scan(range(self.width))):
            calls = [row[j] for j in columns]
            for cell in sorted(set(calls) - places.keys()):
                if not (cell in self._missing or is_call(cell) or is_no_call(cell)):
                    raise EcapError(
                        f"{self.place(i, columns[calls.index(cell)])}: {quoted(cell)} is no call like the "
                        "others. Correct it, or name it in --na-values as missing."
                    )
                places[cell] = len(places)
                self.spellings.append("" if cell in self._missing else cell)
            numbered = np.fromiter(map(places.__getitem__, calls), np.float32, len(calls))
            yield [[row[j]] for j in text_columns], numbered[None]
