"""How far the inclusion probabilities can be trusted: their Monte Carlo errors, and split-R̂."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ecap_dask.model.subsets import compact, inclusion_probabilities
from ecap_dask.posterior.records import Record

TEAMS = 8  # of search chains; one bit each in ``Record.finders``
EVERY_TEAM = 2**TEAMS - 1
_LEADING = 256
_HALVES = 0b01010101, 0b10101010
_LEAST_VARIANCE = 0.1  # within chains, so that a feature that is nearly always in or out cannot decide R̂


class Errors(NamedTuple):
    sampling: np.ndarray  # from the spread between Markov chains
    search: np.ndarray  # from the spread between teams of search chains
    halves: np.ndarray  # (2, features): the probabilities by each half of the chains
    r_hat: float
    of_best_model: float = 0.0
    """Half the error of its probability, which may be twice as rough as a feature's."""

    @property
    def total(self) -> np.ndarray:
        return np.hypot(self.sampling, self.search)

    @property
    def largest(self) -> float:
        return max(float(self.total.max()), self.of_best_model)


class Estimate(NamedTuple):
    """Inclusion probabilities by some chains."""

    halves: np.ndarray  # (2, features): by the even chains, and by the odd ones
    errors: np.ndarray  # from the spread between the chains
    r_hat: float  # the largest of any feature
    sweeps: int

    @classmethod
    def of(cls, centre: np.ndarray, parts: Iterable[tuple[np.ndarray, np.ndarray]], sweeps: int) -> Estimate:
        """A part has some features, and what the halves of some chains add to their ``centre``.

        The latter has shape (chains, 2, features).
        """
        chains, (sums, (of_chains, of_halves)) = 0, np.zeros((2, 2, len(centre)))
        for features, added in parts:
            means = added.mean(axis=1)
            for side in range(2):
                sums[side, features] += means[(side + chains) % 2 :: 2].sum(axis=0)
            of_chains[features] += np.square(means).sum(axis=0)
            of_halves[features] += np.square(added).sum(axis=(0, 1))
            chains += len(added)
        mean = sums.sum(axis=0) / chains
        errors = np.sqrt(np.maximum(of_chains / chains - mean**2, 0) / (chains - 1))
        # A feature is in a model or not, so its variance within chains is p(1 − p) less that between them.
        between, pips = (of_halves - 2 * chains * mean**2) / (2 * chains - 1), centre + mean
        within = np.maximum(pips * (1 - pips) - between, _LEAST_VARIANCE)
        return cls(centre + sums * (2 / chains), errors, float(np.sqrt(1 + (between / within).max())), sweeps)

    @property
    def pips(self) -> np.ndarray:
        return self.halves.mean(axis=0).clip(0, 1)

    def pooled(self, later: Estimate) -> Estimate:
        sweeps = self.sweeps + later.sweeps
        one, other = self.sweeps / sweeps, later.sweeps / sweeps
        errors = np.hypot(one * self.errors, other * later.errors)
        return Estimate(one * self.halves + other * later.halves, errors, later.r_hat, sweeps)


def team_of(chain: int) -> int:
    """Starts repeat every eight chains, so the teams shift by one each time, and get different kinds."""
    return (chain + chain // TEAMS) % TEAMS


def by_teams(record: Record, models: np.ndarray, pips: np.ndarray) -> Estimate:
    """Within the record, with the error from leaving out one team of search chains at a time.

    ``models`` are the record's, as places in ``pips``.
    """
    if (record.finders == EVERY_TEAM).all():
        return Estimate(np.array([pips, pips]), np.zeros(len(pips)), 1.0, 0)
    probabilities, finders = record.probabilities(), _within_reach(models, record.finders)

    def found_by(teams: int) -> np.ndarray:
        own = probabilities * (finders & teams > 0)
        return inclusion_probabilities(models, own / max(own.sum(), 1e-300), len(pips))

    without = np.array([found_by(EVERY_TEAM ^ (1 << team)) for team in range(TEAMS)])
    errors = np.sqrt((TEAMS - 1) * without.var(axis=0))
    return Estimate(np.array([found_by(teams) for teams in _HALVES]), errors, 1.0, 0)


def _within_reach(models: np.ndarray, finders: np.ndarray) -> np.ndarray:
    """The finders, with a team credited for the leading models within a swap of one that it found.

    The local search and the Markov chains make such moves, so those models do not hang on that team's luck.
    """
    features, leading = compact(models[:_LEADING])
    holds = np.zeros((len(leading), len(features) + 1), np.float32)
    np.put_along_axis(holds, leading, 1.0, axis=1)
    shared = holds[:, :-1] @ holds[:, :-1].T
    near = shared.diagonal() + shared.diagonal()[:, None] - 2 * shared <= 2
    return np.append(np.bitwise_or.reduce(near * finders[:_LEADING], axis=1), finders[_LEADING:])
