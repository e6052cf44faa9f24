"""The likelihood of z-scores whose LD is not the study's own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ecap_dask.families import Noise
from ecap_dask.families.gaussian import GaussianLikelihood
from ecap_dask.inference.rss_gains import largest
from ecap_dask.model import uncertain_ld
from ecap_dask.model.columns import Response
from ecap_dask.model.joint import Joint
from ecap_dask.model.subsets import compact, first_occurrences, in_order, inclusion_probabilities, trim
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.signals import Beside
from ecap_dask.settings import Settings

_DRAWS = 3000
_UNSEEN = 0.15  # what signals hidden by the LD's errors add to a z's variance, in the strongest χ² over ν
_CANDIDATES, _ANCHORS = 768, 24  # variants that a member may be redrawn as: those closest to the likeliest


@dataclass(frozen=True)
class PanelLikelihood(GaussianLikelihood):
    """``xy`` is z times the root of ``sigma2``, which is so small that no model explains all."""

    nu: float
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
        """The tempered posterior counts the signals well, but is too sure of where the weak ones lie."""
        space = joint.space
        if joint.prior.max_size == 1:
            return models, weights, float("inf")
        marks = (np.arange(_DRAWS) + rng.random()) / _DRAWS
        draws = trim(models[np.searchsorted(np.cumsum(weights), marks).clip(max=len(weights) - 1)])
        among = np.arange(space.n_groups)
        if space.n_groups > _CANDIDATES:
            pips = inclusion_probabilities(models, weights, space.n_groups)
            anchors = largest(pips, _ANCHORS)
            closeness = np.abs(space.columns[anchors] @ space.columns[: space.n_groups].T).max(axis=0)
            among = np.union1d(largest(closeness, _CANDIDATES // 2), compact(draws)[0])
        rows = space.columns[among] / space.damping[among, None]
        work = uncertain_ld.Conditional.of(
            self._z(space)[among], rows @ rows.T, self.nu, draws.shape[1], joint.prior.likelihood.g
        )
        strongest = (work.z[: len(among)] ** 2 * (work.correlations[:, : len(among)] != 0)).max(axis=1)
        work.unseen[: len(among)] = _UNSEEN * strongest / self.nu
        places = np.where(draws >= 0, np.searchsorted(among, draws), -1).astype(np.int32)
        uncertain_ld.redraw(work, space.log_masses[among], places, rng)
        draws = in_order(np.append(among, -1)[places])
        counts = np.bincount(first_occurrences(draws)[0])
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        return draws[order], counts[order] / _DRAWS, _DRAWS
