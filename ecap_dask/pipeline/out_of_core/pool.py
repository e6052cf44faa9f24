"""The working set of a matrix that exceeds the memory budget, and how it changes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.rss_gains import least_squares
from ecap_dask.model.working_set import SAME_KEY
from ecap_dask.pipeline.out_of_core.gains_pass import Test, promising_columns
from ecap_dask.pipeline.passes import spans, standardised
from ecap_dask.pipeline.problem import SampleProblem
from ecap_dask.pipeline.stages.statistics import Statistics

LEAST_CAPACITY = 64
_REPRESENTATIVES = 128
_SWAPS, _BEST_ADDITIONS, _OTHER_ADDITIONS = 1024, 256, 24

Model = tuple[int, ...]


class Whole(NamedTuple):
    """Stands in for a pool when every candidate is in memory."""

    passes: int = 1

    def has_tested(self, model: np.ndarray) -> bool:
        return True


@dataclass(frozen=True)
class Pool:
    statistics: Statistics
    capacity: int
    problem: SampleProblem
    ranking: np.ndarray  # the members, with the last to be evicted first
    tested: frozenset[Model]
    passes: int = 1

    def has_tested(self, model: np.ndarray) -> bool:
        return _spelt(model) in self.tested

    def grown(self, leaders: np.ndarray, keep: np.ndarray, h: float, likelihood: Any, runner: Runner) -> Pool:
        """Test every column against ``leaders``, the best model first, and let the promising ones join.

        If room is short, the features in ``keep`` stay, in that order.
        """
        models, features = self._affordable(leaders)
        if not models:
            return self
        vectors = np.vstack([self.statistics.response.unit, self._standardised(features)])
        places = [1 + np.searchsorted(features, model) for model in models]
        working = self.statistics.family.likelihood.working_responses(
            likelihood, self.problem.contrasts, h, vectors[0], [vectors[own] for own in places]
        )
        if len(working) == 1:
            vectors[0], responses = working[0], [0] * len(models)
        else:
            responses = list(range(len(vectors), len(vectors) + len(models)))
            vectors = np.vstack([vectors, *working])
        fits = [least_squares(vectors, *each) for each in zip(places, responses, strict=True)]
        tests, tested = [Test(fit, False, _OTHER_ADDITIONS) for fit in fits], self.tested
        if not self.has_tested(leaders[0]):
            tests[:1] = [Test(fits[0], True, _SWAPS), Test(fits[0], False, _BEST_ADDITIONS)]
            tested |= {models[0]}
        joining = promising_columns(self.statistics, self.problem.prior_weights, vectors, tests, runner)
        first = [
            self.problem.representatives,
            np.array(models[0], np.int64),
            joining[:8],
            keep[: self.capacity // 4],
        ]
        wanted = np.concatenate([*first, features, joining, self.ranking])
        ranking = _admit(self.statistics, wanted, self.capacity)
        problem = _gather(self.statistics, self.problem, ranking, runner)
        return replace(self, problem=problem, ranking=ranking, tested=tested, passes=self.passes + 1)

    def _affordable(self, leaders: np.ndarray) -> tuple[list[Model], np.ndarray]:
        """Each feature costs the pass a product. Few samples make those cheap, and the search hard."""
        room = min(max(16_000 // len(self.problem.rows), 12), 256, self.capacity // 4)
        models: list[Model] = []
        features: set[int] = set()
        for leader in leaders:
            model = _spelt(leader)
            is_new = not self.has_tested(leader) and model not in models
            if is_new and (not models or len(features.union(model)) <= room):
                models.append(model)
                features.update(model)
        return models, np.array(sorted(features), np.int64)

    def _standardised(self, features: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.problem.members, features)
        return standardised(self.problem.matrix, self.problem.rows, self.statistics.response.basis, places)[0]


def first_pool(statistics: Statistics, whole: SampleProblem, capacity: int, runner: Runner) -> Pool:
    """The columns most correlated with the response, and a sample of all, evenly spaced in that order."""
    candidates, dataset = statistics.candidates, statistics.dataset
    order = candidates[np.argsort(-np.abs(statistics.correlations[candidates]))]
    count = min(_REPRESENTATIVES, capacity // 8)
    while True:
        representatives = order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]
        if count == 1 or len(_admit(statistics, representatives, capacity)) <= capacity // 4:
            break
        count //= 2  # their copies would crowd out the columns that matter
    wanted = min(max(512, 256_000 // len(dataset.rows)), capacity)
    if whole.prior_weights:
        evidence = 0.5 * statistics.response.dof * statistics.correlations[order] ** 2
        order = order[np.argsort(-evidence - np.log(whole.prior_weights.by_column[order]), kind="stable")]
    ranking = _admit(statistics, np.concatenate([representatives, order[:wanted]]), capacity)
    nothing = replace(
        whole,
        rows=np.arange(len(dataset.rows)),
        members=candidates[:0],
        representatives=representatives,
        is_gathered=True,
    )
    # Without whitening, the first pass was the empty model's test.
    tested: frozenset[Model] = frozenset([()] if whole.contrasts.is_identity else [])
    return Pool(statistics, capacity, _gather(statistics, nothing, ranking, runner), ranking, tested)


def _spelt(model: np.ndarray) -> Model:
    return tuple(model[model >= 0].tolist())


def _admit(statistics: Statistics, wanted: np.ndarray, capacity: int) -> np.ndarray:
    """As many of the wanted columns as there is room for, each with its identical copies."""
    wanted = wanted[np.sort(np.unique(wanted, return_index=True)[1])][:capacity]
    order, keys = statistics.by_key
    own = statistics.keys[wanted]
    starts, stops = np.searchsorted(keys, own - SAME_KEY), np.searchsorted(keys, own + SAME_KEY)
    admitted: dict[int, None] = {}
    for column, start, stop in zip(wanted.tolist(), starts, stops, strict=True):
        copies = order[start:stop].tolist() if stop - start <= capacity // 2 else [column]
        if column not in admitted and len(admitted) + len(copies) <= capacity:
            admitted.update(dict.fromkeys(copies))
    return np.array(list(admitted), np.int64)


def _gather(statistics: Statistics, old: SampleProblem, ranking: np.ndarray, runner: Runner) -> SampleProblem:
    """The problem with other members. Only the chunks that hold newcomers are read."""
    matrix, rows, members = statistics.dataset.matrix, statistics.dataset.rows, np.sort(ranking)
    is_old = np.isin(members, old.members)
    values = np.empty((len(rows), len(members)), matrix.dtype)
    if is_old.any():
        values[:, is_old] = old.matrix.take(np.searchsorted(old.members, members[is_old]))
    new = np.flatnonzero(~is_old)
    parts = [
        part
        for part in np.split(new, np.searchsorted(members[new], [span.stop for span in spans(matrix)]))
        if len(part)
    ]
    fetched = runner.map("Reading columns", _fetch, [members[part] for part in parts], shared=(matrix, rows))
    for part, arrays in zip(parts, fetched, strict=True):
        values[:, part] = arrays["values"]
    held = ArrayMatrix(values, matrix.label, has_missing_code=matrix.has_missing_code)
    representatives = old.representatives[np.isin(old.representatives, members)]
    return old.but(members=members, matrix=held, representatives=representatives)


@task("fetch-columns")
def _fetch(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Arrays:
    return {"values": matrix.take(columns)[rows]}
