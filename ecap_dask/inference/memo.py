"""One chain's memory: every model that it scored, and the neighbours of every model that it stood on.

A model is kept as one change to a *state* (a model whose features are spelt out), and is looked up by
the XOR of a 64-bit key for each feature.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.model.subsets import feature_key
from ecap_dask.posterior.records import Limits, Record

MODELS, STATES, LINKS, BEST = range(4)  # places in Memo.counts
SIZE, FIRST_DELETION, FIRST_ADDITION, ADDITIONS = range(4)  # columns of Memo.states; −1 until known
NO_CHANGE = np.iinfo(np.int32).max


class Memo(NamedTuple):
    table: np.ndarray  # open addressing: a model's number plus one, or zero
    keys: np.ndarray
    scores: np.ndarray
    base: np.ndarray  # the state that each model was reached from
    change: np.ndarray  # the feature added to it, or ~feature if deleted
    state: np.ndarray  # each model's own state, or −1
    features: np.ndarray  # of each state
    states: np.ndarray
    links: np.ndarray  # the numbers of neighbouring models, state after state
    counts: np.ndarray


def new_memo(models: int, states: int, max_size: int) -> Memo:
    """A memo that holds the empty model, as model 0 and state 0."""
    base, change, state, links = np.empty((4, models), np.int32)
    memo = Memo(
        np.zeros(1 << (models * 3 // 2).bit_length(), np.int32),
        np.empty(models, np.int64),
        np.empty(models),
        base,
        change,
        state,
        np.empty((states, max_size + 1), np.int32),
        np.full((states, 4), -1, np.int64),
        links,
        np.array([1, 1, 0, 0]),
    )
    memo.table[0], memo.keys[0], memo.scores[0] = 1, 0, 0.0
    base[0], change[0], state[0], memo.states[0, SIZE] = 0, NO_CHANGE, 0, 0
    return memo


@kernel
def neighbour(memo: Memo, model: int, change: int) -> int:
    """Link to the model one change away from a state. One seen for the first time has the score NaN."""
    key = memo.keys[model] ^ feature_key(change if change >= 0 else ~change)
    mask = len(memo.table) - 1
    place = key & mask
    while memo.table[place] and memo.keys[memo.table[place] - 1] != key:
        place = (place + 1) & mask
    found = memo.table[place] - 1
    if found < 0:
        found = memo.counts[MODELS]
        memo.counts[MODELS] = memo.table[place] = found + 1
        memo.keys[found], memo.scores[found], memo.state[found] = key, np.nan, -1
        memo.base[found], memo.change[found] = memo.state[model], change
    memo.links[memo.counts[LINKS]] = found
    memo.counts[LINKS] += 1
    return found


@kernel
def spell(memo: Memo, model: int, out: np.ndarray) -> int:
    """Write a model's features into ``out``, and return their number."""
    base, change, size = memo.base[model], memo.change[model], 0
    for i in range(memo.states[base, SIZE]):
        if memo.features[base, i] != ~change:
            out[size] = memo.features[base, i]
            size += 1
    if 0 <= change < NO_CHANGE:
        out[size] = change
        size += 1
    return size


@kernel
def state_of(memo: Memo, model: int) -> int:
    if memo.state[model] < 0:
        state = memo.counts[STATES]
        memo.states[state, SIZE] = spell(memo, model, memo.features[state])
        memo.state[model], memo.counts[STATES] = state, state + 1
    return memo.state[model]


@kernel
def has_room(memo: Memo, states: int, links: int) -> bool:
    return memo.counts[STATES] + states <= len(memo.states) and memo.counts[LINKS] + links < len(memo.links)


def export_record(memo: Memo, first_column: np.ndarray, limits: Limits) -> Record:
    """The models that can matter, as columns of X."""
    count = memo.counts[MODELS]
    kept, costs = np.empty(count, np.int64), np.empty(count)
    count, width = _keep(memo.scores, memo.base, memo.states, memo.counts, limits.depth, kept, costs)
    order = costs[:count].argsort()[: limits.size]
    record = Record(
        np.empty((len(order), width), np.int32), np.empty(len(order)), np.zeros(len(order), np.uint8)
    )
    _spell_out(memo, first_column, kept, order, record.models, record.scores)
    return record


@kernel
def _keep(
    scores: np.ndarray,
    base: np.ndarray,
    states: np.ndarray,
    counts: np.ndarray,
    depth: float,
    kept: np.ndarray,
    costs: np.ndarray,
) -> tuple[int, int]:
    count, largest = 0, 0
    for model in range(counts[MODELS]):
        if scores[model] > scores[counts[BEST]] - depth:
            kept[count], costs[count] = model, -scores[model]
            count, largest = count + 1, max(largest, states[base[model], SIZE])
    return count, largest + 1


@kernel
def _spell_out(
    memo: Memo,
    first_column: np.ndarray,
    kept: np.ndarray,
    order: np.ndarray,
    models: np.ndarray,
    scores: np.ndarray,
) -> None:
    for row in range(len(order)):
        out, scores[row] = models[row], memo.scores[kept[order[row]]]
        size = spell(memo, kept[order[row]], out)
        out[size:] = -1
        for i in range(size):  # an insertion sort
            column, place = first_column[out[i]], i
            while place > 0 and out[place - 1] > column:
                out[place], place = out[place - 1], place - 1
            out[place] = column
