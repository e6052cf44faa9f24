"""For each column, the few others that tell most about its gaps, and where in X to look for them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecap_dask.data.matrix import MISSING_INT8, SLAB_BYTES, Matrix

NEIGHBOURS = 10
LEAST_REACH = 128  # columns to either side
MOST_CELLS = 50_000_000  # of a matrix that is searched whatever its order
_BLOCK_CELLS, _WIDEST = 2**19, 1024  # of the candidates that are compared at a time
_EVIDENCE = 2.0  # log units beyond the best that chance gives
_MANY_GAPS = 0.02
FIRST_ROWS = 1024
# Products of two cells: what is always spent, what on columns that seem unrelated, and the most.
_CHEAP, _IN_CASE, _AFFORDABLE = 3e9, 3e10, 1e12
_PROBES, _RUNS = 16, 4


class Standardised(NamedTuple):
    """A row for each column. ``values`` are float32, of unit length and with 0 in the gaps."""

    columns: np.ndarray
    values: np.ndarray
    gaps: np.ndarray
    seen: np.ndarray
    centre: np.ndarray
    length: np.ndarray  # 1 for a constant column, whose values are 0
    spike: np.ndarray  # the sum of fourth powers: 3 / n for a normal column, 1 / carriers for a rare variant

    def only(self, which: np.ndarray) -> Standardised:
        return Standardised(*(each[which] for each in self))


def gaps_in(block: np.ndarray, has_missing_code: bool) -> np.ndarray:
    if block.dtype.kind == "f":
        return np.isnan(block)
    return block == MISSING_INT8 if has_missing_code else np.zeros(block.shape, bool)


@dataclass(frozen=True)
class Search:
    """What a column's neighbours depend on. Neither the memory budget nor the scheduler is among it."""

    matrix: Matrix
    rows: np.ndarray
    barred: np.ndarray
    """Ascending columns that are nobody's neighbour, such as the response."""
    reach: int = LEAST_REACH
    slab: tuple[int, np.ndarray] | None = None
    """The first of some columns that are held in memory, and their values."""

    @property
    def tile(self) -> int:
        """So many columns share their candidates: themselves, and ``reach`` to either side."""
        return min(2 * self.reach, _WIDEST, self.matrix.shape[1])

    def candidates(self, first: int, last: int) -> range:
        start, stop = first // self.tile * self.tile, (last // self.tile + 1) * self.tile
        return range(max(start - self.reach, 0), min(stop + self.reach, self.matrix.shape[1]))

    def holding(self, first: int, last: int) -> Search:
        """With the candidates of these columns read once, if they are few enough."""
        near = self.candidates(first, last)
        if self.reach > LEAST_REACH and len(near) * self.matrix.nbytes > SLAB_BYTES * self.matrix.shape[1]:
            return self
        return replace(self, slab=(near.start, self.matrix.read(near.start, near.stop)))

    def raw(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of ascending columns, shape (rows, columns)."""
        first, end = int(columns[0]), int(columns[-1]) + 1
        is_run = end - first == len(columns)
        if self.slab:
            block = self.slab[1][:, first - self.slab[0] : end - self.slab[0]]
        else:
            block = self.matrix.read(first, end) if is_run else self.matrix.take(columns)
        block = block if len(rows) == len(block) else block[rows]
        return block if block.shape[1] == len(columns) else block.take(columns - first, axis=1)

    def standardised(self, columns: np.ndarray, rows: np.ndarray) -> Standardised:
        raw = np.ascontiguousarray(self.raw(columns, rows).T)
        gaps = gaps_in(raw, self.matrix.has_missing_code)
        where = np.flatnonzero(gaps)
        seen = len(rows) - np.bincount(where // len(rows), minlength=len(raw))
        # Less one of its own values, a constant column is exactly 0, and a large offset costs no digits.
        shift = np.nan_to_num(np.fmax.reduce(raw, axis=1))
        values = raw.astype(np.result_type(raw, np.float32))
        values -= shift[:, None].astype(values.dtype)
        values.put(where, 0)
        mean = (values.sum(axis=1) / np.maximum(seen, 1)).astype(values.dtype)
        values -= mean[:, None]
        values.put(where, 0)
        length = np.sqrt(np.einsum("ij,ij->i", values, values))
        length[length == 0] = 1
        values /= length[:, None]
        values = values.astype(np.float32, copy=False)
        spike = np.einsum("ij,ij->i", squares := values * values, squares)
        return Standardised(columns, values, gaps, seen, shift + mean.astype(float), length, spike)

    def blocks(self, near: range, rows: np.ndarray) -> Iterator[Standardised]:
        step = min(max(_BLOCK_CELLS // len(rows), 32), _WIDEST)
        for start in near[::step]:
            yield self.standardised(np.arange(start, min(start + step, near.stop)), rows)

    def some_rows(self, count: int) -> np.ndarray:
        """A fixed sample of the rows, or all if they are not many more."""
        if len(self.rows) <= 1.5 * count:
            return self.rows
        return np.sort(np.random.default_rng(0).choice(self.rows, count, replace=False))

    def closest(self, own: Standardised, blocks: Iterable[Standardised]) -> tuple[np.ndarray, np.ndarray]:
        """Shape (columns, NEIGHBOURS), the best first and −1 for none; and the size of each correlation.

        A neighbour counts only as far as it has the cells that the column lacks, which matters where gaps go
        by batch or array.
        """
        columns, n, compared = own.columns, own.values.shape[1], 0
        best = np.zeros((5, len(columns), NEIGHBOURS))  # score, correlation, column, spike and known cells
        gappy, lines = np.flatnonzero(own.seen < (1 - _MANY_GAPS) * n), np.arange(len(columns))[:, None]
        wanted = own.gaps[gappy] / (n - own.seen[gappy, None] + 1).astype(np.float32)
        for other in blocks:
            start, stop = other.columns[0], other.columns[-1] + 1
            r, compared = np.abs(own.values @ other.values.T), compared + stop - start
            r[:, self.barred[slice(*self.barred.searchsorted([start, stop]))] - start] = 0
            inside = np.flatnonzero((columns >= start) & (columns < stop))
            r[inside, columns[inside] - start] = 0
            scores = r * r
            if len(gappy):
                scores[gappy] *= 1 - wanted @ other.gaps.astype(np.float32).T
            top = np.argpartition(scores, -min(NEIGHBOURS, stop - start), axis=1)[:, -NEIGHBOURS:]
            found = [scores[lines, top], r[lines, top], start + top, other.spike[top], other.seen[top]]
            best = np.concatenate([best, found], axis=2)
            best = best[:, lines, np.argsort(-best[0], axis=1, kind="stable")[:, :NEIGHBOURS]]
        _, r, found_columns, spike, seen = best
        evidence = _log_odds_against_chance(
            r, np.maximum(seen, own.seen[:, None]), spike * own.spike[:, None]
        )
        tells = evidence > np.log(compared) + _EVIDENCE
        return np.where(tells, found_columns, -1).astype(np.int64), r * tells

    def fitted_to(self, gappy: np.ndarray) -> Search:
        """With the reach that these columns need. A few are compared with all others to find it."""
        (n, p), rows = self.matrix.shape, self.some_rows(FIRST_ROWS)
        cost = len(rows) * len(gappy)  # of each candidate
        if cost * p <= _CHEAP and n * p <= MOST_CELLS:
            return replace(self, reach=p)
        widest = int(
            _AFFORDABLE / cost / 2 if n * p <= MOST_CELLS else SLAB_BYTES * p / self.matrix.nbytes / 4
        )
        widest = min(max(widest, LEAST_REACH), p if n * p <= MOST_CELLS else 2 * _WIDEST)
        distances = []
        for run in np.array_split(gappy, min(_RUNS, len(gappy))):
            probes = run[len(run) // 2 :][: 8 * _PROBES : 8]
            near = range(max(probes[0] - widest, 0), min(probes[-1] + widest + 1, p))
            found, r = self.closest(self.standardised(probes, rows), self.blocks(near, rows))
            is_as_good = (found >= 0) & (r >= 0.9 * r.max(axis=1, keepdims=True))
            distances += [
                np.abs(f[good] - j).min()
                for j, f, good in zip(probes, found, is_as_good, strict=True)
                if good.any()
            ]
        if len(distances) < 0.1 * _RUNS * _PROBES:
            return replace(self, reach=widest if cost * p <= _IN_CASE else LEAST_REACH)
        needed = 2 ** np.ceil(np.log2(1.5 * np.quantile(distances, 0.9)))
        return replace(self, reach=int(np.clip(needed, LEAST_REACH, max(widest, LEAST_REACH))))


def _log_odds_against_chance(r: np.ndarray, n: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """Bennett's bound: n r² / 2 for normal columns, and far less where two rare variants share a carrier."""
    u = np.maximum((n * np.sqrt(spikes) - 3) * r, 1e-3)
    return n * r**2 * ((1 + u) * np.log1p(u) - u) / u**2
