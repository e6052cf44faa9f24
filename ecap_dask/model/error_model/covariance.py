"""The errors' covariance V at one share h of the background, before their shape and sizes are learnt."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecap_dask.model.contrasts import Contrasts


@dataclass(frozen=True)
class Covariance:
    contrasts: Contrasts
    h: float
    forced: np.ndarray  # (q, n), orthonormal: the intercept and covariates
    has_relatives: bool = False  # whether K stands for families or populations, and not for one locus
    groups: np.ndarray | None = None  # each sample's

    @property
    def dof(self) -> int:
        return self.forced.shape[1] - len(self.forced)

    @property
    def is_diagonal(self) -> bool:
        return not (self.h or self.contrasts.noise.group_share)

    @cached_property
    def spreads(self) -> np.ndarray:
        """Each error's standard deviation, taking K's diagonal for 1."""
        return np.sqrt(self.h + (1 - self.h) * self.contrasts.noise.diagonal)

    @cached_property
    def effective_count(self) -> float:
        """Of independent errors: (tr V)² / tr V²."""
        variances = self.contrasts.variances(self.h)
        return self.dof * variances.mean() ** 2 / np.mean(variances**2) / self.contrasts.noise.redundancy

    def independent(self, errors: np.ndarray) -> np.ndarray:
        """Whitened, and turned back among the samples, where an outlier is again one value."""
        contrasts = self.contrasts
        if not self.h:
            return contrasts.project(contrasts.noise.whiten(errors))
        return contrasts.rotate_back(contrasts.apply(errors) / np.sqrt(contrasts.variances(self.h)))

    def correlated(self, errors: np.ndarray) -> np.ndarray:
        """The way back, up to a combination of the covariates."""
        contrasts = self.contrasts
        if self.h:
            errors = contrasts.rotate_back(contrasts.rotate(errors) * np.sqrt(contrasts.variances(self.h)))
        return contrasts.noise.colour(errors)

    def information(self, features: np.ndarray) -> np.ndarray:
        """For each, the share of its χ² that is left because the samples that it sets apart are alike.

        A family or a group can be an outlier as a whole, however little the others share. So here its
        members count as sharing all that they could.
        """
        found, squares = np.ones(len(features)), np.square(features).sum(axis=1)
        if self.groups is not None:
            sums = [np.square(np.bincount(self.groups, each)).sum() for each in features]
            found = np.minimum(found, squares / np.maximum(sums, 1e-300))
        if self.is_diagonal and not self.has_relatives:
            return found
        along = np.square(self.contrasts.apply(features))
        if self.has_relatives:
            found = np.minimum(
                found, along.sum(axis=1) / np.maximum(along @ self.contrasts.eigenvalues, 1e-300)
            )
        whitened = along @ (1 / self.contrasts.variances(self.h))
        return np.minimum(found, whitened / np.square(features / self.spreads).sum(axis=1))
