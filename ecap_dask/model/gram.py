"""Which features would lower a model's RSS most, from cached Gram columns.

For every feature j ``Residuals`` holds x_j'r, with r the residual of one model, and the squared length of
what that model leaves of x_j. Adding j lowers the RSS by the first, squared, over the second. Taking a
feature in or out of the model updates both in O(ps), and X is read only for a feature's first use.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Arena, aligned, dot_rows, load, some, store
from ecap_dask.model.prior import CONDITION_LIMIT, extend_cholesky

_MAX_DRIFT = 1e5  # rounding error of the updates, in units of machine precision


class GramCache(NamedTuple):
    """The columns X'x_j that were used most recently."""

    columns32: np.ndarray  # X in float32, to compute them from; or empty
    columns: np.ndarray
    slot: np.ndarray  # of each feature, or −1
    owner: np.ndarray  # of each slot, or −1
    last_use: np.ndarray
    clock: np.ndarray  # uses so far


def float32_copy(columns: np.ndarray) -> np.ndarray:
    """Ranking needs little precision, and half the bytes keep a wide matrix in the processor's cache.

    Scores then take their few products from the float64 columns, which is cheap only with few samples.
    """
    pays = columns.shape[1] <= 256 and columns.nbytes > 2**21
    return (columns if pays else columns[:0]).astype(np.float32)


