"""The score of a model: its marginal likelihood, averaged over λ, times its prior; as a logarithm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Lanes, exp, larger, load, log, splat, store, total, where
from ecap_dask.model.batch import LOG_DETERMINANT, USABLE, Batch, clear, triangle
from ecap_dask.model.likelihoods import batch_for, log_marginals
from ecap_dask.model.prior import RIDGE, Prior, log_model_prior
from ecap_dask.model.subsets import feature_key, model_sizes

_MOST_PAIRS = 2**15


@kernel
def mean_log_marginal(batch: Batch, size: int, prior: Prior) -> Lanes:
    """The score without log π(S), for the models whose features, Gram matrices and X'y are in ``batch``."""
    log_marginals(prior.likelihood, batch, size, prior.lams)
    tilt = load(batch.out, LOG_DETERMINANT * WIDTH) * (prior.models.paper / (2 * size))
    peak, mass = splat(-1e300), splat(0.0)
    for k in range(len(prior.lams)):
        term = load(batch.log_marginals, k * WIDTH) + prior.log_lam_weights[k] - prior.lams[k] * tilt
        store(batch.log_marginals, k * WIDTH, term)
        peak = larger(term, peak)
    if len(prior.lams) > 1:
        for k in range(len(prior.lams)):
            mass += exp(larger(load(batch.log_marginals, k * WIDTH) - peak, -600.0))
        peak += log(mass)
    return where(load(batch.out, USABLE * WIDTH) > 0.0, peak, -np.inf)


@kernel
def score_batch(batch: Batch, size: int, prior: Prior) -> Lanes:
    """The whole score, with D(S) taken from the same Gram matrices."""
    log_marginal, log_determinant = mean_log_marginal(batch, size, prior), splat(0.0)
    if prior.models.etas[0] != 0:
        for i in range(0, size * WIDTH, WIDTH):
            log_determinant += log((load(batch.eigenvalues, i) + RIDGE) * (1.0 / (1.0 + RIDGE)))
    return log_marginal + log_model_prior(prior.models, size, log_determinant)


class Marginals(NamedTuple):
    log_joint: np.ndarray  # (models, λ): log m(y | S, λ), λ's prior and the paper's factor; −∞ if singular
    g: np.ndarray  # (models, λ)
    log_determinant: np.ndarray  # (models,), of the correlation matrix


class _Pairs(NamedTuple):
    """The products of two columns under each whitening. Models share most pairs, so they are remembered."""

    columns: np.ndarray
    squares: np.ndarray  # (strata, samples): of each whitening's scales
    keys: np.ndarray  # of the pair in each slot, or −1
    products: np.ndarray  # (slots, strata)
    grams: np.ndarray  # (strata, triangle, lane): those of one batch


class Strata(NamedTuple):
    """Whitenings of the same columns. Their arrays go by stratum, and then by sample or by column."""

    squares: np.ndarray  # of the scales
    inverse_lengths: np.ndarray  # bring each scaled column back to its length
    xy: np.ndarray


def marginals(columns: np.ndarray, xy: np.ndarray, models: np.ndarray, prior: Prior) -> Marginals:
    """``columns`` has one standardised feature in each padded row, and ``models`` holds indices into it."""
    plain = Strata(np.ones((1, columns.shape[1])), np.ones((1, len(xy))), xy[None])
    return Marginals(*(part[:, 0] for part in marginals_by_stratum(columns, plain, models, prior)))


def marginals_by_stratum(columns: np.ndarray, strata: Strata, models: np.ndarray, prior: Prior) -> Marginals:
    """Each array gains a second axis, for the stratum."""
    models, sizes, width = np.ascontiguousarray(models, np.int32), model_sizes(models), models.shape[1]
    order = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) :]
    count, entries = len(strata.xy), width * (width + 1) // 2
    slots = min(1 << (len(models) * entries).bit_length(), _MOST_PAIRS)
    grams = np.empty((count, entries, WIDTH))
    pairs = _Pairs(columns, strata.squares, np.full(slots, -1), np.empty((slots, count)), grams)
    shape = len(models), count, len(prior.lams)
    found = Marginals(np.zeros(shape) + prior.log_lam_weights, np.zeros(shape), np.zeros(shape[:2]))
    _in_order(pairs, strata, models, sizes, order, prior, batch_for(prior, columns, width), found)
    return found


@kernel
def _slot_of(pairs: _Pairs, first: int, second: int) -> int:
    columns, squares, length = pairs.columns, pairs.squares, pairs.columns.shape[1]
    key, last = max(first, second) * len(columns) + min(first, second), len(squares) - 1
    slot = feature_key(key) & (len(pairs.keys) - 1)
    if pairs.keys[slot] == key:
        return slot
    pairs.keys[slot] = key
    for k in range(0, len(squares), 4):  # four at a time, to overlap their chains of additions
        k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
        a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for i in range(0, length, WIDTH):
            product = load(columns, first * length + i) * load(columns, second * length + i)
            a, b = a + product * load(squares, k * length + i), b + product * load(squares, k1 * length + i)
            c, d = c + product * load(squares, k2 * length + i), d + product * load(squares, k3 * length + i)
        own = pairs.products[slot]
        own[k], own[k1], own[k2], own[k3] = total(a), total(b), total(c), total(d)
    return slot


@kernel
def _in_order(
    pairs: _Pairs,
    strata: Strata,
    models: np.ndarray,
    sizes: np.ndarray,
    order: np.ndarray,
    prior: Prior,
    batch: Batch,
    found: Marginals,
) -> None:
    first, inverse = 0, strata.inverse_lengths
    while first < len(order):
        size, count = sizes[order[first]], 1
        while count < WIDTH and first + count < len(order) and sizes[order[first + count]] == size:
            count += 1
        for lane in range(count):
            model = order[first + lane]
            for i in range(size):
                for j in range(i):
                    one, other = np.int64(models[model, i]), np.int64(models[model, j])
                    slot = _slot_of(pairs, one, other)
                    for h in range(len(inverse)):
                        scale = inverse[h, one] * inverse[h, other]
                        pairs.grams[h, triangle(i, j), lane] = pairs.products[slot, h] * scale
        for h in range(len(inverse)):
            clear(batch, size)
            for lane in range(count):
                model = order[first + lane]
                for i in range(size):
                    batch.xy[i, lane], batch.features[i, lane] = (
                        strata.xy[h, models[model, i]],
                        models[model, i],
                    )
                    for j in range(triangle(i, 0), triangle(i, i)):
                        batch.gram[j, lane] = pairs.grams[h, j, lane]
            mean_log_marginal(batch, size, prior)
            for lane in range(count):
                model, usable = order[first + lane], batch.out[USABLE, lane] > 0
                found.log_determinant[model, h] = batch.out[LOG_DETERMINANT, lane]
                for k in range(len(prior.lams)):
                    found.log_joint[model, h, k] = batch.log_marginals[k, lane] if usable else -np.inf
                    found.g[model, h, k] = batch.g[k, lane]
        first += count
