"""The standardised columns that chains search, held in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, dot_rows, load, padded, splat, store, total
from ecap_dask.model.columns import Response, Scaling, pad_rows, standardise
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.gram import GramCache, float32_copy, new_gram_cache
from ecap_dask.model.subsets import in_order

_IDENTICAL = 1e-12  # in 1 − |correlation|
_CELLS = 2**20  # transformed at a time
SAME_KEY = 1e-10  # in the correlation with ``Response.probe``


@dataclass(frozen=True)
class WorkingSet:
    """Columns of X, with identical ones (up to scale, sign and offset) folded into one *group*.

    No model can hold two copies of a column, so a model of groups stands for as many models of columns
    as there are ways to pick one copy from each group. Groups are ordered by their values, not by their
    place in X, so that no random choice depends on the order of the columns.

    There are three kinds of index. A *column* is a place in X, a *member* a place in ``members``, and a
    *group* a row of ``columns``. Records hold the first column of each group; kernels take groups.
    """

    response: Response
    contrasts: Contrasts
    columns: np.ndarray  # (groups, contrasts) at unit length, both padded with zeros to whole lanes
    lengths: np.ndarray  # that the contrasts of each standardised column had
    y: np.ndarray  # (contrasts,), likewise
    y_length: float
    xy: np.ndarray
    copies: np.ndarray
    log_copies: np.ndarray
    first_column: np.ndarray  # of each group
    members: np.ndarray  # sorted indices in X
    group: np.ndarray  # of each member
    sign: np.ndarray  # of each member against its group's column
    scaling: Scaling  # of each member
    _idle_caches: list[GramCache] = field(default_factory=list)
    _known_scales: dict[float, np.ndarray] = field(default_factory=dict)

    @property
    def n_groups(self) -> int:
        return len(self.copies)

    @cached_property
    def columns32(self) -> np.ndarray:
        return float32_copy(self.columns)

    def whitened(self, h: float) -> WorkingSet:
        """The set under a background with the share h of the variance."""
        columns, lengths, xy = self.whiten(h, np.arange(self.n_groups))
        y, y_length = self.whiten_response(h)
        return replace(self, columns=columns, lengths=lengths, xy=xy, y=y, y_length=y_length, _idle_caches=[])

    def whiten(self, h: float, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``columns``, ``lengths`` and ``xy`` of these groups alone, under such a background."""
        columns, lengths, xy = (
            aligned(padded(len(groups)), len(self.y)),
            self.lengths[groups],
            aligned(padded(len(groups))),
        )
        y, _ = self.whiten_response(h)
        _gather(self.columns, groups.astype(np.int64), self._scales(h), y, columns, lengths, xy)
        return columns, lengths, xy

    def whiten_response(self, h: float) -> tuple[np.ndarray, float]:
        y = self.y * self._scales(h)
        length = math.sqrt(y @ y)
        return y / length, length * self.y_length

    def _scales(self, h: float) -> np.ndarray:
        if h not in self._known_scales:
            scales = self.contrasts.variances(h) ** -0.5
            self._known_scales[h] = np.pad(scales, (0, len(self.y) - len(scales)))
        return self._known_scales[h]

    def to_groups(self, models: np.ndarray) -> np.ndarray:
        if self.members[-1] < 4 * models.size:  # a table is then quicker than a search
            table = np.full(self.members[-1] + 2, -1, np.int32)
            table[self.members] = self.group
            return table[models]
        return np.where(models >= 0, self.group[np.searchsorted(self.members, models)], -1).astype(np.int32)

    def to_columns(self, models: np.ndarray) -> np.ndarray:
        return in_order(np.where(models >= 0, self.first_column[models], -1))

    def log_multiplicity(self, models: np.ndarray) -> np.ndarray:
        return np.where(models >= 0, self.log_copies[models], 0.0).sum(axis=1)

    def correlations(self, group: int) -> np.ndarray:
        out = np.empty(len(self.columns))
        dot_rows(self.columns, self.columns[group], out)
        return out

    @contextmanager
    def gram_cache(self, max_size: int, memory: int) -> Iterator[GramCache]:
        """Lend a cache to one chain at a time. What earlier chains left in it only saves time."""
        try:
            cache = self._idle_caches.pop()
        except IndexError:
            cache = None
        if cache is None or len(cache.owner) < max_size + WIDTH:
            cache = new_gram_cache(self.columns32, len(self.columns), max_size, memory)
        try:
            yield cache
        finally:
            self._idle_caches.append(cache)


