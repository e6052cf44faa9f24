"""A quick fit of one block, as a sum of single effects (Wang et al. 2020), each within one clump.

It gives the block's mean and its evidence on the prior while the blocks settle. What is reported of a block
with signals comes from the full search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.prior import log_sum_exp

CLUMP = 0.5  # the correlation with its lead at which a variant belongs to a clump
_FITTED, _SURE = 0.1, 0.9  # probabilities of an effect
_MOST_EFFECTS, _ROUNDS = 30, 4
_SPARE_LEADS, _NOTABLE = 3, 3.0  # clumps without an effect that are still described, and their least |z|


class Effect(NamedTuple):
    """Effects are on the scale of z."""

    clump: np.ndarray  # the lead first
    z: np.ndarray  # of its members, beside the other effects
    log_factors: np.ndarray  # (members, values of g)
    chances: np.ndarray  # of each member
    means: np.ndarray  # of each member's effect, if it is the one
    variances: np.ndarray

    @property
    def probability(self) -> float:
        return float(self.chances.sum())

    @property
    def expected(self) -> np.ndarray:
        return self.chances * self.means


class QuickFit(NamedTuple):
    effects: list[Effect]
    spare: list[Effect]
    residual: np.ndarray  # z beside the effects
    is_free: np.ndarray  # the variants outside the doubtful effects, which may hold one more


class SingleEffects(NamedTuple):
    """One block's model. A z-score counts ``damping`` times, where its normal tail overrates it."""

    correlations: np.ndarray
    damping: np.ndarray
    log_odds: np.ndarray  # of each variant's having an effect
    g: GPrior

    def log_factors(self, z: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        g = self.g.values
        return 0.5 * (np.outer(np.square(z * self.damping[among]), g / (1 + g)) - np.log1p(g))

    def log_posterior_odds(self, z: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.log_odds[among] + log_sum_exp(self.log_factors(z, among) + self.g.log_weights, 1)

    def effect(self, z: np.ndarray, clump: np.ndarray) -> Effect:
        """At most one effect among these variants, whose z-scores are given."""
        log_factors, damping = self.log_factors(z, clump), self.damping[clump] ** 2
        by_g = log_factors + self.g.log_weights
        totals = log_sum_exp(by_g, 1)
        kept = np.exp(by_g - totals[:, None]) @ (self.g.values / (1 + self.g.values))
        odds = totals + self.log_odds[clump]
        chances = np.exp(odds - np.logaddexp(0, log_sum_exp(odds)))
        return Effect(clump, z, log_factors, chances, kept * damping * z, kept * damping)

    def around_best(self, z: np.ndarray, among: np.ndarray, is_free: np.ndarray) -> Effect:
        lead = among[self.log_posterior_odds(z[among], among).round(6).argmax()]
        near = np.flatnonzero((np.abs(self.correlations[lead]) > CLUMP) & is_free)
        clump = np.append(lead, near[near != lead])
        return self.effect(z[clump], clump)

    def fit(self, z: np.ndarray) -> QuickFit:
        effects, spare, residual = list[Effect](), list[Effect](), z.copy()
        while len(effects) < _MOST_EFFECTS and (is_free := self._free(effects)).any():
            if (found := self.around_best(residual, np.flatnonzero(is_free), is_free)).probability < _FITTED:
                break
            effects.append(found)
            residual -= found.expected @ self.correlations[found.clump]
            for _ in range(_ROUNDS if len(effects) > 1 else 0):
                if self._refit(effects, residual) < 0.05:
                    break
        is_free = self._free(effects)
        left = is_free.copy()
        while len(spare) < _SPARE_LEADS and np.abs(residual * self.damping)[left].max(initial=0) > _NOTABLE:
            spare.append(self.around_best(residual, np.flatnonzero(left), left))
            left[spare[-1].clump] = False
        return QuickFit(effects, spare, residual, is_free)

    def chances_alone(self, z: np.ndarray) -> np.ndarray:
        """Each variant's probability if its clump holds at most one effect, and stands alone."""
        odds = np.exp(self.log_posterior_odds(z).clip(max=50))
        return odds / (1 + (np.abs(self.correlations) > CLUMP) @ odds)

    def _free(self, effects: list[Effect]) -> np.ndarray:
        """A doubtful effect leaves most of its z in the residual, which must not count again."""
        is_free = np.ones(len(self.damping), bool)
        for effect in effects:
            is_free[effect.clump] &= effect.probability > _SURE
        return is_free

    def _refit(self, effects: list[Effect], residual: np.ndarray) -> float:
        """Each effect beside the others, in place. Returns the largest change in a z-score."""
        before = residual.copy()
        for number, old in enumerate(effects):
            residual += old.expected @ self.correlations[old.clump]
            is_free = self._free(effects[:number] + effects[number + 1 :])
            is_free[old.clump] = True
            effects[number] = new = self.around_best(residual, old.clump, is_free)
            residual -= new.expected @ self.correlations[new.clump]
        return float(np.abs(residual - before).max())
