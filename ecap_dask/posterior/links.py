"""From a linear predictor to a prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecap_dask.posterior.mixtures import pool_log_odds


class LinkFunction(NamedTuple):
    inverse: Callable[[np.ndarray], np.ndarray]
    pool: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.matmul  # (samples, models), with their weights


# A stored predictor names its link by its place here, so new ones go last.
LINKS = {
    "logit": LinkFunction(lambda odds: np.exp(-np.logaddexp(0, -odds)), pool_log_odds),
    "log": LinkFunction(np.exp),
    "identity": LinkFunction(np.asarray),
}


class WhichLink(NamedTuple):
    place: np.ndarray

    @classmethod
    def named(cls, name: str) -> WhichLink:
        return cls(np.array(list(LINKS).index(name)))

    @property
    def function(self) -> LinkFunction:
        return list(LINKS.values())[int(self.place)]
