"""The distribution of one more feature, given the rest of a model: the *base*.

Every addition is weighed by how far it would improve the fit. A systematic sample of those weights gives
eight *options*, which are scored exactly. With the current feature among them, each option's exact score over
its weight is its conditional probability in a larger space whose margin is the posterior (Andrieu, Doucet and
Holenstein 2010). An addition that holds over an eighth of the weight is always an option.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.inference.markov.guide import first_reaching
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, coarse_exp, larger, load, log, splat, store, total, where
from ecap_dask.model.batch import SCORE, Batch, triangle
from ecap_dask.model.gaussian.score import RSS_FLOOR
from ecap_dask.model.gram import GramCache, Residuals, gram_slot, move_residuals, new_residuals
from ecap_dask.model.likelihoods import adjust_products, batch_for, deviance_drop, options_per_step
from ecap_dask.model.prior import RIDGE, Prior, extend_cholesky, extend_model, log_model_prior
from ecap_dask.model.score import mean_log_marginal
from ecap_dask.model.subsets import feature_key

_TRUST = 0.9  # in a drop of the RSS. The score shrinks it too, and the weights had better be too flat.
_SPANNED = 1e-4  # of a feature's square: when the base leaves less, its drop in RSS is mostly rounding
_KEPT = 16  # bases whose weights are remembered, because a chain keeps returning to a few


class Features(NamedTuple):
    """Those that a chain is among. The first five are padded to whole lanes."""

    columns: np.ndarray  # whitened
    xy: np.ndarray
    plain: np.ndarray  # the columns before whitening, for the prior on models
    log_weights: np.ndarray  # added to the score of any model that holds the feature; −∞ for padding
    gram: GramCache  # of ``columns``, at full precision
    groups: np.ndarray  # each one's number in the working set


class Bases(NamedTuple):
    """The remembered ones, each in the row that its hash picks."""

    keys: np.ndarray
    scores: np.ndarray  # (rows, λ); NaN until known
    proposals: np.ndarray  # (rows, features)
    running: np.ndarray  # each proposal's sum, up to the end of each eight features


class Work(NamedTuple):
    """Scratch for one set of features under one whitening."""

    bases: Bases
    residuals: Residuals
    batch: Batch
    factor: np.ndarray  # of the base, for D(S)
    slots: np.ndarray  # of the base's features, in the Gram cache
    n_options: int  # a divisor of eight; the other lanes repeat them
    options: np.ndarray
    log_odds: np.ndarray  # of the base with each option, against the base


def new_work(features: Features, prior: Prior, last: Work | None = None) -> Work:
    """It takes over the buffers of a ``last`` one that is no longer needed."""
    p, size = len(features.xy), prior.max_size
    scores, running = np.empty((_KEPT, len(prior.lams))), np.empty((_KEPT, p // WIDTH))
    return Work(
        Bases(np.zeros(_KEPT, np.int64), scores, np.empty((_KEPT, p)), running),
        new_residuals(p, size, 0),
        last.batch
        if last and last.batch.workspace is None
        else batch_for(prior, features.columns, size, features.groups),
        np.empty((size + 1, size + 1)),
        np.zeros(size + 1, np.int64),
        options_per_step(prior),
        np.zeros(WIDTH, np.int64),
        aligned(WIDTH),
    )


@kernel
def model_key(features: Features, model: np.ndarray) -> int:
    """The hash by which records know a model."""
    key = 0
    for feature in model:
        key ^= feature_key(features.groups[feature])
    return key


@kernel
def score_alone(features: Features, work: Work, prior: Prior, model: np.ndarray) -> float:
    """Without its features' weights. ``work.batch`` is left with the term of each λ."""
    if len(model) == 0:
        return 0.0
    _score(features, work, prior, model, _stand_on(features, work, prior, model), False)
    return work.batch.out[SCORE, 0]


@kernel
def weigh(
    features: Features, work: Work, prior: Prior, lam: int, base: np.ndarray, held: int, uniform: float
) -> bool:
    """Fill ``work.options`` and ``work.log_odds``, unless the base cannot grow.

    ``held`` is the feature that the current model has beyond the base, or −1. ``prior`` has only the current
    λ, and ``lam`` is its place on the grid.
    """
    if len(base) == len(prior.models.log_weights) - 1:
        return False
    bases, key = work.bases, model_key(features, base) ^ feature_key(-2)
    row = key & (_KEPT - 1)
    if bases.keys[row] != key:
        move_residuals(work.residuals, features.gram, features.columns, features.xy, len(features.xy), base)
    log_determinant = _stand_on(features, work, prior, base)
    if bases.keys[row] != key:
        bases.keys[row] = key
        for k in range(bases.scores.shape[1]):
            bases.scores[row, k] = np.nan if len(base) else 0.0
        _propose(features, work, prior, base, log_determinant, row)
    if math.isnan(bases.scores[row, lam]):
        _score(features, work, prior, base, log_determinant, False)
        bases.scores[row, lam] = work.batch.out[SCORE, 0]
    proposal, running = bases.proposals[row], bases.running[row]
    if running[-1] == 0:
        return False
    _sample(work, proposal, running, held, uniform)
    _score(features, work, prior, base, log_determinant, True)
    for lane in range(WIDTH):
        work.log_odds[lane] = WIDTH * proposal[work.options[lane]] / running[-1]
    logs = load(work.batch.out, SCORE * WIDTH) - bases.scores[row, lam] - log(load(work.log_odds, 0))
    store(work.log_odds, 0, logs)
    for lane in range(WIDTH):
        work.log_odds[lane] += features.log_weights[work.options[lane]]
    return True


