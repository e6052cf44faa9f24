"""How a family checks its outcome, and scores predictions of it. The defaults suit a numeric response."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.families.scores import Score, coverage, mean_of, plain_slope

if TYPE_CHECKING:
    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.outcome import Outcome


class Validation:
    error_name = "squared_error"

    def check_samples(self, dataset: Dataset) -> None:
        """Refuse weights or a kinship that have no meaning. A scan asks once, before it has a response."""

    def check_values(self, dataset: Dataset) -> None:
        """Refuse values that the family can neither fit nor score."""

    def check_outcome(self, dataset: Dataset) -> None:
        """Refuse values that the family cannot fit."""

    def strata(self, outcome: Outcome) -> np.ndarray | None:
        """Marks the samples that every split should get its share of, or numbers several kinds of them."""
        return None

    def baseline(self, training: Outcome) -> float:
        """The prediction for any sample, with neither features nor covariates."""
        return float(np.average(training.y, weights=training.weights))

    def losses(self, held_out: Outcome, predicted: np.ndarray) -> np.ndarray:
        return (held_out.y - predicted) ** 2

    def error(self, held_out: Outcome, predicted: np.ndarray) -> float:
        """The score of a split: the lower, the better. NaN if it has none."""
        return float(np.average(self.losses(held_out, predicted), weights=held_out.weights))

    def split_scores(
        self, held_out: Outcome, predicted: np.ndarray, baseline: np.ndarray
    ) -> dict[str, float]:
        """Further columns of the table of splits."""
        return {}

    def pooled_scores(
        self, splits: pd.DataFrame, predictions: pd.DataFrame, units: np.ndarray
    ) -> dict[str, float]:
        """Over all splits. ``predictions`` also has the outcome's columns; ``units`` is as in ``Score``."""
        return {}

    def scores(self, held_out: Outcome, predicted: np.ndarray) -> dict[str, Score]:
        """For a second cohort, the main one first."""
        return {self.error_name: mean_of(self.losses(held_out, predicted), "loss", held_out.weights)}

    def calibration(self, held_out: Outcome, table: pd.DataFrame) -> dict[str, Score]:
        """For a second cohort, whose ``table`` is like a cross-validation's ``predictions``."""
        predicted = table["predicted"].to_numpy()
        return {
            "calibration_slope": plain_slope(held_out.y, predicted),
            "observed_less_predicted": mean_of(held_out.y - predicted, weights=held_out.weights),
            "coverage": coverage(held_out.y, table),
        }


class WithoutNoise(Validation):
    def check_samples(self, dataset: Dataset) -> None:
        if dataset.weights is not None:
            raise EcapError(
                "--weights (weights= in Python) has no meaning here: only a numeric response has a noise "
                "variance. Leave it out."
            )