def build_working_set(
    raw: np.ndarray,
    members: np.ndarray,
    response: Response,
    contrasts: Contrasts,
    missing_code: float = np.inf,
) -> WorkingSet:
    """``raw`` has one column of X in each padded row, and is overwritten."""
    scaling = standardise(raw, response.basis, missing_code)
    xy, key = np.empty((2, len(raw)))
    for vector, out in zip(pad_rows(np.array([response.unit, response.probe])), (xy, key), strict=True):
        dot_rows(raw, vector, out)
    first = _first_identical(raw, np.abs(key))
    firsts = np.flatnonzero(first == np.arange(len(raw)))
    firsts = firsts[np.lexsort((np.abs(key[firsts]), -np.abs(xy[firsts]).round(9)))]
    group_of_first = np.empty(len(raw), np.int32)
    group_of_first[firsts] = np.arange(len(firsts))
    group = group_of_first[first]

    columns = aligned(padded(len(firsts)), raw.shape[1])
    np.take(raw, firsts, axis=0, out=columns[: len(firsts)], mode="clip")
    copies = np.bincount(group)
    space = WorkingSet(
        response=response,
        contrasts=contrasts,
        columns=columns,
        lengths=np.ones(len(firsts)),
        y=pad_rows(response.unit[None])[0],
        y_length=1.0,
        xy=pad_rows(xy[None, firsts])[0],
        copies=copies,
        log_copies=np.log(copies),
        first_column=members[firsts].astype(np.int32),
        members=members,
        group=group,
        sign=np.where(key * key[first] < 0, -1.0, 1.0),
        scaling=scaling,
    )
    return space if contrasts.is_identity else _contrasted(space)


def _contrasted(space: WorkingSet) -> WorkingSet:
    """Apply the contrasts in place."""
    n, m = len(space.response.unit), len(space.contrasts.eigenvalues)
    for rows in (space.y[None], *np.array_split(space.columns, space.columns.size // _CELLS + 1)):
        rows[:, :m] = space.contrasts.apply(rows[:, :n])
        rows[:, m:] = 0.0
    y_length = float(np.linalg.norm(space.y))
    y, groups = space.y / y_length, np.arange(space.n_groups)
    _gather(space.columns, groups, np.ones(len(y)), y, space.columns, space.lengths, space.xy)
    return replace(space, y=y, y_length=y_length)


@kernel
def _gather(
    source: np.ndarray,
    groups: np.ndarray,
    scales: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
    lengths: np.ndarray,
    xy: np.ndarray,
) -> None:
    """Copy rows times ``scales`` at unit length, and multiply ``lengths`` by what that took."""
    width = len(y)
    for row in range(len(groups)):
        start, squares, products = groups[row] * width, splat(0.0), splat(0.0)
        for i in range(0, width, WIDTH):
            value = load(source, start + i) * load(scales, i)
            squares, products = squares + value * value, products + value * load(y, i)
        length = math.sqrt(total(squares))
        inverse = 1.0 / length
        for i in range(0, width, WIDTH):
            store(out, row * width + i, load(source, start + i) * load(scales, i) * inverse)
        lengths[row], xy[row] = lengths[row] * length, total(products) * inverse


def _first_identical(columns: np.ndarray, key: np.ndarray) -> np.ndarray:
    """For each column, the first that is identical to it. Only columns with nearly equal keys can be."""
    order = np.argsort(key)
    first = np.arange(len(key))
    edges = np.diff(np.concatenate([[0], np.diff(key[order]) < SAME_KEY, [0]]))
    for start, stop in zip(np.flatnonzero(edges == 1), np.flatnonzero(edges == -1), strict=True):
        run = np.sort(order[start : stop + 1])
        while len(run) > 1:
            same = np.abs(columns[run] @ columns[run[0]]) > 1 - _IDENTICAL
            same[0] = True
            first[run[same]] = run[0]
            run = run[~same]
    return first
