"""Records of scored models, keyed by their sets of features, and their union."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import first_occurrences, stack_models, trim


class Limits(NamedTuple):
    """On what a record keeps."""

    size: int = 200_000
    depth: float = 20.0  # log units under the best model: two billionths of its probability


WIDEST = Limits()


class Record(NamedTuple):
    """Distinct models, the best first."""

    models: np.ndarray  # one in each row: sorted columns of X, padded with −1
    scores: np.ndarray
    finders: np.ndarray  # a bit for each of eight teams of chains, set if it scored the model

    def only(self, rows: slice | np.ndarray) -> Record:
        return Record(trim(self.models[rows]), self.scores[rows], self.finders[rows])

    def head(self, count: int) -> Record:
        return self.only(slice(count))

    def found_by(self, finder: int) -> Record:
        return self._replace(finders=np.full(len(self.scores), finder, np.uint8))

    def within(self, members: np.ndarray) -> Record:
        """The models that use no other columns than these."""
        return self.only(np.flatnonzero((np.isin(self.models, members) | (self.models < 0)).all(axis=1)))

    def holds(self, model: np.ndarray) -> bool:
        rows = stack_models([model[None], self.models])
        return bool((rows[1:] == rows[0]).all(axis=1).any())

    def features(self) -> np.ndarray:
        """Every feature, in the order of the best model that holds it."""
        entries = self.models[self.models >= 0]
        return entries[np.sort(np.unique(entries, return_index=True)[1])]

    def probabilities(self) -> np.ndarray:
        return np.exp(self.scores - log_sum_exp(self.scores))


def merge(records: Iterable[Record], limits: Limits = WIDEST) -> Record:
    """The union, without what cannot matter. Neither the order of the records nor repeats change it.

    Records are folded in as they come, so memory does not grow with their number.
    """
    pending: list[Record] = []
    rows = 0
    for record in records:
        pending.append(record)
        rows += len(record.scores)
        if rows > 2 * limits.size:
            pending = [_union(pending, limits)]
            rows = len(pending[0].scores)
    return _union(pending, limits)


def _union(records: list[Record], limits: Limits) -> Record:
    models = stack_models(record.models for record in records)
    scores = np.concatenate([record.scores for record in records])
    finders = np.concatenate([record.finders for record in records])
    first, keys = first_occurrences(models)
    _fold_repeats(first, scores, finders)
    kept = np.flatnonzero((first == np.arange(len(first))) & (scores > scores.max() - limits.depth))
    kept = kept[np.argsort(-scores[kept])]
    if (np.diff(scores[kept]) == 0).any():
        kept = kept[np.lexsort((keys[kept], -scores[kept]))]
    kept = kept[: limits.size]
    return Record(trim(models[kept]), scores[kept], finders[kept])


@kernel
def _fold_repeats(first: np.ndarray, scores: np.ndarray, finders: np.ndarray) -> None:
    for row in range(len(first)):
        # Chains order a model's features differently, so their scores can differ in the last bit.
        scores[first[row]] = max(scores[first[row]], scores[row])
        finders[first[row]] |= finders[row]
