"""The prior that all blocks share: the rate of signals, and the weights of g. Both are learnt by EM.

Each variant has an effect with the same odds, times its prior weight. So no block's prior depends on how the
genome was cut (as in Wu et al. 2024).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.prior import log_sum_exp

_TOLD_APART = 12  # values of g. The last is that of a z-score of 4,500.
_PSEUDO_SIGNALS = 6.0  # how firmly the default weights of g are held
# Without evidence a genome expects this many signals, as one model of it does. Weak effects can be told
# neither from none nor from a background, so some signals are held back until the data insist on them.
_FEWEST, _HELD_BACK = 0.37, 3.0


class SharedPrior(NamedTuple):
    signals: float  # that are expected in the whole genome
    g: GPrior

    @classmethod
    def first(cls, signals: float, g: GPrior) -> SharedPrior:
        return cls(signals, GPrior.of(g.values[:_TOLD_APART], np.exp(g.log_weights[:_TOLD_APART])))


class RateEvidence(NamedTuple):
    """Sums of Bayes factors for each value of g, each variant's times its weight; as logarithms."""

    clumps: np.ndarray  # (clumps, values of g), each of which holds at most one signal
    rest: np.ndarray  # (values of g,): of all other variants, none of which is likely


def learn(evidence: RateEvidence, p: int, start: SharedPrior, learns_g: bool) -> tuple[SharedPrior, float]:
    """The prior, and the number of signals that the clumps hold under it."""
    (signals, g), default = start, np.exp(start.g.log_weights)
    for _ in range(200):
        logs = np.log(signals / p) + g.log_weights
        in_clumps = evidence.clumps + logs
        in_clumps = np.exp(in_clumps - np.logaddexp(0, log_sum_exp(in_clumps, 1))[:, None])
        counts = in_clumps.sum(axis=0) + np.exp(np.minimum(evidence.rest + logs, np.log(p)))
        before, total = signals, float(counts.sum())
        signals = min(total**2 / (total + _HELD_BACK) + _FEWEST, p / 10)
        if learns_g:
            g = GPrior.of(g.values, counts + _PSEUDO_SIGNALS * default)
        if abs(signals / before - 1) < 1e-4:
            break
    # Rounded, so that no fit hangs on their last bits.
    weights = np.array([float(f"{each:.3g}") for each in np.exp(g.log_weights)])
    return SharedPrior(float(f"{signals:.3g}"), GPrior.of(g.values, weights)), float(in_clumps.sum())
