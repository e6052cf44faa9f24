"""Draws from the whole posterior, for the part of it that no record can list.

A record holds the best models. Where many features matter a little, those are a sliver of the posterior,
and the sliver that fits the noise best, so an average over them alone predicts badly.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ecap_dask.inference.gibbs import UNIFORMS, Walk, advance, new_walk
from ecap_dask.kernels.lanes import padded
from ecap_dask.model.prior import Prior
from ecap_dask.model.subsets import in_order
from ecap_dask.model.working_set import WorkingSet

LEG = 50  # steps among one subset of the features


def subset_size(n_samples: int) -> int:
    """Each leg copies its subset, so with many samples it is smaller."""
    return min(max(2**19 // n_samples, 128), 1024)


def subset_chances(n_groups: int, wanted: int) -> np.ndarray:
    """Each group's chance to be in a subset. Groups are ordered by their correlation with the response."""
    if n_groups <= wanted:
        return np.ones(n_groups)
    weights = 1 / np.sqrt(np.arange(1, n_groups + 1))
    return np.minimum(weights * (wanted / weights.sum()), 1.0)


def legs(
    space: WorkingSet, prior: Prior, start: np.ndarray, rng: np.random.Generator, subset: int
) -> Iterator[np.ndarray]:
    """A Markov chain from ``start``, without end, as arrays of ``LEG`` models of groups.

    A step costs in proportion to the features, so each leg sees only the current model's and a random
    subset of the rest. Dividing a model's probability by its features' chances undoes that choice exactly.
    """
    chances = subset_chances(space.n_groups, subset)
    log_weights = space.log_copies - np.log(chances)
    model, walk, groups = start[start >= 0], None, np.arange(0)
    while True:
        if walk is None or space.n_groups > subset:
            drawn = rng.random(space.n_groups) < chances
            drawn[model] = True
            groups = np.flatnonzero(drawn)
            walk = _walk_among(space, prior, groups, log_weights)
        walk.model[: len(model)] = np.searchsorted(groups, model)
        draws = np.empty((LEG, prior.max_size), np.int32)
        size = advance(walk, prior, len(model), rng.random((LEG, UNIFORMS)), draws)
        model = groups[walk.model[:size]]
        yield in_order(np.where(draws >= 0, groups[draws], -1))


def _walk_among(space: WorkingSet, prior: Prior, groups: np.ndarray, log_weights: np.ndarray) -> Walk:
    walk, p = new_walk(padded(len(groups)), space.columns.shape[1], prior.max_size), len(groups)
    np.take(space.columns, groups, axis=0, out=walk.columns[:p], mode="clip")
    walk.xy[:p], walk.log_weights[:p], walk.log_weights[p:] = space.xy[groups], log_weights[groups], -np.inf
    return walk
