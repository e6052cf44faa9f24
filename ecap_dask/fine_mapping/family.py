"""The likelihood of z-scores whose LD is not the study's own."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecap_dask.families import Noise
from ecap_dask.families.gaussian import GaussianLikelihood
from ecap_dask.inference.rss_gains import largest
from ecap_dask.model import uncertain_ld
from ecap_dask.model.columns import Response
from ecap_dask.model.joint import Joint
from ecap_dask.model.subsets import (
    compact,
    first_occurrences,
    in_order,
    inclusion_probabilities,
    model_sizes,
    trim,
)
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.signals import Beside
from ecap_dask.settings import Settings

_STARTS, _COPIES, _STEPS = 1000, 3, 3  # models that are redrawn; draws from each; steps for each place in it
# Errors in a panel's LD fall more on near-copies than ν implies, and less on other variants.
_LOOSE, _FLOOR = 2.0, 1.0  # the factor on ν, and the floor that goes with it
_UNSEEN = 0.1  # what signals hidden by the LD's errors add to a z's variance, in the strongest χ² over ν
_CANDIDATES, _ANCHORS = 768, 24  # variants that a member may be redrawn as: those closest to the likeliest


@dataclass(frozen=True)
class PanelLikelihood(GaussianLikelihood):
    """``xy`` is z times the root of ``sigma2``, which is so small that no model explains all."""

    nu: float
    stray: float
    is_foreign: bool
    sigma2: float

    def for_search(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        return super().for_search(settings, response, Noise(0.0, self.sigma2))._replace(panel=self.nu)

    def _z(self, space: WorkingSet) -> np.ndarray:
        return space.xy[: space.n_groups] / (space.damping * np.sqrt(self.sigma2))

    def signal_factors(
        self, joint: Joint, space: WorkingSet, beside: Beside
    ) -> tuple[np.ndarray, np.ndarray]:
        correlations = beside.gram / np.outer(space.damping[beside.context], space.damping)
        correlations[np.arange(len(beside.context)), beside.context] = 1.0
        out = uncertain_ld.beside(
            self._z(space), correlations, beside.context, self.nu, joint.prior.likelihood.g
        )[0]
        return out[uncertain_ld.LOGS], out[uncertain_ld.RESIDUALS] / np.sqrt(out[uncertain_ld.NOISE])

    def redrawn(
        self, joint: Joint, models: np.ndarray, weights: np.ndarray, rng: Any
    ) -> tuple[Any, Any, float]:
        """The tempered posterior finds the signals, but also members that mend errors in the LD."""
        space = joint.space
        if joint.prior.max_size == 1:
            return models, weights, float("inf")
        marks = (np.arange(_STARTS) + rng.random()) / _STARTS
        draws = trim(models[np.searchsorted(np.cumsum(weights), marks).clip(max=len(weights) - 1)])
        among = np.arange(space.n_groups)
        if space.n_groups > _CANDIDATES:
            pips = inclusion_probabilities(models, weights, space.n_groups)
            anchors = largest(pips, _ANCHORS)
            closeness = np.abs(space.columns[anchors] @ space.columns[: space.n_groups].T).max(axis=0)
            among = np.union1d(largest(closeness, _CANDIDATES // 2), compact(draws)[0])
        rows = space.columns[among] / space.damping[among, None]
        gibbs = uncertain_ld.Gibbs(
            self._conditional(self._z(space)[among], rows @ rows.T, joint),
            space.log_masses[among],
            joint.prior.models.log_weights[:, 0],
            rng,
        )
        places = np.where(draws >= 0, np.searchsorted(among, draws), -1).astype(np.int32)
        if not joint.prior.models.is_tilted:  # a given η has no part in these steps, so its sizes stand
            places = gibbs.pruned(places)
            # Under a foreign panel only the prior would add members, and they would blur the lead.
            steps = 0 if self.is_foreign else math.ceil(_STEPS * (model_sizes(places).mean() + 1))
            places = gibbs.resized(places, steps)
        draws = trim(in_order(np.append(among, -1)[gibbs.moved(places.repeat(_COPIES, axis=0))]))
        counts = np.bincount(first_occurrences(draws)[0])
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        return draws[order], counts[order] / len(draws), _STARTS  # copies share their signals

    def _conditional(self, z: np.ndarray, correlations: np.ndarray, joint: Joint) -> uncertain_ld.Conditional:
        prior = joint.prior
        work = uncertain_ld.Conditional.of(
            z, correlations, _LOOSE * self.nu, prior.max_size, prior.likelihood.g
        )
        work.unseen[: len(z)] = _UNSEEN * (z**2 * (correlations != 0)).max(axis=1) / self.nu
        return work._replace(ridge=work.ridge + 2 * self.stray, floor=_FLOOR)
