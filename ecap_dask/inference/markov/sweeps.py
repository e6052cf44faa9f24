"""Sweeps of a Markov chain that leaves the posterior exactly as it is, and what they add to the estimates.

A sweep draws λ, offers the model another core, and takes a few steps. A step draws from the conditional
distribution of one feature, so it can add, delete or swap. λ is part of the state because averaging over it
would cost each score several times as much.

After a sweep, each feature is credited with its probability given the rest of the model, and not with 0 or 1
(Rao-Blackwellisation). That probability is taken within its cluster, so stand-ins share a signal exactly, and
unrelated features add no noise to each other.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.inference.markov.conditional import Features, Work, model_key, score_alone, weigh
from ecap_dask.inference.markov.guide import SURE, Cores, first_reaching
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, exp, larger, load, store, total, where
from ecap_dask.model.prior import Prior
from ecap_dask.model.subsets import feature_key


class Moves(NamedTuple):
    """The guide, for the rows of one ``Features``."""

    drop_rates: np.ndarray
    clusters: np.ndarray
    notable: np.ndarray  # each feature's place among those of the cores, or −1
    cores: Cores
    record_keys: np.ndarray


class State(NamedTuple):
    model: np.ndarray  # with room for the size cap
    spare: np.ndarray  # for a model that is being tried
    at_lambda: Prior  # with the current λ alone


class Tally(NamedTuple):
    """Sums over sweeps, of the probability that lies outside the record. Arrays go by group."""

    outside: np.ndarray  # shape (1,), as 0 or 1
    refinements: np.ndarray  # of that, by each cluster's conditional distribution
    credits: np.ndarray  # of the models that hold each feature


@kernel
def run_sweeps(
    features: Features,
    moves: Moves,
    work: Work,
    prior: Prior,
    state: State,
    size: int,
    uniforms: np.ndarray,
    burn_in: int,
    every: int,
    draws: np.ndarray,
    tally: Tally,
) -> tuple[int, int]:
    """Go on from ``state.model[:size]``. ``uniforms`` has shape (sweeps, 1 + steps, 4).

    After the burn-in, each step outside the record adds a row of groups to ``draws``. Returns the new size,
    and the number of those rows. One sweep in ``every`` adds to the tally.
    """
    model, drawn, is_outside = state.model, 0, False
    for number in range(len(uniforms)):
        own = uniforms[number, 0]
        lam, score = _draw_lambda(features, work, prior, state, size, own[0])
        size = _try_core(features, moves, work, state, size, score, own[1], own[2])
        for step in range(1, uniforms.shape[1]):
            size = _step(features, moves, work, state, lam, size, uniforms[number, step])
            is_outside = not _is_recorded(moves, model_key(features, model[:size]))
            if is_outside and number >= burn_in:
                for i in range(draws.shape[1]):
                    draws[drawn, i] = features.groups[model[i]] if i < size else -1
                drawn += 1
        if number >= burn_in and (number - burn_in + 1) % every == 0:
            _credit(features, moves, work, state, lam, size, own[3], is_outside, tally)
    return size, drawn


@kernel
def _is_recorded(moves: Moves, key: int) -> bool:
    place = first_reaching(moves.record_keys, key)
    return place < len(moves.record_keys) and moves.record_keys[place] == key


@kernel
def _draw_lambda(
    features: Features, work: Work, prior: Prior, state: State, size: int, uniform: float
) -> tuple[int, float]:
    """Given the model. Returns its place in ``prior.lams``, and the model's score there; NaN if not known."""
    weights, count, score = work.batch.log_marginals, len(prior.lams), np.nan
    if size > 1 and count > 1:
        score = score_alone(features, work, prior, state.model[:size])
    else:  # λ does nothing to a single feature
        for k in range(count):
            weights[k, 0] = prior.log_lam_weights[k]
    peak, left = -1e300, 0.0
    for k in range(count):
        peak = max(peak, weights[k, 0])
    for k in range(count):
        left += math.exp(weights[k, 0] - peak)
    score, left, chosen = score - peak - math.log(left), left * uniform, 0
    for k in range(count):
        if left >= 0:
            left, chosen = left - math.exp(weights[k, 0] - peak), k
    state.at_lambda.lams[0] = prior.lams[chosen]
    return chosen, score + weights[chosen, 0] - prior.log_lam_weights[chosen]


