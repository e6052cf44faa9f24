"""The posterior as one weighted set of models. Every output of a fit is a function of it.

The record's models have exact relative weights. Markov chains say what share of the posterior the record
holds, by the time that they spend in it, and their other steps stand for the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import compact, first_occurrences, inclusion_probabilities, stack_models, trim
from ecap_dask.posterior.records import Record

TEAMS = 8  # of search chains; one bit each in ``Record.finders``
_LEADING = 256
_HALVES = 0b01010101, 0b10101010


class Errors(NamedTuple):
    """The Monte Carlo errors of inclusion probabilities. Features not listed are in no model."""

    features: np.ndarray
    sampling: np.ndarray  # from the spread between Markov chains
    search: np.ndarray  # from leaving out one team of search chains at a time
    halves: np.ndarray  # (2, features): the probabilities by each half of the chains

    @property
    def total(self) -> np.ndarray:
        return np.hypot(self.sampling, self.search)


class Posterior(NamedTuple):
    record: Record
    draws: np.ndarray  # distinct models that the record lacks
    frequencies: np.ndarray  # (Markov chains, draws): of each chain's steps
    steps: int

    @classmethod
    def of(cls, record: Record, chains: Sequence[np.ndarray] = ()) -> Posterior:
        """``chains`` holds the models at each step of each Markov chain. Without any, the record is all."""
        listed, lengths = len(record.models), [len(chain) for chain in chains]
        models = stack_models([record.models, *chains])
        first = first_occurrences(models)[0][listed:]
        outside = first >= listed
        rows, places = np.unique(first[outside], return_inverse=True)
        frequencies, chain = (
            np.zeros((len(chains), len(rows))),
            np.repeat(np.arange(len(chains)), lengths)[outside],
        )
        np.add.at(frequencies, (chain, places), 1 / np.array(lengths, float)[chain])
        return cls(record, trim(models[rows]), frequencies, sum(lengths))

    @property
    def outside(self) -> float:
        """The probability of the models that the record lacks."""
        return min(float(self.frequencies.sum()) / max(len(self.frequencies), 1), 1.0)

    @property
    def log_total(self) -> float:
        """Of exp(score) over all models. If no chain came back to the record, this is a lower bound."""
        return float(
            log_sum_exp(self.record.scores) - np.log(max(1 - self.outside, 0.5 / max(self.steps, 1)))
        )

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """The models and their probabilities, the most probable first."""
        drawn = self.frequencies.sum(axis=0) / max(len(self.frequencies), 1)
        weights = np.append((1 - self.outside) * self.record.probabilities(), drawn)
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        return stack_models([self.record.models, self.draws])[order], weights[order]

    def errors(self) -> Errors:
        record, listed = self.record, len(self.record.models)
        features, models = compact(stack_models([record.models, self.draws]))
        probabilities, finders = record.probabilities(), _within_reach(models[:listed], record.finders)

        def found_by(teams: int) -> np.ndarray:
            own = probabilities * (finders & teams > 0)
            return inclusion_probabilities(models[:listed], own / max(own.sum(), 1e-300), len(features))

        without = np.array([found_by(0xFF ^ (1 << team)) for team in range(TEAMS)])
        search = (1 - self.outside) * np.sqrt((TEAMS - 1) * without.var(axis=0))
        if len(self.frequencies) == 0:
            return Errors(features, np.zeros(len(features)), search, np.array([found_by(h) for h in _HALVES]))
        by_chain = self._by_chain(models, len(features))
        halves = np.array([by_chain[half::2].mean(axis=0) for half in range(2)])
        return Errors(features, _standard_errors(by_chain), search, halves)

    def sampling_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The features, and that part of their errors."""
        features, models = compact(stack_models([self.record.models, self.draws]))
        return features, _standard_errors(self._by_chain(models, len(features)))

    def _by_chain(self, models: np.ndarray, p: int) -> np.ndarray:
        """Inclusion probabilities, shape (Markov chains, p). ``models`` are the record's, then the draws."""
        listed = len(self.record.models)
        exact = inclusion_probabilities(models[:listed], self.record.probabilities(), p)
        return np.array(
            [
                (1 - own.sum()) * exact + inclusion_probabilities(models[listed:], own, p)
                for own in self.frequencies
            ]
        )


def _standard_errors(by_chain: np.ndarray) -> np.ndarray:
    return by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))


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
