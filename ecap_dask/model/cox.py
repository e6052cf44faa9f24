"""Cox's partial likelihood, with Efron's rule for ties. Once the times are sorted, it takes O(n) operations.

A set has d events, whose risks sum to E, among samples whose risks sum to S. Its l-th event, from 0, is
compared with D = S − (l / d) E. A sample's power is its case weight.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, exp, larger, load, smaller, store
from ecap_dask.model.laplace.likelihood import LINEAR, RESIDUALS, SKEWS, SPARE, WEIGHTS, register

# Rows of ``samples``. Risks go by sample and the rest by set. Three keep Σ (l / d)^k / D², for k = 0, 1, 2.
_RISKS, _IN_SET, _TIED, _SQUARES = SPARE, SPARE + 1, SPARE + 2, SPARE + 3


class Cox(NamedTuple):
    """The fields of ``RiskSets``."""

    entries: np.ndarray
    exits: np.ndarray
    events: np.ndarray
    ties: np.ndarray
    strata: np.ndarray
    times: np.ndarray


@kernel
def _derivatives(outcome: Cox, powers: np.ndarray, samples: np.ndarray) -> float:
    length, top, value = len(powers), -1e300, 0.0
    for i in range(len(outcome.events)):
        top = max(top, samples[LINEAR, i]) if powers[i] > 0 else top
    for at in range(0, length, WIDTH):
        risk = exp(larger(smaller(load(samples, LINEAR * length + at) - top, 0.0), -300.0))
        store(samples, _RISKS * length + at, risk * load(powers, at))
        store(samples, _SQUARES * length + at, 0.0)
    for i in range(len(outcome.events)):
        if outcome.events[i]:
            samples[_SQUARES, outcome.exits[i]] += powers[i] / outcome.ties[outcome.exits[i]]
            value += powers[i] * (samples[LINEAR, i] - top)
    _sum_over_sets(outcome, samples, samples, -1)
    for k in range(len(outcome.ties)):
        power, tied = samples[_SQUARES, k], samples[_TIED, k]
        at_risk = max(samples[_IN_SET, k], tied)  # late entries are subtracted, which can lose digits
        hazard, spared, zeroth, first, second = 0.0, 0.0, 0.0, 0.0, 0.0
        for number in range(outcome.ties[k] if power > 0 else 0):
            gone = number / outcome.ties[k]
            step = power / (at_risk - gone * tied)
            value += power * math.log(step)
            hazard, spared, square = hazard + step, spared + gone * step, step * step / power
            zeroth, first, second = zeroth + square, first + gone * square, second + gone * gone * square
        samples[_IN_SET, k], samples[_TIED, k] = hazard, spared
        samples[_SQUARES, k], samples[_SQUARES + 1, k], samples[_SQUARES + 2, k] = zeroth, first, second
    _accumulate(outcome, samples)
    for i in range(len(outcome.events)):
        samples[WEIGHTS, i] = samples[SKEWS, i] = _experienced(outcome, samples, i)
        samples[RESIDUALS, i] = powers[i] * outcome.events[i] - samples[WEIGHTS, i]
    return value


@kernel
def _coupling(outcome: Cox, samples: np.ndarray, vectors: np.ndarray, row: int, out: int) -> None:
    """Take away what the vector's mean in each set accounts for."""
    _sum_over_sets(outcome, samples, vectors, row)
    for k in range(len(outcome.ties)):
        in_set, tied = samples[_IN_SET, k], samples[_TIED, k]
        samples[_IN_SET, k] = samples[_SQUARES, k] * in_set - samples[_SQUARES + 1, k] * tied
        samples[_TIED, k] = samples[_SQUARES + 1, k] * in_set - samples[_SQUARES + 2, k] * tied
    _accumulate(outcome, samples)
    for i in range(len(outcome.events)):
        samples[out, i] -= _experienced(outcome, samples, i)


@kernel
def _sum_over_sets(outcome: Cox, samples: np.ndarray, vectors: np.ndarray, row: int) -> None:
    """S and E of the risks, times ``vectors[row]`` unless that is −1."""
    for k in range(len(outcome.ties)):
        samples[_IN_SET, k] = samples[_TIED, k] = 0.0
    for i in range(len(outcome.events)):
        last, before = outcome.exits[i], outcome.entries[i]
        if last > before:
            term = samples[_RISKS, i] * (vectors[row, i] if row >= 0 else 1.0)
            samples[_IN_SET, last] += term
            samples[_TIED, last] += term * outcome.events[i]
            if before >= 0:
                samples[_IN_SET, before] -= term
    for k in range(len(outcome.ties) - 1, 0, -1):
        if outcome.strata[k] == outcome.strata[k - 1]:
            samples[_IN_SET, k - 1] += samples[_IN_SET, k]


@kernel
def _accumulate(outcome: Cox, samples: np.ndarray) -> None:
    for k in range(1, len(outcome.ties)):
        if outcome.strata[k] == outcome.strata[k - 1]:
            samples[_IN_SET, k] += samples[_IN_SET, k - 1]


@kernel
def _experienced(outcome: Cox, samples: np.ndarray, i: int) -> float:
    """A sample's risk times the sum over its sets, less what a tied event is spared."""
    last, before = outcome.exits[i], outcome.entries[i]
    if last <= before:
        return 0.0
    earlier = samples[_IN_SET, before] if before >= 0 else 0.0
    return samples[_RISKS, i] * (samples[_IN_SET, last] - earlier - outcome.events[i] * samples[_TIED, last])


register(Cox, _derivatives, _coupling)