@kernel
def _try_core(
    features: Features,
    moves: Moves,
    work: Work,
    state: State,
    size: int,
    score: float,
    choice: float,
    chance: float,
) -> int:
    """A Metropolis move, which carries the chain between modes. A core that the guide lacks stays."""
    cores, model, tried, key, count, log_ratio = moves.cores, state.model, state.spare, 0, 0, 0.0
    for feature in model[:size]:
        if moves.notable[feature] >= 0:
            key, log_ratio = (
                key ^ feature_key(moves.notable[feature]),
                log_ratio - features.log_weights[feature],
            )
        else:
            tried[count], count = feature, count + 1
    old, new = first_reaching(cores.keys, key), first_reaching(cores.running, choice * cores.running[-1])
    if old == len(cores.keys) or cores.keys[old] != key or new == old:
        return size
    for place in cores.models[new]:
        if place >= 0:
            if count == len(tried):
                return size
            tried[count], count = cores.features[place], count + 1
            log_ratio += features.log_weights[cores.features[place]]
    log_ratio += cores.log_chances[old] - cores.log_chances[new]
    if math.isnan(score):
        score = score_alone(features, work, state.at_lambda, model[:size])
    if math.log(chance) >= log_ratio + score_alone(features, work, state.at_lambda, tried[:count]) - score:
        return size
    for i in range(count):
        model[i] = tried[i]
    return count


@kernel
def _step(
    features: Features, moves: Moves, work: Work, state: State, lam: int, size: int, uniform: np.ndarray
) -> int:
    """The base is the model, or the model less one feature, by their drop rates."""
    model, rates, held, odds = state.model, moves.drop_rates, -1, 1.0
    for feature in model[:size]:
        odds += rates[feature]
    mark = uniform[0] * odds
    for i in range(size):
        mark -= rates[model[i]]
        if mark < 0:
            held, size = model[i], size - 1
            model[i], odds = model[size], odds - rates[held]
            break
    if not weigh(features, work, state.at_lambda, lam, model[:size], held, uniform[1]):
        return size
    weights, peak = work.log_odds, 0.0
    for lane in range(WIDTH):
        peak = max(peak, weights[lane])
    store(
        weights, 0, where(load(weights, 0) > peak - 600.0, exp(larger(load(weights, 0) - peak, -600.0)), 0.0)
    )
    for lane in range(WIDTH):  # each counts with the chance that a step from it would have picked this base
        weights[lane] *= rates[work.options[lane]] / (odds + rates[work.options[lane]])
    left = uniform[2] * (total(load(weights, 0)) + math.exp(-peak) / odds)
    for lane in range(WIDTH):
        if left < weights[lane]:
            model[size] = work.options[lane]
            return size + 1
        left -= weights[lane]
    return size


@kernel
def _credit(
    features: Features,
    moves: Moves,
    work: Work,
    state: State,
    lam: int,
    size: int,
    uniform: float,
    is_outside: bool,
    tally: Tally,
) -> None:
    """A *block* is a base, alone or with one feature of a cluster.

    The model lies in a block for each of its features, and in one for each cluster that it could add from.
    A model that holds a feature lies in exactly one block where that feature is the added one. So the sum of
    the feature's conditional probabilities over these blocks is an unbiased estimate.
    """
    model, base, options, logs, clusters = (
        state.model,
        state.spare,
        work.options,
        work.log_odds,
        moves.clusters,
    )
    tally.outside[0] += is_outside
    for place in range(size + 1):
        held, count = model[place] if place < size else -1, 0
        if held >= 0 and clusters[held] == SURE:
            tally.credits[features.groups[held]] += is_outside
            continue
        for i in range(size):
            if i != place:
                base[count], count = model[i], count + 1
        if not weigh(features, work, state.at_lambda, lam, base[:count], np.int64(held), uniform):
            continue
        key = model_key(features, base[:count])
        for lane in range(WIDTH):
            cluster = clusters[options[lane]]
            if cluster == SURE or (held >= 0 and cluster != clusters[held]) or logs[lane] == -np.inf:
                continue
            inverse, is_first, others = math.exp(min(-logs[lane], 600.0)), True, 0
            for other in range(WIDTH):
                if clusters[options[other]] == cluster and logs[other] > -np.inf:
                    inverse += 1.0 if other == lane else math.exp(min(logs[other] - logs[lane], 600.0))
                    is_first &= other >= lane
            for feature in base[:count]:
                others += clusters[feature] == cluster
            # A model with m features of the cluster lies in m blocks as a larger one, and counts 1/m in each.
            group, refinement = features.groups[options[lane]], 0.0
            if not _is_recorded(moves, key ^ feature_key(group)):
                tally.credits[group] += 1.0 / inverse
                refinement += 1.0 / inverse / (others + 1)
            if is_first and others == 0 and not _is_recorded(moves, key):
                refinement += math.exp(min(-logs[lane], 600.0)) / inverse
            if is_first and (held >= 0 or others == 0):
                refinement -= is_outside / (others + 1)
            tally.refinements[cluster] += refinement
