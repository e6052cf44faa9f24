"""Missing cells, from the columns that correlate with theirs.

With the mean in its gaps, a causal column fits worse than a better typed proxy, and one signal splits in two.
So a gap gets its expected value given the sample's cells in the closest columns, as if these were Gaussian.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ecap_dask.data.derived.base import Derived
from ecap_dask.data.derived.neighbours import FIRST_ROWS, NEIGHBOURS, Search, Standardised, gaps_in
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.values import INT8, widen

_WIDTH = NEIGHBOURS + 2  # with the column itself first, and a constant last
_ENOUGH = 24  # carriers in a sample of the rows
_CELLS = 2**20  # of neighbourhoods, handled at a time
_STEPS = 2  # of EM


class Fills(NamedTuple):
    """The recipe for some columns, with a row for each that has a neighbour."""

    members: np.ndarray  # the column and then its neighbours, with −1 for none
    centres: np.ndarray
    scales: np.ndarray
    precisions: np.ndarray  # the inverse second moments of the standardised members and a constant
    bounds: np.ndarray  # the column's least and greatest value

    @classmethod
    def joined(cls, parts: Sequence[Fills]) -> Fills:
        """In the order of the columns."""
        shapes = (_WIDTH - 1,), (_WIDTH - 1,), (_WIDTH - 1,), (_WIDTH, _WIDTH), (2,)
        none = [np.zeros((0, *shape), np.int8) for shape in shapes]
        whole = cls(*map(np.concatenate, zip(none, *parts, strict=True)))
        return whole.only(np.argsort(whole.columns))

    @property
    def columns(self) -> np.ndarray:
        return self.members[:, 0]

    @property
    def needed(self) -> np.ndarray:
        return np.unique(self.members[self.members >= 0])

    def only(self, which: np.ndarray) -> Fills:
        return Fills(*(each[which] for each in self))

    def expected(
        self, values: np.ndarray, columns: np.ndarray, rows: np.ndarray, owners: np.ndarray
    ) -> np.ndarray:
        """For gaps at these ``rows`` of ``values``, which holds ``columns``; NaN if no neighbour is known."""
        from ecap_dask.data.derived.conditional import complete

        places, found = columns.searchsorted(self.members), np.empty(len(rows))
        for start in range(0, len(rows), _CELLS // _WIDTH):
            part = slice(start, start + _CELLS // _WIDTH)
            own = owners[part]
            known = widen(values[rows[part, None], places[own]])
            cases, is_real = np.ones((len(own), _WIDTH), np.float32), self.members[own] >= 0
            cases[:, :-1] = np.where(is_real, (known - self.centres[own]) / self.scales[own], 0)
            is_told = (is_real & ~np.isnan(known)).any(axis=1)
            complete(cases, own, self.precisions)
            means = np.clip(self.centres[own, 0] + self.scales[own, 0] * cases[:, 0], *self.bounds[own].T)
            found[part] = np.where(is_told, means, np.nan)
        return found


def learn(search: Search, columns: np.ndarray) -> Fills:
    """For these ascending columns."""
    return Fills.joined([fills for _, _, fills in _by_tile(search, columns)])


def _by_tile(search: Search, columns: np.ndarray) -> Iterator[tuple[Search, np.ndarray, Fills]]:
    for stretch in stretches(search, columns):
        held = search.holding(stretch[0], stretch[-1])
        for tile in _split(stretch, search.tile):
            yield held, tile, Fills.joined([*_of_tile(held, tile)])


def _of_tile(search: Search, columns: np.ndarray) -> Iterator[Fills]:
    """A rare variant is put off to a larger sample of the rows, until that holds enough of its carriers."""
    near, count = search.candidates(columns[0], columns[-1]), FIRST_ROWS
    while len(columns):
        rows, later = search.some_rows(count), []
        is_small = len(near) * len(rows) <= _CELLS
        held = search.standardised(np.array(near), rows) if is_small else None

        def read(some: np.ndarray, rows: np.ndarray = rows, held: Standardised | None = held) -> Standardised:
            return held.only(some - near.start) if held else search.standardised(some, rows)

        for some in np.array_split(columns, min(-(-len(columns) * len(rows) // _CELLS), len(columns))):
            own = read(some)
            is_rare = ((own.spike * _ENOUGH > 1) | (own.spike == 0)) & (len(rows) < len(search.rows))
            later.append(some[is_rare])
            if is_rare.all():
                continue
            found, r = search.closest(own.only(~is_rare), [held] if held else search.blocks(near, rows))
            members, strongest = np.column_stack([some[~is_rare], found]), r.max(axis=1)
            told, step = np.flatnonzero(strongest), max(_CELLS // (_WIDTH * len(rows)), 1)
            for part in (told[start : start + step] for start in range(0, len(told), step)):
                yield _moments(members[part], strongest[part], read(np.setdiff1d(members[part], -1)))
        columns, count = np.concatenate(later), 4 * count


def stretches(search: Search, columns: np.ndarray) -> list[np.ndarray]:
    """These columns, in runs of whole tiles that are read together."""
    tiles = 2**23 * search.matrix.shape[1] // (search.matrix.nbytes * search.tile)
    return _split(columns, search.tile * min(max(tiles, 1), 32))


def _split(columns: np.ndarray, width: int) -> list[np.ndarray]:
    return np.split(columns, np.flatnonzero(np.diff(columns // width)) + 1) if len(columns) else []


def _moments(members: np.ndarray, strongest: np.ndarray, known: Standardised) -> Fills:
    """By EM, among the samples that have the column: the others say nothing of its regression."""
    places, root = known.columns.searchsorted(members), np.sqrt(np.maximum(known.seen, 1), dtype=np.float32)
    # Two more rows: one for an absent neighbour, and the constant.
    table, gaps = (np.pad(each, ((0, 2), (0, 0))) for each in (known.values * root[:, None], known.gaps))
    table[-1] = 1
    lines = np.column_stack([np.where(members >= 0, places, -2), np.full(len(members), -1)])
    is_whole, seen = ~gaps[lines].any(axis=1), known.seen[places[:, 0], None, None]
    local = table[lines]
    local *= is_whole[:, None]
    sums = (local @ local.transpose(0, 2, 1)).astype(float)
    # As if the coefficients had a prior variance of 1 / NEIGHBOURS.
    ridge = np.diag([0.1, *[1] * NEIGHBOURS, 0]) * (0.5 + NEIGHBOURS * (1 - strongest**2))[:, None, None]
    owners, partial = np.nonzero(~is_whole & ~gaps[lines[:, 0]])
    if len(owners):
        from ecap_dask.data.derived.conditional import complete

        table[gaps] = np.nan
        cases = table.take(lines[owners] * table.shape[1] + partial[:, None])
        # The start leans on the whole samples, since a mean in a gap would hide a perfect correlation.
        rest = 0.05 * complete(cases.copy(), owners, np.tile(np.eye(_WIDTH), (len(members), 1, 1)), True)
        for _ in range(_STEPS):
            moments = sums + rest + ridge
            rest = complete(cases.copy(), owners, np.linalg.inv(moments / moments[:, -1:, -1:]), True)
        sums += rest
    centres, scales = known.centre[places], (known.length / root).astype(float)[places]
    own = table[lines[:, 0]]
    bounds = centres[:, :1] + scales[:, :1] * np.column_stack(
        [np.nanmin(own, axis=1), np.nanmax(own, axis=1)]
    )
    return Fills(members, centres, scales, np.linalg.inv((sums + ridge) / seen), bounds)


def values_for_gaps(search: Search, columns: np.ndarray) -> np.ndarray:
    """For the gaps of these ascending columns among the search's rows, column by column."""
    matrix, found = search.matrix, [np.zeros(0)]
    for held, tile, fills in _by_tile(search, columns):
        rows, places = _places_of_gaps(gaps_in(held.raw(tile, search.rows), matrix.has_missing_code))
        values, starts = np.full(len(rows), np.nan), places.searchsorted(np.arange(len(tile) + 1))
        # Without a slab, a few columns' neighbours are read at a time.
        step = len(tile) if held.slab else max(_CELLS // matrix.shape[0], 1)
        for first in range(0, len(fills.columns), step):
            some = fills.only(np.arange(first, min(first + step, len(fills.columns))))
            own = tile.searchsorted(some.columns)
            owners = np.repeat(np.arange(len(own)), counts := np.diff(starts)[own])
            cells = np.arange(len(owners)) + (starts[own] - np.cumsum(counts) + counts)[owners]
            start, raw = held.slab or (0, matrix.take(some.needed))
            among = start + np.arange(raw.shape[1]) if held.slab else some.needed
            values[cells] = some.expected(raw, among, search.rows[rows[cells]], owners)
        found.append(values)
    return np.concatenate(found).astype(patch_dtype(matrix))


def patch_dtype(matrix: Matrix) -> np.dtype:
    return np.dtype(np.float16) if matrix.dtype == INT8 else matrix.dtype


def _places_of_gaps(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their rows and columns, column by column."""
    rows, columns = np.divmod(np.flatnonzero(gaps), gaps.shape[1])
    order = np.argsort(columns.astype(np.min_scalar_type(gaps.shape[1])), kind="stable")
    return rows[order], columns[order]


class Filled(Derived):
    """Filled in the search's rows, for the columns whose ``counts`` of gaps there are not 0.

    ``patch`` has ``values_for_gaps`` of the first so many of them. The others' are computed at each reading.
    """

    def __init__(self, search: Search, counts: np.ndarray, patch: np.ndarray) -> None:
        super().__init__(search.matrix, search.rows, search.barred, np.array(search.reach), counts)
        self.search, self._counts, self._patch = search, counts, patch
        self._starts = np.cumsum(counts, dtype=np.int64) - counts

    def _derive(self, block: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values, own, counts = block.astype(self.dtype), self.search.rows, self._counts[columns]
        rows, places = _places_of_gaps(gaps_in(block, self.source.has_missing_code))
        values[rows, places] = np.nan
        is_wanted = np.isin(rows, own, kind="table") & (counts > 0)[places]
        rows, places = rows[is_wanted], places[is_wanted]
        starts, is_held = self._starts[columns], self._starts[columns] < len(self._patch)
        later = np.unique(columns[~is_held & (counts > 0)])
        anew = np.append(0, np.cumsum(self._counts[later]))[later.searchsorted(columns)]
        ranks, held = np.arange(len(rows)) - (np.cumsum(counts) - counts)[places], is_held[places]
        found = np.empty(len(rows), self.dtype)
        found[held] = self._patch[(starts[places] + ranks)[held]]
        found[~held] = values_for_gaps(self.search, later)[(anew[places] + ranks)[~held]]
        values[rows, places] = found
        return values


def fill_in_place(values: np.ndarray) -> None:
    """An array of floats, such as a panel's genotypes. A gap that nothing tells of stays NaN."""
    gaps = np.isnan(values)
    if len(gappy := np.flatnonzero(gaps.any(axis=0))):
        search = Search(ArrayMatrix(values), np.arange(len(values)), np.zeros(0, np.int64)).fitted_to(gappy)
        values[_places_of_gaps(gaps)] = values_for_gaps(search, gappy)


def unfilled(matrix: Matrix) -> Matrix:
    return matrix.source if isinstance(matrix, Filled) else matrix
