"""Annealed shotgun search: S5 (Shin, Bhattacharya and Johnson 2018) and SSS (Hans, Dobra and West 2007)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecap_dask.inference.memo import BEST, MODELS, SIZE, export_record, has_room, state_of
from ecap_dask.inference.neighbours import Search, additions, deletions, new_search, reach
from ecap_dask.inference.starts import NO_START, Start
from ecap_dask.kernels.jit import kernel
from ecap_dask.model.gram import contains
from ecap_dask.model.prior import Prior
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.records import WIDEST, Limits, Record

_SSS_MODELS = 4_000_000  # an SSS chain ends early when its memo, about 150 MB at this size, is full
_SPARE = 10  # room in the memo for climbs and repeats, in expansions of a model at the size cap
_REPEATS, _LARGE = 4, 12  # a chain anneals again for each twelve features of its best model
_WANDERING = 1.5  # inverse temperature
_LEADER_DEPTH, _ADDITION_DEPTH = 7.0, 9.0  # log units under the best model


@dataclass(frozen=True)
class Schedule:
    """Inverse temperatures rise as the square of an even sequence, from ``hottest`` to 1."""

    steps: int
    screened: int
    hottest: float
    swaps: bool = False  # SSS: all additions and all swaps, with no screen
    wandering: int = 14  # swaps at the start's size

    @cached_property
    def inverse_temperatures(self) -> np.ndarray:
        levels = np.linspace(math.sqrt(self.hottest), 1.0, 20) ** 2
        return levels[np.arange(self.steps) * len(levels) // self.steps]


class _Annealing(NamedTuple):
    start: Start
    inverse_temperatures: np.ndarray
    uniforms: np.ndarray  # (repeats, steps, 4)
    swaps: bool


def run_chain(
    space: WorkingSet,
    prior: Prior,
    schedule: Schedule,
    start: Start,
    rng: np.random.Generator,
    cache_bytes: int,
    limits: Limits = WIDEST,
) -> tuple[Record, int]:
    """One chain's record, and the number of models that it scored."""
    size = prior.max_size + 1
    limit = space.n_groups if schedule.swaps else schedule.screened
    states = len(start.uniforms) + schedule.steps * (size if schedule.swaps else 1) + _SPARE * size
    models = min(states * (limit + size), max(_SSS_MODELS, 4 * size * (limit + size)))
    with space.gram_cache(prior.max_size, cache_bytes) as cache:
        search = new_search(space, prior, cache, models, states)
        uniforms = rng.random((_REPEATS, schedule.steps, 4))
        annealing = _Annealing(start, schedule.inverse_temperatures, uniforms, schedule.swaps)
        _explore(search, annealing, limit, np.zeros((0, 1), np.int32), np.zeros(0, np.int64))
    return export_record(search.memo, space.first_column, limits), int(search.memo.counts[MODELS])


def expand_leaders(search: Search, leaders: np.ndarray, limit: int, count: int) -> None:
    """Expand the ``count`` best models in turn, of these and of those that turn up on the way."""
    nothing = _Annealing(NO_START, np.zeros(0), np.zeros((0, 0, 4)), False)
    _explore(search, nothing, limit, leaders, np.zeros(count, np.int64))


@kernel
def _explore(
    search: Search, annealing: _Annealing, limit: int, leaders: np.ndarray, expanded: np.ndarray
) -> None:
    """One entry for both kinds of search, since each kernel that Python calls compiles the whole score.

    A whole search is one call, because threads queue for the GIL between calls.
    """
    _run(search, annealing, limit)
    memo = search.memo
    for row in range(len(leaders)):
        reach(search, leaders[row])
    for turn in range(len(expanded)):
        model, peak = -1, -np.inf
        for other in range(memo.counts[MODELS]):
            if memo.scores[other] > peak and not contains(expanded, turn, other):
                model, peak = other, memo.scores[other]
        if peak < memo.scores[memo.counts[BEST]] - _LEADER_DEPTH:
            return
        if not _expand(search, model, limit, _ADDITION_DEPTH):
            return
        expanded[turn] = model


@kernel
def _run(search: Search, annealing: _Annealing, limit: int) -> None:
    memo, (start, inverse_temperatures, uniforms, swaps) = search.memo, annealing
    model = _wander(search, reach(search, start.features), start.size, start.uniforms, limit)
    for repeat in range(len(uniforms)):
        _anneal(search, model, inverse_temperatures, uniforms[repeat], limit, swaps)
        _climb(search, limit)
        model = memo.counts[BEST]
        if memo.states[memo.base[model], SIZE] < _LARGE * (repeat + 1):
            return


