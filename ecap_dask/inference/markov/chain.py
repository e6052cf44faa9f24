"""A Markov chain, as segments of a few sweeps. Between them it makes the moves that change its features."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.inference.markov.conditional import Features, Work, new_work
from ecap_dask.inference.markov.guide import SURE, Guide
from ecap_dask.inference.markov.sweeps import Moves, State, Tally, run_sweeps
from ecap_dask.kernels.lanes import Arena
from ecap_dask.model.gram import cache_in, every_gram_column
from ecap_dask.model.joint import Joint
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import first_occurrences

_SEGMENT = 32  # sweeps among one subset of the features, at one value of h
_SPARSEST = 4  # sweeps for each that is credited
_LONG = 768  # samples, from which a subset's whole Gram matrix is quicker than the columns that get used


class Setting(NamedTuple):
    features: Features
    moves: Moves
    work: Work


class Run(NamedTuple):
    end: np.ndarray
    draws: np.ndarray  # its steps outside the record
    corrections: np.ndarray  # what it adds to each feature's probability within the record


class Sampler:
    """Runs chains one after another, in the same buffers. Each segment makes three moves:

    1. From a model of the record it jumps to any of them, by their probabilities.
    2. It draws h given the model.
    3. It sweeps among the model's features and a random subset of the rest, since a step costs in proportion
       to the features. Dividing a model's probability by its features' chances undoes that choice exactly.
       Few features without a background need no subset.
    """

    def __init__(self, joint: Joint, guide: Guide) -> None:
        self._joint, self._guide = joint, guide
        self._arenas, self._h_odds = (Arena(), Arena()), dict[bytes, np.ndarray]()
        self._whole: Setting | None = None
        self._last: Work | None = None
        self._model, self._spare = np.zeros((2, joint.prior.max_size), np.int32)
        self._states = [State(self._model, self._spare, each.prior.at(0.0)) for each in joint.strata]

    def run(self, model: np.ndarray, burn_in: int, sweeps: int, rng: np.random.Generator) -> Run:
        """Models are of groups, and may be padded."""
        guide, steps, draws = self._guide, int(self._guide.steps), []
        tally = Tally(np.zeros(1), *np.zeros((2, len(guide.chances))))
        # A long chain has slow modes, so its time is better spent on steps than on credits.
        left, every = burn_in + sweeps, min(-(-2 * sweeps // _SEGMENT), _SPARSEST)
        while left:
            key = first_occurrences(model[None])[1][0]
            if guide.keys[guide.keys.searchsorted(key) % len(guide.keys)] == key:
                model = guide.record[_pick(guide.running, rng)]
            model, count = np.sort(model[model >= 0]), min(left, _SEGMENT)
            stratum = _pick(self._odds_of_h(model), rng) if len(self._states) > 1 else 0
            setting, prior = self._setting(model, stratum, rng), self._joint.strata[stratum].prior
            self._model[: len(model)] = setting.features.groups.searchsorted(model)
            uniforms, room = (
                rng.random((count, 1 + steps, 4)),
                np.empty((count * steps, prior.max_size), np.int32),
            )
            size, drawn = run_sweeps(
                *setting,
                prior,
                self._states[stratum],
                len(model),
                uniforms,
                left - sweeps,
                every,
                room,
                tally,
            )
            model, left = setting.features.groups[self._model[:size]].astype(np.int32), left - count
            draws.append(room[:drawn])
        # The record's probabilities serve as a control variate, so a record that holds all leaves no error.
        outside = tally.outside + np.where(guide.clusters == SURE, 0.0, tally.refinements[guide.clusters])
        return Run(
            model, np.concatenate(draws), (tally.credits - guide.recorded * outside) / (sweeps // every)
        )

    def _odds_of_h(self, model: np.ndarray) -> np.ndarray:
        """Accumulated."""
        if (key := model.tobytes()) not in self._h_odds:
            logs = log_sum_exp(self._joint.terms(np.append(model, np.int32(-1))[None]).log_joint[0], 1)
            self._h_odds[key] = np.cumsum(np.exp(logs - logs.max()))
        return self._h_odds[key]

    def _setting(self, model: np.ndarray, stratum: int, rng: np.random.Generator) -> Setting:
        space, chances, (h, prior, _) = self._joint.space, self._guide.chances, self._joint.strata[stratum]
        if h == 0 and (gram := space.full_cache):
            if self._whole is None:
                weights, groups = _padded(space.log_masses, len(space.xy)), np.arange(space.n_groups)
                features = Features(space.columns, space.xy, space.columns, weights, gram, groups)
                self._whole = Setting(features, self._moves(groups), new_work(features, prior))
            return self._whole
        drawn = rng.random(space.n_groups, np.float32) < chances
        drawn[model] = True
        groups, (arena, plain_arena) = np.flatnonzero(drawn), self._arenas
        columns, _, xy = space.whiten(h, groups, arena)
        plain = space.whiten(0.0, groups, plain_arena)[0] if h and prior.models.is_tilted else columns
        if columns.shape[1] >= _LONG:
            gram = every_gram_column(columns, arena)
        else:
            room = arena.take("gram", 2 * prior.max_size + len(self._guide.cores.features) + 8, len(xy))
            gram = cache_in(room, np.zeros((0, columns.shape[1]), np.float32))
        weights = _padded(space.log_masses[groups] - np.log(chances[groups]), len(xy))
        features = Features(columns, xy, plain, weights, gram, groups)
        self._last = new_work(features, prior, self._last)
        return Setting(features, self._moves(groups), self._last)

    def _moves(self, groups: np.ndarray) -> Moves:
        guide, notable = self._guide, np.full(len(groups), -1, np.int32)
        cores = guide.cores._replace(features=groups.searchsorted(guide.cores.features))
        notable[cores.features] = np.arange(len(cores.features))
        return Moves(guide.drop_rates[groups], guide.clusters[groups], notable, cores, guide.keys)


def _padded(log_weights: np.ndarray, length: int) -> np.ndarray:
    out = np.full(length, -np.inf)
    out[: len(log_weights)] = log_weights
    return out


def _pick(running: np.ndarray, rng: np.random.Generator) -> int:
    """``running`` is the cumulative sum of the weights."""
    return int(running.searchsorted(rng.random() * running[-1]))
