"""Groups of samples, given or found in X, as a variance component beside any kinship."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.model.group_share import GroupsAlone, beside_kinship, rounded
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.stages.leading import entry_threshold
from ecap_dask.pipeline.stages.statistics import Statistics

_GAIN = 1.0  # in log likelihood, for γ to move
_STEPS = 4


@dataclass(frozen=True)
class Groups:
    labels: np.ndarray  # 0, 1, 2 …
    is_given: bool
    least_evidence: float = 0.0
    """The fall in deviance that they must give."""

    @classmethod
    def of(cls, labels: np.ndarray, is_given: bool, least_evidence: float = 0.0) -> Groups | None:
        """None if all samples are in one group, or each in its own."""
        labels = np.unique(labels, return_inverse=True)[1]
        return cls(labels, is_given, least_evidence) if 0 < labels.max() < len(labels) - 1 else None

    def alone(
        self, statistics: Statistics, noise: NoiseCovariance, features: np.ndarray
    ) -> tuple[NoiseCovariance, np.ndarray]:
        """The noise with the groups' share as if there were no kinship, and the features that stand out."""
        response = statistics.response
        model = GroupsAlone(noise, self.labels, response.full_basis, features, response.unit)
        kept = model.standing(entry_threshold(statistics))
        share, deviance = model.best(kept)
        is_evident = model.deviance(0.0, kept) - deviance > self.least_evidence
        return rounded(noise, self.labels, share * is_evident), features[kept]

    def fitted(
        self,
        statistics: Statistics,
        noise: NoiseCovariance,
        features: np.ndarray,
        under: Callable[[NoiseCovariance], Background],
    ) -> Background:
        """The background with the groups' share estimated. ``under`` gives it for any noise."""
        noise, features = self.alone(statistics, rounded(noise, self.labels, 0.0), features)
        response, background = statistics.response, under(noise)
        for _ in range(_STEPS if noise.group_share else 0):
            if (solution := background.solution(response, features)) is None:
                break
            present = background.contrasts.noise
            share, gain = beside_kinship(background.contrasts, self.labels, solution, response.dof)
            better = rounded(present, self.labels, min(share, noise.group_share))
            if gain < _GAIN or better.group_share == present.group_share:
                break
            if (moved := under(better)).solution(response, features) is None:
                break
            background = moved
        return replace(background, groups=self)

    @property
    def in_words(self) -> str:
        sizes = np.bincount(self.labels)
        if self.is_given:
            return f"The samples come in {len(sizes):,} groups"
        return (
            f"In X, {sizes[sizes > 1].sum():,} samples form {(sizes > 1).sum():,} groups that look like "
            "repeats or close relatives"
        )

    def notices(self, share: float) -> list[str]:
        if share:
            return [
                f"{self.in_words}. The fit allows for the {share:.0%} of their noise that a group shares."
            ]
        return [
            f"{self.in_words}. Beside any background, a group's samples share none of their noise."
        ] * self.is_given


def described_groups(background: Background, dataset: Dataset) -> dict[str, Any] | None:
    """As in ``Result.groups``."""
    if dataset.averaged_from:
        return {"count": len(dataset.rows), "share": 1.0}
    groups, share = background.groups, background.contrasts.noise.group_share
    return (
        {"count": int(groups.labels.max()) + 1, "share": share}
        if groups and (share or groups.is_given)
        else None
    )
