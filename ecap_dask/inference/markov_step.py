"""One step of a Markov chain over models that leaves the posterior exactly as it is.

A step picks a *base*: the current model, or that model less a random feature. It then draws the next model
from the base and up to eight additions to it. The additions are proposed by how far they improve the fit, and
resampled by their exact score over that proposal (Andrieu, Doucet and Holenstein 2010). So one step can
add, delete or swap. Before it, a Metropolis move offers the model another core (``cores.py``).

λ is part of the chain's state, and is drawn again every few steps. Averaging over it would cost each score
several times as much.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.inference.cores import Cores, first_reaching
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import (
    WIDTH,
    Arena,
    coarse_exp,
    larger,
    load,
    log,
    splat,
    store,
    total,
    where,
)
from ecap_dask.model.batch import SCORE, Batch, triangle
from ecap_dask.model.gaussian.score import RSS_FLOOR
from ecap_dask.model.gram import (
    GramCache,
    Residuals,
    cache_in,
    gram_slot,
    move_residuals,
    new_residuals,
)
from ecap_dask.model.likelihoods import adjust_products, batch_for, deviance_drop, options_per_step
from ecap_dask.model.prior import RIDGE, Prior, extend_cholesky, extend_model, log_model_prior
from ecap_dask.model.score import mean_log_marginal
from ecap_dask.model.subsets import feature_key

UNIFORMS = WIDTH + 5  # that a step uses
_STEPS_AT_A_LAMBDA, _STEPS_AT_A_CORE = 8, 2
_TRUST = 0.9  # in a drop of the RSS. The score shrinks it too, and a proposal had better be too flat.
_SPANNED = 1e-4  # of a feature's square: when the base leaves less, its drop in RSS is mostly rounding
_KEPT = 16  # bases whose proposals are kept, because a chain keeps returning to a few


class Walk(NamedTuple):
    """All that a chain reads and writes."""

    columns: np.ndarray  # whitened
    xy: np.ndarray
    plain: np.ndarray  # the columns before whitening, for the prior on models
    factor: np.ndarray  # of the base, for D(S)
    log_weights: np.ndarray  # added to the score of any model that holds the feature; −∞ for padding
    drop_rates: np.ndarray  # the odds of leaving each feature out of the base, against keeping all
    cores: Cores  # with its features as rows of ``columns``
    notable: np.ndarray  # each feature's place among those, or −1
    cache: GramCache
    residuals: Residuals
    batch: Batch
    model: np.ndarray
    former: np.ndarray  # the model, while another core is tried
    slots: np.ndarray  # of the base's features, in the cache
    keys: np.ndarray  # a hash of each base that is kept
    scores: np.ndarray  # (kept, λ); NaN until known
    proposals: np.ndarray  # (kept, features)
    running: np.ndarray  # each proposal's sum, up to the end of each eight features
    options: np.ndarray
    n_options: int  # a divisor of eight; the other lanes repeat them
    at_lambda: Prior  # with the current λ alone


def new_walk(
    columns: np.ndarray,
    xy: np.ndarray,
    plain: np.ndarray,
    log_weights: np.ndarray,
    drop_rates: np.ndarray,
    cores: Cores,
    prior: Prior,
    cache: GramCache | None,
    arena: Arena,
    last: Walk | None = None,
) -> Walk:
    """The first three are padded to whole lanes. A ``cache`` must be of these columns, at full precision.

    The walk takes over the buffers of ``arena``, and of a ``last`` one that is no longer needed.
    """
    (p, length), size = columns.shape, prior.max_size
    weights = np.full(p, -np.inf)
    weights[: len(log_weights)] = log_weights
    slots, notable = max(min(2 * size + len(cores.features), p), size + WIDTH), np.full(p, -1, np.int32)
    notable[cores.features] = np.arange(len(cores.features))
    return Walk(
        columns,
        xy,
        plain,
        last.factor if last else np.zeros((size + 1, size + 1)),
        weights,
        drop_rates,
        cores,
        notable,
        cache or cache_in(arena.take("gram", slots, p), np.zeros((0, length), np.float32)),
        new_residuals(p, size, 0),
        last.batch if last and last.batch.workspace is None else batch_for(prior, columns, size),
        np.zeros(size + 1, np.int32),
        np.zeros(size + 1, np.int32),
        np.zeros(size + 1, np.int64),
        np.zeros(_KEPT, np.int64),
        np.zeros((_KEPT, len(prior.lams))),
        arena.take("proposals", _KEPT, p),
        arena.take("running", _KEPT, p // WIDTH),
        np.zeros(WIDTH, np.int64),
        options_per_step(prior),
        last.at_lambda._replace(likelihood=prior.likelihood) if last else prior.at(0.0),
    )


@kernel
def _log_determinant(walk: Walk, prior: Prior, size: int) -> float:
    """D of the base, where the prior depends on it."""
    log_determinant = 0.0
    for i in range(size if prior.models.etas[0] != 0 else 0):
        log_determinant += math.log(
            extend_model(walk.factor, walk.plain, walk.model, i, walk.model[i], RIDGE)
        )
    return log_determinant


@kernel
def _score(walk: Walk, prior: Prior, size: int, log_determinant: float, adding: bool) -> None:
    """Score the base in every lane, or the base with each of the options."""
    batch, grams = walk.batch, walk.cache.columns
    for i in range(size):
        store(batch.xy, i * WIDTH, walk.xy[walk.model[i]])
        store(batch.features, i * WIDTH, walk.model[i])
        store(batch.gram, triangle(i, i) * WIDTH, 1.0)
        for j in range(i):
            store(batch.gram, triangle(i, j) * WIDTH, grams[walk.slots[j], walk.model[i]])
    if adding:
        store(batch.gram, triangle(size, size) * WIDTH, 1.0)
        for lane in range(WIDTH):
            batch.xy[size, lane], batch.features[size, lane] = walk.xy[walk.options[lane]], walk.options[lane]
            for j in range(size):
                batch.gram[triangle(size, j), lane] = grams[walk.slots[j], walk.options[lane]]
    log_marginal = mean_log_marginal(batch, size + adding, prior)
    store(batch.work, 0, 1.0)
    for lane in range(WIDTH if adding and prior.models.etas[0] != 0 else 0):
        batch.work[0, lane] = extend_model(
            walk.factor, walk.plain, walk.model, size, walk.options[lane], RIDGE
        )
    log_prior = log_model_prior(prior.models, size + adding, log_determinant + log(load(batch.work, 0)))
    store(batch.out, SCORE * WIDTH, log_marginal + log_prior)


@kernel
def _residual_sum(walk: Walk, size: int) -> float:
    """The base's RSS, from its Cholesky factor."""
    factor, along, rss = walk.residuals.factor, walk.residuals.weights, 1.0
    for i in range(size):
        for j in range(i):
            factor[i, j] = walk.cache.columns[walk.slots[j], walk.model[i]]
        extend_cholesky(factor, i)
        along[i] = walk.xy[walk.model[i]]
        for j in range(i):
            along[i] -= factor[i, j] * along[j]
        along[i] /= factor[i, i]
        rss -= along[i] * along[i]
    return max(rss, RSS_FLOOR)


