"""The standardised columns that chains search, held in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Arena, aligned, dot, dot_rows, load, padded, splat, store, total
from ecap_dask.model.columns import Response, Scaling, pad_rows, standardise
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.gram import GramCache, every_gram_column, float32_copy, new_gram_cache
from ecap_dask.model.score import Strata
from ecap_dask.model.subsets import in_order

_IDENTICAL = 1e-12  # in 1 − |correlation|
_CELLS = 2**19  # transformed at a time
_FEW_GROUPS = 1280  # up to which the whole Gram matrix is cheaper than the columns that chains ask for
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
    log_masses: np.ndarray  # the summed prior weights of each group's copies
    first_column: np.ndarray  # of each group: the first of its heaviest copies
    members: np.ndarray  # sorted indices in X
    group: np.ndarray  # of each member
    fraction: np.ndarray  # of each member, in its group's prior weight
    sign: np.ndarray  # of each member against its group's column
    scaling: Scaling  # of each member
    damping: np.ndarray
    """The length of each group's row. Scores take it for 1, so a shorter row acts as a noisier feature."""
    _idle_caches: list[GramCache] = field(default_factory=list)
    _known_whitenings: dict[float, tuple[np.ndarray, np.ndarray, float]] = field(default_factory=dict)

    @property
    def n_groups(self) -> int:
        return len(self.copies)

    @cached_property
    def columns32(self) -> np.ndarray:
        return float32_copy(self.columns)

    @cached_property
    def full_cache(self) -> GramCache | None:
        return every_gram_column(self.columns) if len(self.columns) <= _FEW_GROUPS else None

    @property
    def gram(self) -> np.ndarray | None:
        """Every correlation, where the groups are few."""
        return self.full_cache.columns if self.full_cache else None

    def whitened(self, h: float) -> WorkingSet:
        """The set under a background with the share h of the variance."""
        columns, lengths, xy = self.whiten(h, np.arange(self.n_groups))
        y, y_length = self.whiten_response(h)
        fresh: dict[str, Any] = {"_idle_caches": [], "_known_whitenings": {}}
        return replace(self, columns=columns, lengths=lengths, xy=xy, y=y, y_length=y_length, **fresh)

    def whiten(
        self, h: float, groups: np.ndarray, arena: Arena | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``columns``, ``lengths`` and ``xy`` of these groups alone, under such a background."""
        shape, (scales, y, _) = (padded(len(groups)), len(self.y)), self._whitening(h)
        columns = arena.take("whitened", *shape) if arena else aligned(*shape)
        columns[len(groups) :] = 0.0
        lengths, xy = self.lengths[groups], np.zeros(shape[0])
        if h == 0:
            np.take(self.columns, groups, axis=0, out=columns[: len(groups)], mode="clip")
            xy[: len(groups)] = self.xy[groups]
        else:
            _gather(self.columns, groups.astype(np.int64), scales, y, self.damping, columns, lengths, xy)
        return columns, lengths, xy

    def whitenings(self, h_grid: np.ndarray) -> Strata:
        """What gives any product under each h, with no whitened copy of the columns."""
        scales, y = (np.array([self._whitening(h)[part] for h in h_grid.tolist()]) for part in range(2))
        lengths, xy = np.empty((2, len(h_grid), self.n_groups))
        for part in _parts(columns := self.columns[: self.n_groups]):
            lengths[:, part] = np.sqrt(scales**2 @ np.square(columns[part]).T) / self.damping[part]
            xy[:, part] = (scales * y) @ columns[part].T
        return Strata(scales**2, 1 / lengths, xy / lengths)

    def whiten_response(self, h: float) -> tuple[np.ndarray, float]:
        return self._whitening(h)[1:]

    def _whitening(self, h: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The scale of each contrast, and the response with its length."""
        if h not in self._known_whitenings:
            scales = np.zeros(len(self.y))
            scales[: len(self.contrasts.eigenvalues)] = self.contrasts.variances(h) ** -0.5
            y = self.y * scales * self.y_length
            length = self.contrasts.response_length(y) if h else self.y_length
            self._known_whitenings[h] = scales, y / length, length
        return self._known_whitenings[h]

    def to_groups(self, models: np.ndarray) -> np.ndarray:
        if self.members[-1] < 4 * models.size:  # a table is then quicker than a search
            table = np.full(self.members[-1] + 2, -1, np.int32)
            table[self.members] = self.group
            return table[models]
        return np.where(models >= 0, self.group[np.searchsorted(self.members, models)], -1).astype(np.int32)

    def to_columns(self, models: np.ndarray) -> np.ndarray:
        return in_order(np.where(models >= 0, self.first_column[models], -1))

    def log_multiplicity(self, models: np.ndarray) -> np.ndarray:
        return np.where(models >= 0, self.log_masses[models], 0.0).sum(axis=1)

    def correlations(self, group: int) -> np.ndarray:
        if self.full_cache:
            return self.full_cache.columns[group]
        out = np.empty(len(self.columns))
        dot_rows(self.columns, self.columns[group], out)
        out[group] = 1.0
        return out

    def correlations_of(self, groups: np.ndarray) -> np.ndarray:
        """Shape (len(groups), all groups), in one pass over the columns."""
        if self.full_cache:
            return self.full_cache.columns[groups, : self.n_groups]
        found = self.columns[groups] @ self.columns[: self.n_groups].T
        found[np.arange(len(groups)), groups] = 1.0
        return found

    @contextmanager
    def gram_cache(self, max_size: int, memory: int) -> Iterator[GramCache]:
        """Lend a cache to one chain at a time. What earlier chains left in it only saves time."""
        if self.full_cache:
            yield self.full_cache
            return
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
    prior_weights: np.ndarray | None = None,
) -> WorkingSet:
    """``raw`` has one column of X in each padded row, and is overwritten."""
    carriers = response.kin.carriers(raw, len(response.unit), missing_code) if response.kin else None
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
    space = WorkingSet(
        response=response,
        contrasts=contrasts,
        columns=columns,
        lengths=np.ones(len(firsts)),
        y=pad_rows(response.unit[None])[0],
        y_length=1.0,
        xy=pad_rows(xy[None, firsts])[0],
        **membership(members, group, prior_weights),
        sign=np.where(key * key[first] < 0, -1.0, 1.0),
        scaling=scaling,
        damping=damping_of(columns[: len(firsts), : len(response.unit)], response),
    )
    space = space if contrasts.is_identity and not response.working else _contrasted(space)
    if carriers is None or not response.kin:
        return space
    rows = space.columns[: space.n_groups, : len(contrasts.eigenvalues)]
    alike = (
        np.einsum("ij,ij,j->i", rows, rows, contrasts.eigenvalues).clip(1) if response.kin.by_kinship else 1.0
    )
    discounts = response.kin.log_discounts(carriers[:, firsts], alike)
    return replace(space, log_masses=space.log_masses - discounts)


