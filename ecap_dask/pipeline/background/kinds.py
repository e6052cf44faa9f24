"""The interface of a background, and its kinds: none and exact here, and low rank in low_rank.py."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.model.columns import Response
from ecap_dask.model.contrasts import Contrasts, KinshipContrasts, find_contrasts
from ecap_dask.model.group_share import Solution
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.model.reml import Mixed
from ecap_dask.pipeline.background.labels import Groups
from ecap_dask.runs.digest import digest

if TYPE_CHECKING:
    from ecap_dask.pipeline.stages.statistics import Statistics


PROBES = 20
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Background:
    """No kinship: the errors are the noise alone."""

    has_kinship: ClassVar[bool] = False

    contrasts: Contrasts
    h_grid: np.ndarray = field(default_factory=lambda: np.zeros(1))
    h_prior: np.ndarray = field(default_factory=lambda: np.ones(1))
    columns: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """Those of X that K was made from, if any."""
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    groups: Groups | None = None
    """Those whose share of the noise was estimated, even if at 0."""

    @property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        return self.h_grid, self.h_prior

    def refitted(self, statistics: Statistics, noise: NoiseCovariance, runner: Runner) -> Background:
        """For another response, or other noise, on the same samples and covariates."""
        return replace(self, contrasts=find_contrasts(statistics.response, noise))

    def mixed(self, response: Response, features: np.ndarray) -> Mixed | None:
        """The mixed model of the response beside these standardised columns, if there is a kinship."""
        return None

    def solution(self, response: Response, features: np.ndarray) -> Solution | None:
        """What the estimate of a second variance component takes. None if the kinship has no share."""
        return None

    @property
    def most_share(self) -> float:
        """The greatest h that a fit can take."""
        return float(self.h_grid.max())

    def up_to(self, most: float) -> Background:
        """Without the greater values of h, whose prior goes to the lesser ones above 0."""
        if (count := max(int(self.h_grid.searchsorted(most, "right")), 2)) >= len(self.h_grid):
            return self
        some = self.h_prior[1:count] * (self.h_prior[1:].sum() / self.h_prior[1:count].sum())
        return replace(self, h_grid=self.h_grid[:count], h_prior=np.append(self.h_prior[0], some))

    def standing(self, response: Response, features: np.ndarray, threshold: float) -> np.ndarray:
        """Those of these standardised columns whose χ² may exceed the threshold beside the background."""
        return features

    def null_share(self, response: Response) -> float:
        """h with no feature in the model."""
        return float(self.h_grid[0])

    def likeliest_share(self, response: Response, features: np.ndarray) -> float:
        """The most probable h of the grid, beside these standardised columns."""
        if len(self.h_grid) == 1 or (mixed := self.mixed(response, features)) is None:
            return float(self.h_grid[0])
        return float(self.h_grid[np.argmax(mixed.log_likelihood(self.h_grid) + np.log(self.h_prior))])

    @property
    def eigenvectors(self) -> np.ndarray:
        """Of K, as far as they are known, the leading one first. Shape (count, n)."""
        return np.zeros((0, self.contrasts.weighted_basis.shape[1]))


@dataclass(frozen=True)
class KinshipBackground(Background):
    has_kinship: ClassVar[bool] = True

    contrasts: KinshipContrasts

    @property
    def eigenvectors(self) -> np.ndarray:
        return self.contrasts.eigenvectors


class Decompositions:
    """Of one kinship, beside several noises. All derive from the first, so none depends on what was kept."""

    def __init__(self, first: KinshipContrasts, memory: int) -> None:
        self._first, self._room = first, max(memory // first.eigenvectors.nbytes, 1)
        self._lock, self._kept = threading.Lock(), dict[bytes, KinshipContrasts]()

    def under(self, response: Response, noise: NoiseCovariance) -> KinshipContrasts:
        if (key := digest(noise)) == digest(self._first.noise):
            return self._first
        with self._lock:
            found = self._kept.pop(key, None) or self._first.under(find_contrasts(response, noise))
            if np.isscalar(noise.sizes):  # learnt sizes serve one response
                self._kept[key] = found
            if len(self._kept) > self._room:
                del self._kept[next(iter(self._kept))]
        return found


@dataclass(frozen=True, kw_only=True)
class ExactBackground(KinshipBackground):
    """K is decomposed, which serves every response and every h."""

    decompositions: Decompositions

    def refitted(self, statistics: Statistics, noise: NoiseCovariance, runner: Runner) -> Background:
        if digest(noise) == digest(self.contrasts.noise):
            return self
        return replace(self, contrasts=self.decompositions.under(statistics.response, noise))

    def solution(self, response: Response, features: np.ndarray) -> Solution | None:
        mixed = self.mixed(response, features)
        if (h := mixed.estimate() if len(self.h_grid) > 1 else float(self.h_grid[0])) < _LEAST_SHARE:
            return None
        probes = np.random.default_rng(0).choice([-1, 1], (PROBES, response.dof)) / np.sqrt(PROBES)
        return Solution(h, mixed.vectors, np.array([probes, probes / self.contrasts.variances(h)]))

    def mixed(self, response: Response, features: np.ndarray) -> Mixed:
        vectors = self.contrasts.apply(np.vstack([response.unit, features]))
        return Mixed(self.contrasts.eigenvalues, np.ones(vectors.shape[1]), vectors, response.dof)

    def standing(self, response: Response, features: np.ndarray, threshold: float) -> np.ndarray:
        return features[self.mixed(response, features).pruned(threshold)]

    def null_share(self, response: Response) -> float:
        """By REML, as in EMMAX (Kang et al. 2010), unless it was given."""
        if len(self.h_grid) == 1:
            return float(self.h_grid[0])
        return self.mixed(response, np.zeros((0, len(response.unit)))).estimate()
