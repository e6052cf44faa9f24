"""The one rule for when a fit has run enough chains: a small Monte Carlo error, and a small split-R̂."""

from __future__ import annotations

import math
from typing import NamedTuple

from ecap_dask.pipeline.stages.draws import LEAST_SWEEPS
from ecap_dask.posterior.convergence import Errors
from ecap_dask.settings import USUAL_CHAINS, Settings

ERROR, R_HAT = 0.02, 1.1
MOST_CHAINS = 128  # of the search, unless their number is given
_SWEEPS = 512  # of Markov chains, for each search chain of the budget
_USUAL_SIZE = 10  # of a model. Beyond it a sweep costs as the square of the size, so fewer are allowed.
_MOST_GROWTH = 4  # of a wave, over the sweeps so far


class Budget(NamedTuple):
    chains: int
    error: float  # that is wanted

    @classmethod
    def of(cls, settings: Settings) -> Budget:
        """More chains than usual ask for a smaller error too."""
        given = settings.n_chains
        return cls(given or MOST_CHAINS, ERROR * min(USUAL_CHAINS / (given or 1), 1) ** 0.5)

    def is_met(self, errors: Errors) -> bool:
        return bool(errors.largest <= self.error and errors.r_hat <= R_HAT)

    def next_sweeps(self, errors: Errors, pooled: int, spent: int, size: float = 0.0) -> int:
        """For a wave that should meet the rule together with the ``pooled`` sweeps; 0 if none is of use."""
        search = errors.search * (errors.search < 0.9 * self.error)  # more sweeps cannot make up for the rest
        shortfall = (errors.sampling**2 / (self.error**2 - search**2)).max()
        shortfall = max(shortfall, (errors.of_best_model / self.error) ** 2)
        growth = _MOST_GROWTH if errors.r_hat > R_HAT else min(1.3 * shortfall - 1, _MOST_GROWTH)
        left = _SWEEPS * self.chains / max(size / _USUAL_SIZE, 1) ** 2 - spent
        if (shortfall <= 1 and errors.r_hat <= R_HAT) or left < max(LEAST_SWEEPS, pooled // 2):
            return 0
        return 2 ** min(math.ceil(math.log2(max(growth * pooled, LEAST_SWEEPS))), int(math.log2(left)))


def is_doubtful(errors: Errors) -> bool:
    return not Budget(0, ERROR).is_met(errors)
