"""The standardised columns that chains search, held in memory."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ecap_dask.kernels.lanes import WIDTH, aligned, dot_rows, padded
from ecap_dask.model.columns import Response, Scaling, pad_rows, standardise
from ecap_dask.model.gaussian.score import Scores, score_models
from ecap_dask.model.gram import GramCache, new_gram_cache, rough_copy
from ecap_dask.model.prior import Prior
from ecap_dask.model.subsets import in_order

_IDENTICAL = 1e-12  # in 1 − |correlation|
SAME_KEY = 1e-10  # in the correlation with ``Response.probe``


@dataclass(frozen=True)
class WorkingSet:
    """Columns of X, with identical ones (up to scale, sign and offset) folded into one *group*.

    No model can hold two copies of a column, so a model of groups stands for as many models of columns
    as there are ways to pick one copy from each group. Groups are ordered by their values, not by their
    place in X, so that no random choice depends on the order of the columns.

    Outside the kernels a group goes by the index in X of its first column.
    """

    response: Response
    columns: np.ndarray  # (groups, samples), both padded with zeros to whole lanes
    rough: np.ndarray
    xy: np.ndarray
    copies: np.ndarray
    log_copies: np.ndarray
    first_column: np.ndarray  # of each group
    members: np.ndarray  # sorted indices in X
    group: np.ndarray  # of each member
    sign: np.ndarray  # of each member against its group's column
    scaling: Scaling  # of each member
    _idle_caches: list[GramCache] = field(default_factory=list)

    @property
    def n_groups(self) -> int:
        return len(self.copies)

    def to_groups(self, models: np.ndarray) -> np.ndarray:
        if self.members[-1] < 4 * models.size:  # a table is then quicker than a search
            table = np.full(self.members[-1] + 2, -1, np.int32)
            table[self.members] = self.group
            return table[models]
        return np.where(models >= 0, self.group[np.searchsorted(self.members, models)], -1).astype(np.int32)

    def to_columns(self, models: np.ndarray) -> np.ndarray:
        return in_order(np.where(models >= 0, self.first_column[models], -1))

    def score(self, models: np.ndarray, prior: Prior, lams: np.ndarray | None = None) -> Scores:
        """Score models of groups, each with the weight of all the models that it stands for."""
        scores = score_models(self.columns, self.xy, models, prior, lams)
        scores.log_posterior[:] += self.log_multiplicity(models)[:, None]
        return scores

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
            cache = new_gram_cache(self.rough, len(self.columns), max_size, memory)
        try:
            yield cache
        finally:
            self._idle_caches.append(cache)


def build_working_set(
    raw: np.ndarray, members: np.ndarray, response: Response, missing_code: float = np.inf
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
    return WorkingSet(
        response=response,
        columns=columns,
        rough=rough_copy(columns),
        xy=pad_rows(xy[None, firsts])[0],
        copies=copies,
        log_copies=np.log(copies),
        first_column=members[firsts].astype(np.int32),
        members=members,
        group=group,
        sign=np.where(key * key[first] < 0, -1.0, 1.0),
        scaling=scaling,
    )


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
