"""The proposal by which a Markov chain changes all of its notable features at once.

A model's *core* is its notable features. The others are mostly passengers, which would fit any core about
as well. So a core drawn from the record is usually accepted, and the chain forgets its past in a few steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.model.subsets import first_occurrences, in_order, trim

_NOTABLE, _MOST = 0.01, 128  # a feature's probability in the record, and the most features
_FLATTER = 0.9  # the power of a core's probability, since the record lacks most models of a poor one


class Cores(NamedTuple):
    features: np.ndarray  # the notable ones, ascending
    models: np.ndarray  # of places among them, in the order of ``keys``
    keys: np.ndarray  # ascending
    log_chances: np.ndarray
    running: np.ndarray  # the cumulative chances

    @classmethod
    def of(cls, models: np.ndarray, probabilities: np.ndarray, pips: np.ndarray) -> Cores:
        pips = pips.round(9)
        features = np.sort(np.argsort(-pips, kind="stable")[: min(np.count_nonzero(pips > _NOTABLE), _MOST)])
        places = np.full(len(pips) + 1, -1, np.int32)
        places[features] = np.arange(len(features))
        cores = trim(in_order(places[models]))
        first, keys = first_occurrences(cores)
        masses = np.bincount(first, probabilities)
        rows = np.flatnonzero(masses > 1e-6)
        rows = rows[np.argsort(keys[rows])]
        chances = masses[rows] ** _FLATTER
        return cls(features, cores[rows], keys[rows], np.log(chances), np.cumsum(chances))


@kernel
def first_reaching(ascending: np.ndarray, mark: float) -> int:
    """As ``np.searchsorted``, which takes most of a second to compile."""
    place, beyond = 0, len(ascending)
    while place < beyond:
        middle = (place + beyond) // 2
        place, beyond = (middle + 1, beyond) if ascending[middle] < mark else (place, middle)
    return place
