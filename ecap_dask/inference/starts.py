"""Where chains begin. The way to the best model can lead through models far below the empty one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

LONGEST_START = 20


class Start(NamedTuple):
    features: np.ndarray  # groups of the working set
    size: int  # at which the chain wanders before it anneals
    uniforms: np.ndarray  # one for each move of that walk


NO_START = Start(np.zeros(0, np.int32), 0, np.zeros(0))


def choose_start(
    chain: int,
    rng: np.random.Generator,
    n_groups: int,
    max_size: int,
    lasso_path: np.ndarray,
    swaps: int = 14,
) -> Start:
    """One chain in eight starts from nothing, and one from a lasso fit.

    The rest grow by forward selection from a feature whose rank in marginal correlation is log-uniform,
    most to a few features and one to many, and then swap features at that size.
    """
    kind = chain % 8
    if kind == 6:
        return NO_START
    if kind == 7 and len(lasso_path):
        features = lasso_path[: rng.integers(1, min(len(lasso_path), LONGEST_START) + 1)]
        return Start(features.astype(np.int32), 0, np.zeros(0))
    first = int((min(n_groups, 1000) + 1) ** rng.random()) - 1
    size = min(int(rng.integers(6, 13) if kind == 5 else rng.integers(3, 6)), max_size - 1)
    return Start(np.array([first], np.int32), size, rng.random(size + 2 * swaps))