@kernel
def _draw(
    scores: np.ndarray, models: np.ndarray, power: float, uniform: float, skip: int
) -> tuple[int, float]:
    """One of ``models``, with weight exp(power · score), and the log of the summed weights."""
    peak = -np.inf
    for model in models:
        if model != skip:
            peak = max(peak, scores[model])
    if peak == -np.inf:
        return -1, -np.inf
    weight = 0.0
    for model in models:
        if model != skip:
            weight += math.exp(power * (scores[model] - peak))
    left, chosen = uniform * weight, -1
    for model in models:
        if model != skip and scores[model] > -np.inf and left >= 0:
            left, chosen = left - math.exp(power * (scores[model] - peak)), model
    return chosen, power * peak + math.log(weight)


@kernel
def _prefers(log_weight: float, other_log_weight: float, uniform: float) -> bool:
    """Choose between two options in proportion to their weights."""
    return (
        log_weight > -np.inf and uniform * (1.0 + math.exp(min(other_log_weight - log_weight, 700.0))) < 1.0
    )


@kernel
def _wander(search: Search, model: int, size: int, uniforms: np.ndarray, limit: int) -> int:
    """Grow to ``size``, then add and delete in turn, never undoing the last move.

    The prior pulls a chain back to the empty model long before it meets features that only matter
    together. At a fixed size it cannot.
    """
    memo, previous = search.memo, -1
    for uniform in uniforms:
        if not has_room(memo, 1, limit + size):
            break
        if memo.states[state_of(memo, model), SIZE] <= size:
            options = additions(search, model, limit, np.inf)
        else:
            options = deletions(search, model)
        chosen, _ = _draw(memo.scores, memo.links[options], _WANDERING, uniform, previous)
        if chosen < 0:
            break
        previous, model = model, chosen
    return model


@kernel
def _anneal(
    search: Search,
    model: int,
    inverse_temperatures: np.ndarray,
    uniforms: np.ndarray,
    limit: int,
    swaps: bool,
) -> None:
    scores, links, size = search.memo.scores, search.memo.links, len(search.prior.models.log_weights)
    for step in range(len(inverse_temperatures)):
        power, uniform = inverse_temperatures[step], uniforms[step]
        smaller_models = links[deletions(search, model)]
        needed = len(smaller_models) + 2
        if not has_room(search.memo, needed, needed * (limit + size)):
            return
        larger, up = _draw(scores, links[additions(search, model, limit, np.inf)], power, uniform[0], model)
        smaller, down = _draw(scores, smaller_models, power, uniform[1], model)
        if swaps:  # each kind of move counts with its summed weight
            target = larger if _prefers(up, down, uniform[2]) else smaller
            weight = np.logaddexp(up, down)
            left = uniform[3]
            for base in smaller_models:
                others = links[additions(search, np.int64(base), limit, np.inf)]
                swapped, across = _draw(scores, others, power, uniform[0], model)
                if swapped < 0:
                    continue
                weight = np.logaddexp(weight, across)
                chance = math.exp(across - weight)
                # Rescaled, one uniform serves the whole sequence of choices.
                target, left = (
                    (swapped, left / chance) if left < chance else (target, (left - chance) / (1 - chance))
                )
        else:
            up = power * scores[larger] if larger >= 0 else -np.inf
            down = power * scores[smaller] if smaller >= 0 else -np.inf
            target = larger if _prefers(up, down, uniform[2]) else smaller
        if target < 0:
            return
        model = target


@kernel
def _expand(search: Search, model: int, limit: int, depth: float) -> bool:
    """Score a model's deletions, screened additions and screened swaps, if the memo has room."""
    memo = search.memo
    size = memo.states[memo.base[model], SIZE] + 2  # at least the model's, and one for itself
    if not has_room(memo, size, size * (limit + 1)):
        return False
    additions(search, model, limit, depth)
    for base in memo.links[deletions(search, model)]:
        additions(search, np.int64(base), limit, depth)
    return True


@kernel
def _climb(search: Search, limit: int) -> None:
    """S5 never drops a strong feature, so it cannot see that a proxy would do better. Swaps can."""
    while True:
        best = search.memo.counts[BEST]
        if not _expand(search, best, limit, np.inf) or search.memo.counts[BEST] == best:
            return