def membership(members: np.ndarray, group: np.ndarray, prior_weights: np.ndarray | None) -> dict[str, Any]:
    """The fields of a ``WorkingSet`` that follow from each member's group and weight."""
    weights = np.ones(len(members)) if prior_weights is None else prior_weights
    copies, masses, order = np.bincount(group), np.bincount(group, weights), np.lexsort((-weights, group))
    return {
        "copies": copies,
        "log_masses": np.log(masses),
        "first_column": members[order[np.cumsum(copies) - copies]].astype(np.int32),
        "members": members,
        "group": group,
        "fraction": weights / masses[group],
    }


def damping_of(columns: np.ndarray, response: Response) -> np.ndarray:
    """1, unless the response is a working one."""
    damping = np.ones(len(columns))
    for part in _parts(columns) if response.working else ():
        damping[part] = response.working.damping(columns[part])
    return np.maximum(damping, 0.01)


def _parts(columns: np.ndarray) -> list[slice]:
    step = max(min(_CELLS // columns.shape[1], 512), 32)
    return [slice(start, start + step) for start in range(0, len(columns), step)]


def _contrasted(space: WorkingSet) -> WorkingSet:
    """Apply the contrasts in place."""
    contrasts, columns = space.contrasts, space.columns
    n, m, y = len(space.response.unit), len(contrasts.eigenvalues), np.zeros(len(space.y))
    for part in _parts(columns):
        columns[part, :m] = contrasts.apply(columns[part, :n])
        columns[part, m:] = 0.0
    y[:m] = contrasts.of_response(space.response.unit)
    y_length = float(np.linalg.norm(y))
    y, groups = y / y_length, np.arange(space.n_groups)
    _gather(columns, groups, np.ones(len(y)), y, space.damping, columns, space.lengths, space.xy)
    return replace(space, y=y, y_length=y_length)


@kernel
def _gather(
    source: np.ndarray,
    groups: np.ndarray,
    scales: np.ndarray,
    y: np.ndarray,
    damping: np.ndarray,
    out: np.ndarray,
    lengths: np.ndarray,
    xy: np.ndarray,
) -> None:
    """Copy rows times ``scales`` at the length ``damping``, and multiply ``lengths`` by what that took."""
    width = len(y)
    for row in range(len(groups)):
        start, squares, products = groups[row] * width, splat(0.0), splat(0.0)
        for i in range(0, width, WIDTH):
            value = load(source, start + i) * load(scales, i)
            squares, products = squares + value * value, products + value * load(y, i)
        length = math.sqrt(total(squares)) / damping[groups[row]]
        inverse = 1.0 / length
        for i in range(0, width, WIDTH):
            store(out, row * width + i, load(source, start + i) * load(scales, i) * inverse)
        lengths[row], xy[row] = lengths[row] * length, total(products) * inverse


def _first_identical(columns: np.ndarray, key: np.ndarray) -> np.ndarray:
    """For each column, the first that is identical to it. Only columns with nearly equal keys can be."""
    order = np.argsort(key)
    first = np.arange(len(key))
    edges = np.diff(np.concatenate([[0], np.diff(key[order]) < SAME_KEY, [0]]))
    starts, stops = np.flatnonzero(edges == 1), np.flatnonzero(edges == -1) + 1
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        order[start:stop].sort()
    _match_in_runs(columns, order, starts, stops, first)
    return first


@kernel
def _match_in_runs(
    columns: np.ndarray, order: np.ndarray, starts: np.ndarray, stops: np.ndarray, first: np.ndarray
) -> None:
    for run in range(len(starts)):
        for later in range(starts[run] + 1, stops[run]):
            for earlier in range(starts[run], later):
                one, other = order[earlier], order[later]
                if first[one] == one and abs(dot(columns, one, other)) > 1 - _IDENTICAL:
                    first[other] = one
                    break
