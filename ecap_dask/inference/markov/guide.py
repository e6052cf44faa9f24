"""What is known of the posterior beforehand. It changes how fast chains mix, and not what they sample."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.model.subsets import first_occurrences, in_order, inclusion_probabilities, trim
from ecap_dask.model.working_set import WorkingSet

_NOTABLE, _MOST_NOTABLE = 0.01, 128  # a feature's probability, and the most such features
_FLATTER = 0.8  # the power of a core's probability, since rare cores are known least
_CLOSE = 0.5  # the correlation at which features stand in for each other
_LEAST_DROP_RATE = 0.05
SURE = -1  # in place of a cluster, for a feature whose conditional probability is not worth its cost
_FAVOUR = 300  # a feature of probability 1/300 is in every subset


class Cores(NamedTuple):
    """A model's *core* is its notable features. Its others would mostly fit any core about as well."""

    features: np.ndarray  # the notable ones, ascending
    models: np.ndarray  # of places among them, in the order of ``keys``
    keys: np.ndarray  # their hashes, ascending
    log_chances: np.ndarray  # of being proposed
    running: np.ndarray  # the cumulative chances

    @classmethod
    def of(cls, models: np.ndarray, probabilities: np.ndarray, features: np.ndarray, p: int) -> Cores:
        places = np.full(p + 1, -1, np.int32)
        places[features] = np.arange(len(features))
        cores = trim(in_order(places[models]))
        first, keys = first_occurrences(cores)
        masses = np.bincount(first, probabilities)
        rows = np.flatnonzero(masses > 1e-6)
        rows = rows[np.argsort(keys[rows])]
        chances = masses[rows] ** _FLATTER
        return cls(features, cores[rows], keys[rows], np.log(chances), np.cumsum(chances))


class Guide(NamedTuple):
    """Features are groups of the working set."""

    record: np.ndarray  # its models
    running: np.ndarray  # their exact probabilities, accumulated
    keys: np.ndarray  # their hashes, ascending
    recorded: np.ndarray  # each feature's probability within the record
    chances: np.ndarray  # of each feature, to be in a subset
    drop_rates: np.ndarray  # the odds that a step tries the model without the feature, against with all
    clusters: np.ndarray  # for each feature, the notable one that it stands in for, or itself
    steps: np.ndarray  # in a sweep: about one for each doubtful feature of a model
    cores: Cores

    @classmethod
    def of(
        cls,
        space: WorkingSet,
        record: tuple[np.ndarray, np.ndarray],
        known: tuple[np.ndarray, np.ndarray],
        pips: np.ndarray,
        subset: int,
    ) -> Guide:
        """``record`` and ``known`` are models with probabilities. The latter stand for all models."""
        pips = pips.round(9)
        notable = np.argsort(-pips, kind="stable")[: min(np.count_nonzero(pips > _NOTABLE), _MOST_NOTABLE)]
        chances = subset_chances(pips, subset)
        chances[notable] = 1.0
        drop_rates = np.clip(10 * (1 - pips), _LEAST_DROP_RATE, 1.0).round(3)
        return cls(
            record[0],
            np.cumsum(record[1]),
            np.sort(first_occurrences(record[0])[1]),
            inclusion_probabilities(*record, len(pips)),
            chances,
            drop_rates,
            np.where(drop_rates > _LEAST_DROP_RATE, _clusters(space, notable, chances), SURE),
            np.array(math.ceil(pips @ drop_rates) + 1),
            Cores.of(*known, np.sort(notable), len(pips)),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {str(i): array for i, array in enumerate((*self[:-1], *self.cores))}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Guide:
        values, own = [arrays[str(i)] for i in range(len(arrays))], len(cls._fields) - 1
        return cls._make([*values[:own], Cores._make(values[own:])])


def subset_size(n_samples: int) -> int:
    """Each segment of a chain copies its subset, so with many samples it is smaller."""
    return min(max(2**16 // n_samples, 192), 512)


def subset_chances(probabilities: np.ndarray, wanted: int) -> np.ndarray:
    """Each group's chance to be in a subset. Groups are ordered by their correlation with the response."""
    if len(probabilities) <= wanted:
        return np.ones(len(probabilities))
    weights = 1 / np.sqrt(np.arange(1, len(probabilities) + 1))
    favour = float(_FAVOUR)
    while (favoured := np.minimum(favour * probabilities, 1.0)).sum() > 0.6 * wanted:
        favour *= 0.7
    return np.minimum(favoured + weights * ((wanted - favoured.sum()) / weights.sum()), 1.0)


def _clusters(space: WorkingSet, notable: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Each notable feature in turn claims the close ones that are still free."""
    clusters = np.arange(space.n_groups)
    among = clusters if space.gram is not None else np.flatnonzero(chances > 0.1)
    products = space.columns[notable] @ space.columns[among].T if space.gram is None else space.gram[notable]
    close, free = np.abs(products[:, : len(among)]) > _CLOSE, np.ones(len(among), bool)
    for feature, place, row in zip(
        notable.tolist(), among.searchsorted(notable).tolist(), close, strict=True
    ):
        if free[place]:
            clusters[among[row & free]] = feature
            free &= ~row
    return clusters


@kernel
def first_reaching(ascending: np.ndarray, mark: float) -> int:
    """As ``np.searchsorted``, which takes most of a second to compile."""
    place, beyond = 0, len(ascending)
    while place < beyond:
        middle = (place + beyond) // 2
        place, beyond = (middle + 1, beyond) if ascending[middle] < mark else (place, middle)
    return place
