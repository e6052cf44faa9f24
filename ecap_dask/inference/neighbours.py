"""Scoring the additions to a model and its deletions, each once. A swap is an addition to a deletion."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.inference.memo import (
    ADDITIONS,
    BEST,
    FIRST_ADDITION,
    FIRST_DELETION,
    LINKS,
    MODELS,
    SIZE,
    Memo,
    neighbour,
    new_memo,
    state_of,
)
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, dot, store
from ecap_dask.model.batch import SCORE, Batch, clear, triangle
from ecap_dask.model.gram import (
    GramCache,
    Residuals,
    contains,
    gram_slot,
    move_residuals,
    new_residuals,
    rank,
)
from ecap_dask.model.likelihoods import adjust_products, batch_for
from ecap_dask.model.prior import Prior
from ecap_dask.model.score import score_batch
from ecap_dask.model.working_set import WorkingSet

PAGE = 40  # additions screened at a time, after a first batch


class Search(NamedTuple):
    """All that one chain reads and writes."""

    columns: np.ndarray
    xy: np.ndarray
    log_masses: np.ndarray
    prior: Prior
    cache: GramCache
    residuals: Residuals
    memo: Memo
    batch: Batch
    gram: np.ndarray  # of the state whose neighbours are being scored
    slots: np.ndarray


def new_search(space: WorkingSet, prior: Prior, cache: GramCache, models: int, states: int) -> Search:
    size = prior.max_size
    residuals = new_residuals(len(space.xy), size, PAGE)
    memo = new_memo(models, states, size)
    gram, slots = np.empty((size, size)), np.empty(size, np.int64)
    return Search(
        space.columns,
        space.xy,
        space.log_masses,
        prior,
        cache,
        residuals,
        memo,
        batch_for(prior, space.columns, size),
        gram,
        slots,
    )


@kernel
def _correlation(search: Search, features: np.ndarray, place: int, other: int) -> float:
    """Of one of a state's features with any other, at full precision."""
    if len(search.cache.columns32):
        return dot(search.columns, features[place], other)
    return search.cache.columns[search.slots[place], other]


@kernel
def score_new(search: Search, state: int, first: int) -> None:
    """Score the models from number ``first`` on: all additions to ``state``, or all deletions from it."""
    memo, batch, gram = search.memo, search.batch, search.gram
    stop, features, size = memo.counts[MODELS], memo.features[state], memo.states[state, SIZE]
    if first == stop:
        return
    log_masses = 0.0
    for i in range(size):
        if len(search.cache.columns32) == 0:
            search.slots[i] = gram_slot(search.cache, search.columns, features[i])
        log_masses += search.log_masses[features[i]]
        gram[i, i] = 1.0
        for j in range(i):
            gram[i, j] = gram[j, i] = _correlation(search, features, j, features[i])
    adding = memo.change[first] >= 0
    new_size = size + 1 if adding else size - 1
    for start in range(first, stop, WIDTH):
        count = min(WIDTH, stop - start)
        clear(batch, new_size)
        for i in range(min(size, new_size)):
            store(batch.xy, i * WIDTH, search.xy[features[i]])
            store(batch.features, i * WIDTH, features[i])
            for j in range(i):
                store(batch.gram, triangle(i, j) * WIDTH, gram[i, j])
        for lane in range(count, WIDTH):
            batch.features[0, lane] = -1.0
        for lane in range(count):
            # Every lane starts as the state's leading part, and differs from it in one row.
            change, place = memo.change[start + lane], size
            if adding:
                batch.xy[size, lane], batch.features[size, lane] = search.xy[change], change
                for j in range(size):
                    batch.gram[triangle(size, j), lane] = _correlation(search, features, j, change)
                continue
            for i in range(size):
                place = i if features[i] == ~change else place
            if place < new_size:  # the last feature takes the deleted one's place
                batch.xy[place, lane] = search.xy[features[new_size]]
                batch.features[place, lane] = features[new_size]
                for j in range(new_size):
                    if j != place:
                        batch.gram[triangle(max(j, place), min(j, place)), lane] = gram[new_size, j]
        store(batch.out, SCORE * WIDTH, score_batch(batch, new_size, search.prior))
        for lane in range(count):
            model, change = start + lane, memo.change[start + lane]
            changed = search.log_masses[change] if adding else -search.log_masses[~change]
            memo.scores[model] = batch.out[SCORE, lane] + log_masses + changed
            if memo.scores[model] > memo.scores[memo.counts[BEST]]:
                memo.counts[BEST] = model


