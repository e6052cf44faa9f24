"""A Markov chain over models, for the part of the posterior that no record can list."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecap_dask.inference.cores import Cores
from ecap_dask.inference.markov_step import UNIFORMS, advance, new_walk
from ecap_dask.kernels.lanes import Arena
from ecap_dask.model.gram import GramCache, every_gram_column
from ecap_dask.model.joint import Joint
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import first_occurrences, in_order, inclusion_probabilities, trim

SEGMENT = 75  # steps among one subset of the features, at one value of h
_LONG = 768  # samples, from which a subset's whole Gram matrix is quicker than the columns that get used
_LEAST_DROP_RATE = 0.05
_FAVOUR = 300  # a feature of probability 1/300 is in every subset


class Guide(NamedTuple):
    """What the record tells the chains. It changes how fast they mix, and not what they sample."""

    leaders: np.ndarray  # the record's models, of groups
    running: np.ndarray  # their exact probabilities, accumulated
    keys: np.ndarray  # their hashes, ascending
    chances: np.ndarray  # of each group, to be in a subset
    drop_rates: np.ndarray
    cores: Cores

    @classmethod
    def of(cls, models: np.ndarray, probabilities: np.ndarray, n_groups: int, subset: int) -> Guide:
        models, pips = in_order(models), inclusion_probabilities(models, probabilities, n_groups)
        chances, cores = subset_chances(pips, subset), Cores.of(models, probabilities, pips)
        chances[cores.features] = 1.0
        # A step that drops a sure feature only puts it back.
        drop_rates = np.clip(10 * (1 - pips), _LEAST_DROP_RATE, 1.0).round(3)
        keys = np.sort(first_occurrences(models)[1])
        return cls(models, np.cumsum(probabilities), keys, chances, drop_rates, cores)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {str(i): array for i, array in enumerate((*self[:-1], *self.cores))}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Guide:
        leaders, running, keys, chances, drop_rates, *cores = (arrays[str(i)] for i in range(len(arrays)))
        return cls(leaders, running, keys, chances, drop_rates, Cores(*cores))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        row = self.leaders[_pick(self.running, rng)]
        return row[row >= 0]

    def holds(self, model: np.ndarray) -> bool:
        key = first_occurrences(model[None])[1][0]
        return bool(self.keys[self.keys.searchsorted(key) % len(self.keys)] == key)


def subset_size(n_samples: int) -> int:
    """Each segment copies its subset, so with many samples it is smaller."""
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


def segments(
    joint: Joint,
    guide: Guide,
    start: np.ndarray | None,
    rng: np.random.Generator,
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
    space, (chances, drop_rates, cores) = joint.space, guide[-3:]
    whole = last = None
    h_odds: dict[bytes, np.ndarray] = {}
    model, stratum, arena, plain_arena = start, 0, Arena(), Arena()
    while True:
        if model is None or guide.holds(model):
            model = guide.draw(rng)
        if len(joint.h_grid) > 1:
            if (key := model.tobytes()) not in h_odds:
                h_odds[key] = np.cumsum(_h_odds(joint, model))
            stratum = _pick(h_odds[key], rng)
        h, prior, _ = joint.strata[stratum]
        if cache and h == 0:
            own = space.columns, space.xy, space.columns, space.log_masses, drop_rates, cores
            walk = whole = whole or new_walk(*own, prior, cache, Arena())
            groups = None
        else:
            drawn = rng.random(space.n_groups, np.float32) < chances
            drawn[model] = True
            groups = np.flatnonzero(drawn)
            columns, _, xy = space.whiten(h, groups, arena)
            plain = space.whiten(0.0, groups, plain_arena)[0] if h and prior.models.is_tilted else columns
            weights = space.log_masses[groups] - np.log(chances[groups]), drop_rates[groups]
            among = cores._replace(features=groups.searchsorted(cores.features))
            grams = every_gram_column(columns, arena) if columns.shape[1] >= _LONG else None
            walk = last = new_walk(columns, xy, plain, *weights, among, prior, grams, arena, last)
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