@kernel
def _propose(walk: Walk, prior: Prior, size: int, log_determinant: float, place: int) -> None:
    """Weigh every addition to the base, in this row of ``walk.proposals``."""
    residuals, proposal, p = walk.residuals, walk.proposals[place], len(walk.xy)
    rss, peaks = _residual_sum(walk, size), splat(-1e300)
    adjust_products(prior.likelihood, walk.batch, residuals, walk.cache.columns32, walk.model[:size])
    # The prior's slope in D. An addition changes D by about log(0.17 + 0.83 × its square that is left).
    apart = log_model_prior(prior.models, size + 1, splat(log_determinant))
    slope = total(apart - log_model_prior(prior.models, size + 1, splat(log_determinant - 1.0))) / WIDTH
    for j in range(0, p, WIDTH):
        product, square = load(residuals.residual_products, j), load(residuals.residual_squares, j)
        gain = where(square > _SPANNED, product * product / square, 0.0)
        fit = deviance_drop(prior.likelihood, gain, rss, _TRUST)
        weight = 0.5 * prior.likelihood.alpha * fit + load(walk.log_weights, j)
        if slope != 0 and size > 0:
            weight += slope * log(0.17 + 0.83 * larger(square, 0.0))
        store(proposal, j, weight)
        peaks = larger(weight, peaks)
    for i in range(size):
        proposal[walk.model[i]] = -np.inf
    store(walk.batch.work, 0, peaks)
    peak, mass = -1e300, 0.0
    for lane in range(WIDTH):
        peak = max(peak, walk.batch.work[0, lane])
    for j in range(0, p, WIDTH):
        weight = load(proposal, j)
        weight = where(weight > -np.inf, coarse_exp(larger(weight - peak, -600.0)), 0.0)
        store(proposal, j, weight)
        mass += total(weight)
        walk.running[place, j // WIDTH] = mass


@kernel
def _look_up(walk: Walk, size: int) -> None:
    for i in range(size):
        walk.slots[i] = gram_slot(walk.cache, walk.columns, walk.model[i])


@kernel
def _draw_lambda(walk: Walk, prior: Prior, size: int, uniform: float) -> int:
    """Given the model. Returns its place in ``prior.lams``."""
    weights, count = walk.batch.log_marginals, len(prior.lams)
    if size > 1 and count > 1:
        _look_up(walk, size)
        _score(walk, prior, size, 0.0, False)
    else:  # λ does nothing to a single feature
        for k in range(count):
            weights[k, 0] = prior.log_lam_weights[k]
    peak, left = -1e300, 0.0
    for k in range(count):
        peak = max(peak, weights[k, 0])
    for k in range(count):
        left += math.exp(weights[k, 0] - peak)
    left, chosen = left * uniform, 0
    for k in range(count):
        if left >= 0:
            left, chosen = left - math.exp(weights[k, 0] - peak), k
    walk.at_lambda.lams[0] = prior.lams[chosen]
    return chosen


@kernel
def _visit(walk: Walk, prior: Prior, size: int, log_determinant: float, lam: int, score: float) -> int:
    """The place of the base's score and proposal. ``score`` is the base's, or NaN if not known."""
    key, base = feature_key(-2), walk.model[:size]
    for feature in base:
        key ^= feature_key(feature)
    place = key & (_KEPT - 1)
    is_new, can_grow = walk.keys[place] != key, size < len(prior.models.log_weights) - 1
    if is_new:
        move_residuals(walk.residuals, walk.cache, walk.columns, walk.xy, len(walk.xy), base)
        walk.keys[place], walk.running[place, -1] = key, 0.0
        for k in range(walk.scores.shape[1]):
            walk.scores[place, k] = np.nan if size else 0.0
    _look_up(walk, size)
    if math.isnan(walk.scores[place, lam]):
        if math.isnan(score):
            _score(walk, prior, size, log_determinant, False)
            score = walk.batch.out[SCORE, 0]
        walk.scores[place, lam] = score
    if is_new and can_grow:
        _propose(walk, prior, size, log_determinant, place)
    return place


@kernel
def _pick(proposal: np.ndarray, running: np.ndarray, mark: float) -> int:
    """The feature at which the proposal's running sum reaches ``mark``, which is above zero."""
    block = first_reaching(running, mark)
    reached, chosen = running[block - 1] if block else 0.0, -1
    for feature in range(block * WIDTH, (block + 1) * WIDTH):
        if reached < mark and proposal[feature] > 0:
            reached, chosen = reached + proposal[feature], feature
    return chosen


@kernel
def _score_alone(walk: Walk, prior: Prior, size: int) -> float:
    _look_up(walk, size)
    if size == 0:
        return 0.0
    _score(walk, prior, size, _log_determinant(walk, prior, size), False)
    return walk.batch.out[SCORE, 0]


@kernel
def _try_core(
    walk: Walk, prior: Prior, size: int, score: float, choice: float, chance: float
) -> tuple[int, float]:
    """Returns the size and the score after the move. A core that the record lacks stays as it is."""
    cores, model, key, passengers, log_ratio = walk.cores, walk.model, 0, 0, 0.0
    for i in range(size):
        walk.former[i] = model[i]
        if walk.notable[model[i]] >= 0:
            key, log_ratio = key ^ feature_key(walk.notable[model[i]]), log_ratio - walk.log_weights[model[i]]
        else:
            passengers += 1
    old, new = first_reaching(cores.keys, key), first_reaching(cores.running, choice * cores.running[-1])
    if old == len(cores.keys) or cores.keys[old] != key or new == old:
        return size, score
    new_size = passengers
    for place in cores.models[new]:
        new_size += place >= 0
    if new_size >= len(model):
        return size, score
    if math.isnan(score):
        score = _score_alone(walk, prior, size)
    filled = 0
    for i in range(size):
        if walk.notable[walk.former[i]] < 0:
            model[filled], filled = walk.former[i], filled + 1
    for i in range(passengers, new_size):
        model[i] = cores.features[cores.models[new, i - passengers]]
        log_ratio += walk.log_weights[model[i]]
    new_score = _score_alone(walk, prior, new_size)
    if math.log(chance) < log_ratio + new_score - score + cores.log_chances[old] - cores.log_chances[new]:
        return new_size, new_score
    for i in range(size):
        model[i] = walk.former[i]
    return size, score


@kernel
def advance(walk: Walk, whole: Prior, size: int, uniforms: np.ndarray, draws: np.ndarray) -> int:
    """Step on from ``walk.model[:size]``, write each model to a row of ``draws``, and return the size."""
    model, options, batch, prior = walk.model, walk.options, walk.batch, walk.at_lambda
    lam, score = 0, np.nan  # of the current model, without its features' weights
    for step in range(len(uniforms)):
        uniform, held = uniforms[step], -1
        if step % _STEPS_AT_A_LAMBDA == 0:
            lam, score = _draw_lambda(walk, whole, size, uniform[-1]), np.nan
        if step % _STEPS_AT_A_CORE == 0:
            size, score = _try_core(walk, prior, size, score, uniform[-2], uniform[-3])
        odds = 1.0
        for i in range(size):
            odds += walk.drop_rates[model[i]]
        mark = uniform[0] * odds
        for i in range(size):
            mark -= walk.drop_rates[model[i]]
            if mark < 0:
                held, size, score = model[i], size - 1, np.nan
                model[i], odds = model[size], odds - walk.drop_rates[held]
                break
        log_determinant = _log_determinant(walk, prior, size)
        place = _visit(walk, prior, size, log_determinant, lam, score)
        proposal, running = walk.proposals[place], walk.running[place]
        score, mass = walk.scores[place, lam], running[-1]
        if mass > 0:
            for lane in range(walk.n_options):
                options[lane] = _pick(proposal, running, (1.0 - uniform[2 + lane]) * mass)
            if held >= 0:
                options[0] = held
            for lane in range(walk.n_options, WIDTH):
                options[lane] = options[lane - walk.n_options]
            _score(walk, prior, size, log_determinant, True)
            # Each option counts with the chance that a step from it would have picked this base.
            weights, peak = batch.work[0], score - math.log(odds)
            base, log_mean_mass = peak, math.log(mass / WIDTH)
            for lane in range(WIDTH):
                rate = walk.drop_rates[options[lane]]
                own = walk.log_weights[options[lane]] + math.log(
                    rate / (odds + rate) / proposal[options[lane]]
                )
                weights[lane] = batch.out[SCORE, lane] + own + log_mean_mass
                peak = max(peak, weights[lane])
            left = math.exp(base - peak)
            for lane in range(WIDTH):
                weights[lane] = math.exp(weights[lane] - peak)
                left += weights[lane]
            left *= uniform[1]
            for lane in range(WIDTH):
                if left < weights[lane]:
                    model[size], score, size = options[lane], batch.out[SCORE, lane], size + 1
                    break
                left -= weights[lane]
        for i in range(draws.shape[1]):
            draws[step, i] = model[i] if i < size else -1
    return size