@kernel
def deletions(search: Search, model: int) -> slice:
    """Where ``memo.links`` lists the models that lack one of this model's features."""
    memo = search.memo
    state = state_of(memo, model)
    size = memo.states[state, SIZE]
    if memo.states[state, FIRST_DELETION] < 0:
        memo.states[state, FIRST_DELETION], first = memo.counts[LINKS], memo.counts[MODELS]
        for i in range(size):
            neighbour(memo, model, ~np.int64(memo.features[state, i]))
        score_new(search, state, first)
    start = memo.states[state, FIRST_DELETION]
    return slice(start, start + size)


@kernel
def additions(search: Search, model: int, limit: int, depth: float) -> slice:
    """Where ``memo.links`` lists up to ``limit`` models with one more feature, the best fits first.

    Pages are scored for as long as they end with a model within ``depth`` of the best one seen.
    A limit that admits every feature skips the ranking.
    """
    memo, residuals, p = search.memo, search.residuals, len(search.log_masses)
    state = state_of(memo, model)
    size = memo.states[state, SIZE]
    if memo.states[state, FIRST_ADDITION] < 0:
        start = memo.states[state, FIRST_ADDITION] = memo.counts[LINKS]
        features = memo.features[state, :size]
        if size < len(search.prior.models.log_weights) - 1 and limit >= p and depth == np.inf:
            first = memo.counts[MODELS]
            for feature in range(p):
                if not contains(features, size, feature):
                    neighbour(memo, model, feature)
            score_new(search, state, first)
        elif size < len(search.prior.models.log_weights) - 1:
            move_residuals(residuals, search.cache, search.columns, search.xy, p, features)
            adjust_products(
                search.prior.likelihood, search.batch, residuals, search.cache.columns32, features
            )
            gain, last, taken = np.inf, -1, 0
            while taken < limit:
                wanted = min(WIDTH if taken == 0 and depth < np.inf else PAGE, limit - taken)
                count, first = rank(residuals, wanted, gain, last), memo.counts[MODELS]
                for i in range(count):
                    neighbour(memo, model, np.int64(residuals.best[i]))
                score_new(search, state, first)
                tail = -np.inf
                for i in range(memo.counts[LINKS] - min(count, WIDTH), memo.counts[LINKS]):
                    tail = max(tail, memo.scores[memo.links[i]])
                if count < wanted or tail < memo.scores[memo.counts[BEST]] - depth:
                    break
                gain, last, taken = residuals.gains[count - 1], residuals.best[count - 1], taken + count
        memo.states[state, ADDITIONS] = memo.counts[LINKS] - start
    start = memo.states[state, FIRST_ADDITION]
    return slice(start, start + memo.states[state, ADDITIONS])


@kernel
def reach(search: Search, features: np.ndarray) -> int:
    """The number of a given model, built up one feature at a time and passing over any that is redundant."""
    memo, model = search.memo, 0
    for feature in features:
        state, first = state_of(memo, model), memo.counts[MODELS]
        if feature < 0 or memo.states[state, SIZE] == len(search.prior.models.log_weights) - 1:
            break
        larger = neighbour(memo, model, np.int64(feature))
        score_new(search, state, first)
        if memo.scores[larger] > -np.inf:
            model = larger
    return model
