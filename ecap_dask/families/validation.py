"""How a family checks its outcome, and scores predictions of it. The defaults suit a numeric response."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.outcome import Outcome


class Validation:
    def check_samples(self, dataset: Dataset) -> None:
        """Refuse weights or a kinship that have no meaning. A scan asks once, before it has a response."""

    def check_outcome(self, dataset: Dataset) -> None:
        """Refuse values that the family cannot fit."""

    def strata(self, outcome: Outcome) -> np.ndarray | None:
        """Marks the samples that every split should get its share of."""
        return None

    def baseline(self, training: Outcome) -> float:
        """The prediction for any sample, with neither features nor covariates."""
        return float(np.average(training.y, weights=training.weights))

    def error(self, held_out: Outcome, predicted: np.ndarray | float) -> float:
        """The score of a split: the lower, the better."""
        return float(np.average((held_out.y - predicted) ** 2, weights=held_out.weights))

    def split_scores(self, held_out: Outcome, predicted: np.ndarray, baseline: float) -> dict[str, float]:
        """Further columns of the table of splits."""
        return {}

    def pooled_scores(self, splits: pd.DataFrame, predictions: pd.DataFrame) -> dict[str, float]:
        """Over all splits. ``predictions`` also has the outcome's columns."""
        return {}