def new_gram_cache(columns32: np.ndarray, p: int, max_size: int, memory: int) -> GramCache:
    return cache_in(aligned(max(min(memory // (8 * p), p, 4096), max_size + WIDTH), p), columns32)


def cache_in(room: np.ndarray, columns32: np.ndarray) -> GramCache:
    """An empty cache. ``room`` has shape (slots, p)."""
    slots, p = room.shape
    slot, owner = np.full(p, -1, np.int32), np.full(slots, -1, np.int32)
    return GramCache(columns32, room, slot, owner, np.zeros(slots, np.int64), np.zeros(1, np.int64))


def every_gram_column(columns: np.ndarray, arena: Arena | None = None) -> GramCache:
    """Every column, from one matrix product. Nothing is ever evicted, so chains can share it."""
    shape = len(columns), len(columns)
    cache = cache_in(arena.take("gram", *shape) if arena else aligned(*shape), columns[:0].astype(np.float32))
    np.matmul(columns, columns.T, out=cache.columns)
    np.fill_diagonal(cache.columns, 1.0)
    cache.slot[:] = cache.owner[:] = np.arange(len(columns))
    return cache


@kernel
def gram_slot(cache: GramCache, columns: np.ndarray, feature: int) -> int:
    slot = cache.slot[feature]
    if slot < 0:
        slot = 0
        for other in range(len(cache.owner)):
            if cache.last_use[other] < cache.last_use[slot]:
                slot = other
        if cache.owner[slot] >= 0:
            cache.slot[cache.owner[slot]] = -1
        if len(cache.columns32):
            dot_rows(cache.columns32, cache.columns32[feature], cache.columns[slot])
        else:
            dot_rows(columns, columns[feature], cache.columns[slot])
        cache.columns[slot, feature] = 1.0  # also for a damped column
        cache.owner[slot], cache.slot[feature] = feature, slot
    cache.clock[0] += 1
    cache.last_use[slot] = cache.clock[0]
    return slot


class Residuals(NamedTuple):
    residual_products: np.ndarray
    residual_squares: np.ndarray
    features: np.ndarray  # of the model that they belong to
    size: np.ndarray
    drift: np.ndarray
    slots: np.ndarray
    factor: np.ndarray
    weights: np.ndarray
    best: np.ndarray  # what ``rank`` found
    gains: np.ndarray


def new_residuals(p: int, max_size: int, width: int) -> Residuals:
    products, squares = aligned(2, p)
    room = max_size + 1
    return Residuals(
        products,
        squares,
        np.zeros(room, np.int32),
        np.zeros(1, np.int64),
        np.full(1, np.inf),
        np.zeros(room, np.int64),
        np.zeros((room, room)),
        np.zeros(room),
        np.zeros(width, np.int32),
        np.zeros(width),
    )


@kernel
def _update(
    residuals: Residuals, cache: GramCache, columns: np.ndarray, xy: np.ndarray, last: int, sign: float
) -> None:
    """Project out (sign −1) or put back (+1) what ``features[last]`` adds to the features before it."""
    p, factor, weights = len(xy), residuals.factor, residuals.weights
    pivot = 1.0
    for i in range(last + 1):
        residuals.slots[i] = gram_slot(cache, columns, residuals.features[i])
        for j in range(i):
            factor[i, j] = cache.columns[residuals.slots[j], residuals.features[i]]
        pivot = extend_cholesky(factor, i)
    residuals.drift[0] += 1.0 / max(pivot, 1e-300)
    # The last row of the inverse factor combines the features into that direction, at unit length.
    along_y = 0.0
    for i in range(last, -1, -1):
        weight = 1.0 if i == last else 0.0
        for k in range(i + 1, last + 1):
            weight -= factor[k, i] * weights[k]
        weights[i] = weight / factor[i, i]
        along_y += weights[i] * xy[residuals.features[i]]
    for j in range(0, p, WIDTH):
        along = load(cache.columns, residuals.slots[last] * p + j) * weights[last]
        for i in range(last):
            along += load(cache.columns, residuals.slots[i] * p + j) * weights[i]
        store(residuals.residual_products, j, load(residuals.residual_products, j) + along * (sign * along_y))
        store(residuals.residual_squares, j, load(residuals.residual_squares, j) + along * along * sign)


@kernel
def contains(features: np.ndarray, size: int, feature: int) -> bool:
    found = False
    for i in range(size):
        found |= features[i] == feature
    return found


@kernel
def move_residuals(
    residuals: Residuals,
    cache: GramCache,
    columns: np.ndarray,
    xy: np.ndarray,
    n_features: int,
    model: np.ndarray,
) -> None:
    """Update ``residuals`` for ``model``, from their last model or, if that is no nearer, from nothing."""
    size, features, shared = residuals.size[0], residuals.features, 0
    for i in range(size):
        shared += contains(model, len(model), features[i])
    if residuals.drift[0] > _MAX_DRIFT or size >= 2 * shared:
        for j in range(0, len(xy), WIDTH):
            store(residuals.residual_products, j, load(xy, j))
            store(residuals.residual_squares, j, 1.0)
        for j in range(n_features, len(xy)):
            residuals.residual_squares[j] = 0.0
        size, residuals.drift[0] = 0, 0.0
    for i in range(size - 1, -1, -1):
        if not contains(model, len(model), features[i]):
            size -= 1
            features[i], features[size] = features[size], features[i]
            _update(residuals, cache, columns, xy, size, 1.0)
    for feature in model:
        if not contains(features, size, feature):
            features[size] = feature
            _update(residuals, cache, columns, xy, size, -1.0)
            size += 1
    residuals.size[0] = size


@kernel
def rank(residuals: Residuals, wanted: int, after_gain: float, after_feature: int) -> int:
    """Find the ``wanted`` best additions that rank after a given one. Returns how many there are."""
    products, squares, gains, best = (
        residuals.residual_products,
        residuals.residual_squares,
        residuals.gains,
        residuals.best,
    )
    count, threshold, least = 0, -1.0, 1.0 / CONDITION_LIMIT
    for start in range(0, len(products), WIDTH):
        product, square = load(products, start), load(squares, start)
        if not some((product * product > square * threshold) & (square > least)):
            continue
        for j in range(start, start + WIDTH):
            if squares[j] <= least or products[j] * products[j] <= threshold * squares[j]:
                continue
            gain = products[j] * products[j] / squares[j]
            if gain > after_gain or (gain == after_gain and j <= after_feature) or math.isnan(gain):
                continue
            if contains(residuals.features, residuals.size[0], j):
                continue
            count = min(count + 1, wanted)
            place = count - 1
            while place > 0 and gains[place - 1] < gain:
                gains[place], best[place] = gains[place - 1], best[place - 1]
                place -= 1
            gains[place], best[place] = gain, j
            if count == wanted:
                threshold = gains[count - 1]
    return count
