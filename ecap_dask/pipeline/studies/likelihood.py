"""What the pipeline asks of the likelihood of several studies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecap_dask.families import Noise
from ecap_dask.families.gaussian import GaussianLikelihood
from ecap_dask.inference.rss_gains import largest
from ecap_dask.kernels.lanes import padded
from ecap_dask.model.columns import Response
from ecap_dask.model.g_prior import prior_on_g
from ecap_dask.model.joint import Joint
from ecap_dask.model.studies import score
from ecap_dask.model.studies.effect_prior import EFFECTS
from ecap_dask.model.studies.workspace import OWN_WEIGHT, Studies, Trust, new_workspace, on_subset
from ecap_dask.model.subsets import compact, first_occurrences, in_order, inclusion_probabilities, trim
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.signals import Beside
from ecap_dask.settings import Settings

_RIDGE, _RIDGE_PEOPLE = 0.01, 5.0  # under a panel it is the second over ν, up to the first
_DRAWS = 3000
_CANDIDATES, _ANCHORS = 256, 24  # variants that a member may be redrawn as: those closest to the likeliest


@dataclass(frozen=True)
class StudiesLikelihood(GaussianLikelihood):
    """Each field has a value for each study; see ``Trust``."""

    dof: tuple[int, ...]
    nu: tuple[float, ...]
    stray: tuple[float, ...]
    inflation: tuple[float, ...]

    def for_search(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        inverse = 1 / np.array(self.nu)
        ridge = np.minimum(_RIDGE_PEOPLE * inverse, _RIDGE)
        trust = Trust(
            np.array(self.dof, float),
            inverse,
            ridge,
            ridge + 2 * np.array(self.stray),
            np.array(self.inflation, float),
        )
        return Studies(settings.alpha, prior_on_g(settings), EFFECTS, trust, settings.eta != 0)

    def signal_factors(
        self, joint: Joint, space: WorkingSet, beside: Beside
    ) -> tuple[np.ndarray, np.ndarray]:
        """z is that of one effect in all studies."""
        likelihood, p = joint.prior.likelihood, space.n_groups
        work = new_workspace(likelihood, space.columns, len(beside.context))
        score.weigh_additions(likelihood, work, np.sort(beside.context).astype(np.int32), math.inf)
        weights = work.measured.values[OWN_WEIGHT]
        scores, information = (work.additions * [weights, weights**2]).sum(axis=1)[:, :p]
        return work.logs[:p], scores / np.sqrt(np.maximum(information, 1e-6))

    def redrawn(
        self, joint: Joint, models: np.ndarray, weights: np.ndarray, rng: Any
    ) -> tuple[Any, Any, float]:
        """Under a panel the score discounts only the weaker signals, so it is too sure of the strongest."""
        space, likelihood = joint.space, joint.prior.likelihood
        if joint.prior.max_size == 1 or min(self.nu) == math.inf:
            return models, weights, math.inf
        marks = (np.arange(_DRAWS) + rng.random()) / _DRAWS
        draws = trim(models[np.searchsorted(np.cumsum(weights), marks).clip(max=len(weights) - 1)])
        draws, idle = _without_idle(joint, draws)
        among = np.arange(space.n_groups)
        if space.n_groups > 2 * _CANDIDATES:
            anchors = largest(inclusion_probabilities(models, weights, space.n_groups), _ANCHORS)
            closeness = np.abs(space.correlations_of(anchors)).max(axis=0)
            among = np.union1d(largest(closeness, _CANDIDATES), compact(draws)[0])
        work = new_workspace(on_subset(likelihood, among), space.whiten(0.0, among)[0], draws.shape[1])
        log_weights = np.full(padded(len(among)), -np.inf)
        log_weights[: len(among)] = space.log_masses[among]
        places = in_order(np.where(draws >= 0, np.searchsorted(among, draws), -1)).astype(np.int32)
        order = np.lexsort(places.T[::-1])  # so that one after another have the same rest
        places, idle = places[order], idle[order]
        room = np.zeros((2, places.shape[1]), np.int32)
        score.redraw(likelihood, work, log_weights, places, rng.random(places.shape), room)
        draws = np.append(among, -1)[places]
        idle[(idle[:, :, None] == draws[:, None, :]).any(axis=2)] = -1
        draws = trim(in_order(np.hstack([draws, idle])))
        counts = np.bincount(first_occurrences(draws)[0])
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        return draws[order], counts[order] / _DRAWS, _DRAWS


def _without_idle(joint: Joint, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members that raise a model's score beside the stronger ones, and the others.

    A redrawn member leaves the rest free to take any effect, so an idle near-copy would take all of its own.
    """
    draws, width = in_order(draws), draws.shape[1]
    rows, places = np.unique(first_occurrences(draws)[0], return_inverse=True)
    firsts = np.where(np.tri(width, dtype=bool), draws[rows, None, :], -1).reshape(-1, width)
    scores = joint.score(firsts).reshape(-1, width)
    is_idle = (np.diff(scores, axis=1, prepend=-np.inf) < 0)[places]
    return in_order(np.where(is_idle, -1, draws)), np.where(is_idle, draws, -1)
