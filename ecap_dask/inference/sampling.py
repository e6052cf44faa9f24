"""A Markov chain over models, for the part of the posterior that no record can list."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ecap_dask.inference.markov_step import UNIFORMS, advance, new_walk
from ecap_dask.kernels.lanes import Arena
from ecap_dask.model.gram import GramCache
from ecap_dask.model.joint import Joint
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import first_occurrences, in_order, inclusion_probabilities, trim

SEGMENT = 50  # steps among one subset of the features, at one value of h
_LEAST_DROP_RATE = 0.05
_FAVOUR = 300  # a feature of probability 1/300 is in every subset


class Leaders:
    """The leading models, of groups, with their exact relative probabilities."""

    def __init__(self, models: np.ndarray, probabilities: np.ndarray) -> None:
        self.models, self.probabilities = in_order(models), probabilities
        self._running = np.cumsum(probabilities)
        self._keys = set(first_occurrences(self.models)[1].tolist())

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        row = self.models[_pick(self._running, rng)]
        return row[row >= 0]

    def holds(self, model: np.ndarray) -> bool:
        return int(first_occurrences(model[None])[1][0]) in self._keys


def subset_size(n_samples: int) -> int:
    """Each segment copies its subset, so with many samples it is smaller."""
    return min(max(2**17 // n_samples, 256), 1024)


def subset_chances(probabilities: np.ndarray, wanted: int) -> np.ndarray:
    """Each group's chance to be in a subset. Groups are ordered by their correlation with the response."""
    if len(probabilities) <= wanted:
        return np.ones(len(probabilities))
    weights = 1 / np.sqrt(np.arange(1, len(probabilities) + 1))
    favour = float(_FAVOUR)
    while (favoured := np.minimum(favour * probabilities, 1.0)).sum() > 0.6 * wanted:
        favour *= 0.7
    return np.minimum(favoured + weights * ((wanted - favoured.sum()) / weights.sum()), 1.0)


def segments(
    joint: Joint,
    leaders: Leaders,
    start: np.ndarray | None,
    rng: np.random.Generator,
    subset: int,
    cache: GramCache | None = None,
) -> Iterator[np.ndarray]:
    """A chain without end, as arrays of models of groups, SEGMENT in each. Each makes three moves.

    1. From one of the leaders it jumps to any of them, by their probabilities. That carries it between modes.
    2. It draws h given the model.
    3. It steps among the model's features and a random subset of the rest, since a step costs in proportion
       to the features. Dividing a model's probability by its features' chances undoes that choice exactly.

    ``start`` is ascending, without padding. With the working set's full ``cache``, the segments
    without a background need no subset.
    """
    space = joint.space
    probabilities = inclusion_probabilities(leaders.models, leaders.probabilities, space.n_groups)
    chances = subset_chances(probabilities, subset)
    # A step that drops a sure feature only puts it back.
    drop_rates = np.clip(10 * (1 - probabilities), _LEAST_DROP_RATE, 1.0).round(3)
    log_weights, whole, last = space.log_masses - np.log(chances), None, None
    if cache:
        columns, prior = space.columns, joint.strata[0].prior
        whole = new_walk(columns, space.xy, columns, space.log_masses, drop_rates, prior, cache, Arena())
    h_odds: dict[bytes, np.ndarray] = {}
    model, stratum, arena, plain_arena = start, 0, Arena(), Arena()
    while True:
        if model is None or leaders.holds(model):
            model = leaders.draw(rng)
        if len(joint.h_grid) > 1:
            if (key := model.tobytes()) not in h_odds:
                h_odds[key] = np.cumsum(_h_odds(joint, model))
            stratum = _pick(h_odds[key], rng)
        h, prior, _ = joint.strata[stratum]
        if whole and h == 0:
            walk, groups = whole, None
        else:
            drawn = rng.random(space.n_groups, np.float32) < chances
            drawn[model] = True
            groups = np.flatnonzero(drawn)
            columns, _, xy = space.whiten(h, groups, arena)
            plain = space.whiten(0.0, groups, plain_arena)[0] if h and prior.models.is_tilted else columns
            weights = log_weights[groups], drop_rates[groups]
            walk = last = new_walk(columns, xy, plain, *weights, prior, None, arena, last)
        walk.model[: len(model)] = model if groups is None else groups.searchsorted(model)
        draws = np.empty((SEGMENT, prior.max_size), np.int32)
        size = advance(walk, prior, len(model), rng.random((SEGMENT, UNIFORMS)), draws)
        draws = trim(draws)
        if groups is not None:
            draws = np.append(groups, -1).astype(np.int32).take(draws)
        model = np.sort(draws[-1, :size])
        yield draws


def _h_odds(joint: Joint, model: np.ndarray) -> np.ndarray:
    log_odds = log_sum_exp(joint.terms(np.append(model, np.int32(-1))[None]).log_joint[0], 1)
    return np.exp(log_odds - log_odds.max())


def _pick(running: np.ndarray, rng: np.random.Generator) -> int:
    """``running`` is the cumulative sum of the weights."""
    return int(running.searchsorted(rng.random() * running[-1]))
