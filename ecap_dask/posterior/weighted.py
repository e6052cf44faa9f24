"""The posterior as one weighted set of models. Every output of a fit is a function of it.

The record's models have exact relative weights. Markov chains say what share of the posterior the record
holds, by the time that they spend in it, and their other steps stand for the rest. Those steps are weighted
so that they agree with the chains' Rao-Blackwellised estimates, which have far less error than their counts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import first_occurrences, in_order, inclusion_probabilities, stack_models, trim
from ecap_dask.posterior.convergence import Errors, Estimate, by_teams
from ecap_dask.posterior.records import Record

_CALIBRATED, _LEAST_DRAWS = (
    128,
    3.0,
)  # the most features that the weights follow, and the draws that each needs


class Draws(NamedTuple):
    """What Markov chains found beside one record."""

    estimate: Estimate
    models: np.ndarray  # at each step outside the record
    steps: int
    spread: float  # the standard error of the number of those models

    def pooled(self, later: Draws) -> Draws:
        models, spread = stack_models([self.models, later.models]), math.hypot(self.spread, later.spread)
        return Draws(self.estimate.pooled(later.estimate), models, self.steps + later.steps, spread)


@dataclass(frozen=True)
class Posterior:
    """Models are of columns. Probabilities go by member, and identical ones are counted at their first."""

    record: Record
    members: np.ndarray
    recorded: np.ndarray  # the inclusion probabilities within the record
    search: Estimate
    draws: Draws | None = None  # without any, the record is all

    @classmethod
    def of(cls, record: Record, members: np.ndarray) -> Posterior:
        models = _places(record.models, members)
        recorded = inclusion_probabilities(models, record.probabilities(), len(members))
        return cls(record, members, recorded, by_teams(record, models, recorded))

    def with_draws(self, draws: Draws) -> Posterior:
        return replace(self, draws=self.draws.pooled(draws) if self.draws else draws)

    @property
    def steps(self) -> int:
        return self.draws.steps if self.draws else 0

    @property
    def outside(self) -> float:
        """The probability of the models that the record lacks."""
        return len(self.draws.models) / self.steps if self.draws else 0.0

    @property
    def pips(self) -> np.ndarray:
        return self.draws.estimate.pips if self.draws else self.recorded

    @property
    def errors(self) -> Errors:
        if not self.draws:
            return Errors(np.zeros(len(self.members)), self.search.errors, self.search.halves, 1.0)
        halves, sampling, r_hat, _ = self.draws.estimate
        best = 0.5 * self.record.probabilities()[0] * self.draws.spread / self.steps
        return Errors(sampling, (1 - self.outside) * self.search.errors, halves.clip(0, 1), r_hat, best)

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """The models and their probabilities, the most probable first."""
        exact, outside = self.record.probabilities(), self.outside
        if not (self.draws and outside):
            return self.record.models, exact
        drawn = in_order(self.draws.models)
        counts = np.bincount(first_occurrences(drawn)[0])
        drawn, counts = trim(drawn[: len(counts)][counts > 0]), counts[counts > 0]
        beyond = (self.recorded + (self.pips - self.recorded) / outside).clip(0, 1)
        shares = _calibrated(_places(drawn, self.members), counts, beyond)
        weights = np.append((1 - outside) * exact, outside * shares)
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        return stack_models([self.record.models, drawn])[order], weights[order]

    @property
    def log_total(self) -> float:
        """Of exp(score) over all models. If no chain came back to the record, this is a lower bound."""
        within = max(1 - self.outside, 0.5 / max(self.steps, 1))
        return float(log_sum_exp(self.record.scores) - np.log(within))


def _places(models: np.ndarray, members: np.ndarray) -> np.ndarray:
    if len(members) == members[-1] + 1:
        return models
    return np.where(models >= 0, members.searchsorted(models), -1).astype(np.int32)


def _calibrated(models: np.ndarray, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The models' shares, tilted until the frequent features have about the wanted probabilities.

    This is the raking of survey weights (Deville and Särndal 1992). The ridge keeps a feature that few models
    hold from giving them all the weight.
    """
    total = counts.sum()
    start = weights = counts / total
    features = np.argsort(-wanted.round(9), kind="stable")[:_CALIBRATED]
    features = features[wanted[features] * total > _LEAST_DRAWS]
    places = np.full(len(wanted) + 1, len(features))
    places[features] = np.arange(len(features))
    holds = np.zeros((len(models), len(features) + 1), np.float32)
    np.put_along_axis(holds, places[models], 1.0, axis=1)
    holds, tilts, ridge = holds[:, :-1], np.zeros(len(features)), 0.5 / total
    for _ in range(4 if len(features) else 0):
        weighted = holds.T * weights.astype(np.float32)
        means = weighted.sum(axis=1, dtype=float)
        curvature = weighted @ holds - np.outer(means, means) + (ridge + 1e-5) * np.eye(len(features))
        step = np.linalg.solve(curvature, wanted[features] - means - ridge * tilts)
        tilts += step / max(np.abs(step).max(), 1.0)
        weights = start * np.exp(holds @ tilts)
        weights /= weights.sum()
    return weights
