"""A Markov chain over models, for the part of the posterior that no record can list."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ecap_dask.inference.markov_step import UNIFORMS, Walk, advance, new_walk
from ecap_dask.model.gram import GramCache
from ecap_dask.model.joint import Joint
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import in_order, inclusion_probabilities

SEGMENT = 50  # steps among one subset of the features, at one value of h
_LEAST_DROP_RATE = 0.05
_FAVOUR = 300  # a feature of probability 1/300 is in every subset


class Leaders:
    """The leading models, of groups, with their exact relative probabilities."""

    def __init__(self, models: np.ndarray, probabilities: np.ndarray) -> None:
        self.models, self.probabilities = in_order(models), probabilities
        self._running = np.cumsum(probabilities)
        self._sums = self.models.clip(0).sum(axis=1)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        row = self.models[_pick(self._running, rng)]
        return row[row >= 0]

    def holds(self, model: np.ndarray) -> bool:
        """``model`` is ascending, without padding."""
        alike, features = self.models[self._sums == model.sum()].tolist(), model.tolist()
        return any(features == [feature for feature in row if feature >= 0] for row in alike)


def subset_size(n_samples: int) -> int:
    """Each segment copies its subset, so with many samples it is smaller."""
    return min(max(2**19 // n_samples, 256), 1024)


def subset_chances(probabilities: np.ndarray, wanted: int) -> np.ndarray:
    """Each group's chance to be in a subset. Groups are ordered by their correlation with the response."""
    if len(probabilities) <= wanted:
        return np.ones(len(probabilities))
    weights = 1 / np.sqrt(np.arange(1, len(probabilities) + 1))
    favoured = np.minimum(_FAVOUR * probabilities, 1.0)
    favoured *= min(wanted / 2 / max(favoured.sum(), 1.0), 1.0)
    return np.minimum(favoured + weights * ((wanted - favoured.sum()) / weights.sum()), 1.0)


def segments(
    joint: Joint,
    leaders: Leaders,
    start: np.ndarray | None,
    rng: np.random.Generator,
    subset: int,
    cache: GramCache | None = None,
) -> Iterator[np.ndarray]:
    """A chain without end, as arrays of models of groups, shape (SEGMENT, size cap). Each makes three moves.

    1. From one of the leaders it jumps to any of them, by their probabilities. That carries it between modes.
    2. It draws h given the model.
    3. It steps among the model's features and a random subset of the rest, since a step costs in proportion
       to the features. Dividing a model's probability by its features' chances undoes that choice exactly.

    ``start`` is ascending, without padding. ``cache`` is the working set's, which serves the segments that
    need neither whitening nor a subset.
    """
    space = joint.space
    probabilities = inclusion_probabilities(leaders.models, leaders.probabilities, space.n_groups)
    chances = subset_chances(probabilities, subset)
    # A step that drops a sure feature only puts it back.
    drop_rates = np.clip(10 * (1 - probabilities), _LEAST_DROP_RATE, 1.0).round(3)
    log_weights = space.log_copies - np.log(chances)
    walks: dict[int, Walk] = {}
    h_odds: dict[bytes, np.ndarray] = {}
    model, groups, stratum = start, np.arange(space.n_groups), 0
    while True:
        if model is None or leaders.holds(model):
            model = leaders.draw(rng)
        if len(joint.h_grid) > 1:
            if (key := model.tobytes()) not in h_odds:
                h_odds[key] = np.cumsum(_h_odds(joint, model))
            stratum = _pick(h_odds[key], rng)
        h, prior, _ = joint.strata[stratum]
        if space.n_groups > subset:
            drawn = rng.random(space.n_groups) < chances
            drawn[model] = True
            groups, walks = np.flatnonzero(drawn), {}
        if stratum not in walks and h == 0 and space.n_groups <= subset and len(space.columns32) == 0:
            walks[stratum] = new_walk(
                space.columns, space.xy, space.columns, log_weights, drop_rates, prior, cache
            )
        elif stratum not in walks:
            columns, _, xy = space.whiten(h, groups)
            plain = space.whiten(0.0, groups)[0] if h and prior.models.is_tilted else columns
            walks[stratum] = new_walk(columns, xy, plain, log_weights[groups], drop_rates[groups], prior)
        walks[stratum].model[: len(model)] = groups.searchsorted(model)
        draws = np.empty((SEGMENT, prior.max_size), np.int32)
        size = advance(walks[stratum], prior, len(model), rng.random((SEGMENT, UNIFORMS)), draws)
        if space.n_groups > subset:
            draws = np.append(groups, -1).astype(np.int32).take(draws)
        model = np.sort(draws[-1, :size])
        yield draws


def _h_odds(joint: Joint, model: np.ndarray) -> np.ndarray:
    log_odds = log_sum_exp(joint.terms(np.append(model, np.int32(-1))[None]).log_joint[0], 1)
    return np.exp(log_odds - log_odds.max())


def _pick(running: np.ndarray, rng: np.random.Generator) -> int:
    """``running`` is the cumulative sum of the weights."""
    return int(running.searchsorted(rng.random() * running[-1]))
