"""Which samples form groups, and how a notice says so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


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
