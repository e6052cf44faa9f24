"""Records of scored models, keyed by their sets of features, and their union."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ecap_dask.model.jit import kernel
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.score import model_sizes

DEPTH = 20.0  # a model this far below the best has two billionths of its probability
CAPACITY = 200_000
EMPTY_MODEL = np.full((1, 1), -1, np.int32)


class Record(NamedTuple):
    """Distinct models, the best first."""

    models: np.ndarray  # one in each row: sorted columns of X, padded with −1
    scores: np.ndarray
    finders: np.ndarray  # bits that say who scored each model; a union ORs them

    def only(self, rows: slice | np.ndarray) -> Record:
        return Record(trim(self.models[rows]), self.scores[rows], self.finders[rows])

    def head(self, count: int) -> Record:
        return self.only(slice(count))

    def found_by(self, finder: int) -> Record:
        return self._replace(finders=np.full(len(self.scores), finder, np.uint8))

    def half(self, number: int) -> Record:
        """The models that half 0 or half 1 of the chains scored."""
        return self.only(np.flatnonzero(self.finders & (1 << number)))

    def within(self, members: np.ndarray) -> Record:
        """The models that use no other columns than these."""
        return self.only(np.flatnonzero((np.isin(self.models, members) | (self.models < 0)).all(axis=1)))

    def features(self) -> np.ndarray:
        """Every feature, in the order of the best model that holds it."""
        entries = self.models[self.models >= 0]
        return entries[np.sort(np.unique(entries, return_index=True)[1])]

    def probabilities(self) -> np.ndarray:
        return np.exp(self.scores - log_sum_exp(self.scores))


def trim(models: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(models[:, : max(model_sizes(models).max(initial=0), 1)])


def in_order(models: np.ndarray) -> np.ndarray:
    """Each row ascending, with its padding last."""
    return np.sort(models.astype(np.int32).view(np.uint32), axis=1).view(np.int32)


def stack_models(parts: Iterable[np.ndarray]) -> np.ndarray:
    parts = list(parts)
    models = np.full((sum(map(len, parts)), max(part.shape[1] for part in parts)), -1, np.int32)
    start = 0
    for part in parts:
        models[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return models


def first_occurrences(models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row the first row that equals it, and a hash of the row."""
    first, keys = np.empty((2, len(models)), np.int64)
    _match_rows(models, np.full(1 << (2 * len(models)).bit_length(), -1, np.int64), first, keys)
    return first, keys


def distinct(models: np.ndarray) -> np.ndarray:
    return trim(models[first_occurrences(models)[0] == np.arange(len(models))])


@kernel
def feature_key(feature: int) -> int:
    """Steele, Lea and Flood's SplitMix64 mixing function."""
    z = np.uint64(feature + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@kernel
def _match_rows(models: np.ndarray, table: np.ndarray, first: np.ndarray, keys: np.ndarray) -> None:
    mask = len(table) - 1
    for row in range(len(models)):
        key = 0
        for feature in models[row]:
            if feature < 0:
                break
            key ^= feature_key(feature)
        place = key & mask
        while table[place] >= 0:
            other = table[place]
            same = keys[other] == key
            if same:
                for i in range(models.shape[1]):
                    same &= models[other, i] == models[row, i]
            if same:
                break
            place = (place + 1) & mask
        if table[place] < 0:
            table[place] = row
        first[row], keys[row] = table[place], key


def merge(records: Iterable[Record], capacity: int = CAPACITY) -> Record:
    """The union, without what cannot matter. Neither the order of the records nor repeats change it.

    Records are folded in as they come, so memory does not grow with their number.
    """
    pending: list[Record] = []
    rows = 0
    for record in records:
        pending.append(record)
        rows += len(record.scores)
        if rows > 2 * capacity:
            pending = [_union(pending, capacity)]
            rows = len(pending[0].scores)
    return _union(pending, capacity)


def _union(records: list[Record], capacity: int) -> Record:
    models = stack_models(record.models for record in records)
    scores = np.concatenate([record.scores for record in records])
    finders = np.concatenate([record.finders for record in records])
    first, keys = first_occurrences(models)
    _fold_repeats(first, scores, finders)
    kept = np.flatnonzero((first == np.arange(len(first))) & (scores > scores.max() - DEPTH))
    kept = kept[np.argsort(-scores[kept])]
    if (np.diff(scores[kept]) == 0).any():
        kept = kept[np.lexsort((keys[kept], -scores[kept]))]
    kept = kept[:capacity]
    return Record(trim(models[kept]), scores[kept], finders[kept])


@kernel
def _fold_repeats(first: np.ndarray, scores: np.ndarray, finders: np.ndarray) -> None:
    for row in range(len(first)):
        # Chains order a model's features differently, so their scores can differ in the last bit.
        scores[first[row]] = max(scores[first[row]], scores[row])
        finders[first[row]] |= finders[row]


def inclusion_probabilities(models: np.ndarray, probabilities: np.ndarray, p: int) -> np.ndarray:
    weights = np.repeat(probabilities, model_sizes(models))
    return np.minimum(np.bincount(models[models >= 0], weights, minlength=p), 1.0)