@kernel
def _stand_on(features: Features, work: Work, prior: Prior, base: np.ndarray) -> float:
    """Look up the base's Gram columns, and return its D where the prior depends on that."""
    log_determinant = 0.0
    for i in range(len(base)):
        work.slots[i] = gram_slot(features.gram, features.columns, base[i])
        if prior.models.etas[0] != 0:
            log_determinant += math.log(extend_model(work.factor, features.plain, base, i, base[i], RIDGE))
    return log_determinant


@kernel
def _score(
    features: Features, work: Work, prior: Prior, base: np.ndarray, log_determinant: float, adding: bool
) -> None:
    """The base in every lane, or the base with each of the options."""
    batch, grams, options, size = work.batch, features.gram.columns, work.options, len(base)
    for i in range(size):
        store(batch.xy, i * WIDTH, features.xy[base[i]])
        store(batch.features, i * WIDTH, base[i])
        store(batch.gram, triangle(i, i) * WIDTH, 1.0)
        for j in range(i):
            store(batch.gram, triangle(i, j) * WIDTH, grams[work.slots[j], base[i]])
    if adding:
        store(batch.gram, triangle(size, size) * WIDTH, 1.0)
        for lane in range(WIDTH):
            batch.xy[size, lane], batch.features[size, lane] = features.xy[options[lane]], options[lane]
            for j in range(size):
                batch.gram[triangle(size, j), lane] = grams[work.slots[j], options[lane]]
    log_marginal = mean_log_marginal(batch, size + adding, prior)
    store(batch.work, 0, 1.0)
    for lane in range(WIDTH if adding and prior.models.etas[0] != 0 else 0):
        batch.work[0, lane] = extend_model(work.factor, features.plain, base, size, options[lane], RIDGE)
    log_prior = log_model_prior(prior.models, size + adding, log_determinant + log(load(batch.work, 0)))
    store(batch.out, SCORE * WIDTH, log_marginal + log_prior)


@kernel
def _residual_sum(features: Features, work: Work, base: np.ndarray) -> float:
    factor, along, rss = work.residuals.factor, work.residuals.weights, 1.0
    for i in range(len(base)):
        for j in range(i):
            factor[i, j] = features.gram.columns[work.slots[j], base[i]]
        extend_cholesky(factor, i)
        along[i] = features.xy[base[i]]
        for j in range(i):
            along[i] -= factor[i, j] * along[j]
        along[i] /= factor[i, i]
        rss -= along[i] * along[i]
    return max(rss, RSS_FLOOR)


@kernel
def _propose(
    features: Features, work: Work, prior: Prior, base: np.ndarray, log_determinant: float, row: int
) -> None:
    """Weigh every addition to the base, in this row of ``work.bases``."""
    residuals, proposal, p, size = work.residuals, work.bases.proposals[row], len(features.xy), len(base)
    rss, peaks = _residual_sum(features, work, base), splat(-1e300)
    adjust_products(prior.likelihood, work.batch, residuals, features.gram.columns32, base)
    # The prior's slope in D. An addition changes D by about log(0.17 + 0.83 × its square that is left).
    apart = log_model_prior(prior.models, size + 1, splat(log_determinant))
    slope = total(apart - log_model_prior(prior.models, size + 1, splat(log_determinant - 1.0))) / WIDTH
    for j in range(0, p, WIDTH):
        product, square = load(residuals.residual_products, j), load(residuals.residual_squares, j)
        gain = where(square > _SPANNED, product * product / square, 0.0)
        fit = deviance_drop(prior.likelihood, gain, rss, _TRUST)
        weight = 0.5 * prior.likelihood.alpha * fit + load(features.log_weights, j)
        if slope != 0 and size > 0:
            weight += slope * log(0.17 + 0.83 * larger(square, 0.0))
        store(proposal, j, weight)
        peaks = larger(weight, peaks)
    for feature in base:
        proposal[feature] = -np.inf
    store(work.log_odds, 0, peaks)
    peak, mass = -1e300, 0.0
    for lane in range(WIDTH):
        peak = max(peak, work.log_odds[lane])
    for j in range(0, p, WIDTH):
        weight = load(proposal, j)
        weight = where(weight > -np.inf, coarse_exp(larger(weight - peak, -600.0)), 0.0)
        store(proposal, j, weight)
        mass += total(weight)
        work.bases.running[row, j // WIDTH] = mass


@kernel
def _sample(work: Work, proposal: np.ndarray, running: np.ndarray, held: int, uniform: float) -> None:
    """At even steps around the cumulative weights, from a random place within the held feature's, or any."""
    mass, start = running[-1], uniform * running[-1]
    if held >= 0:
        start = uniform * proposal[held] + (running[held // WIDTH - 1] if held >= WIDTH else 0.0)
        for feature in range(held - held % WIDTH, held):
            start += proposal[feature]
    for lane in range(WIDTH):
        if lane >= work.n_options:
            work.options[lane] = work.options[lane - work.n_options]
        elif lane == 0 and held >= 0:
            work.options[lane] = held
        else:
            mark = start + mass * lane / work.n_options
            work.options[lane] = _pick(proposal, running, max(mark - mass * (mark > mass), 1e-300))


@kernel
def _pick(proposal: np.ndarray, running: np.ndarray, mark: float) -> int:
    """The feature at which the proposal's running sum reaches ``mark``, which is above zero."""
    block = first_reaching(running, min(mark, running[-1]))
    reached, chosen = running[block - 1] if block else 0.0, -1
    for feature in range(block * WIDTH, (block + 1) * WIDTH):
        if reached < mark and proposal[feature] > 0:
            reached, chosen = reached + proposal[feature], feature
    return chosen
