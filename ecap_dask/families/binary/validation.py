"""Checks of two classes, and the scores of their probabilities. The squared error is the Brier score."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ecap_dask.errors import NothingToFit
from ecap_dask.families.concordance import concordance
from ecap_dask.families.scores import Score, fitted_slope, mean_of, ratio
from ecap_dask.families.validation import WithoutNoise
from ecap_dask.messages import counted

if TYPE_CHECKING:
    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.outcome import Outcome

_LEAST = np.finfo(float).eps
_POOLED = {
    "brier": "error",
    "base_brier": "mean_error",
    "log_loss": "log_loss",
    "base_log_loss": "base_log_loss",
}


class BinaryValidation(WithoutNoise):
    def check_outcome(self, dataset: Dataset) -> None:
        if np.ptp(dataset.y) == 0:
            raise NothingToFit(
                f"The response {dataset.response!r} has only one class among its "
                f"{counted(len(dataset.y), 'sample')}. Give one with cases and controls."
            )

    def strata(self, outcome: Outcome) -> np.ndarray | None:
        return outcome.y == 1

    def split_scores(
        self, held_out: Outcome, predicted: np.ndarray, baseline: np.ndarray
    ) -> dict[str, float]:
        return {
            "log_loss": _log_loss(held_out.y, predicted).value,
            "base_log_loss": _log_loss(held_out.y, baseline).value,
            "auc": _auc(held_out.y, predicted).value,
        }

    def pooled_scores(
        self, splits: pd.DataFrame, predictions: pd.DataFrame, units: np.ndarray
    ) -> dict[str, float]:
        means = {
            name: float(np.average(splits[own], weights=splits["n_test"])) for name, own in _POOLED.items()
        }
        return means | {
            "auc": _auc(*predictions[["observed", "predicted"]].to_numpy().T).value,
            "base_auc": 0.5,
        }

    def scores(self, held_out: Outcome, predicted: np.ndarray) -> dict[str, Score]:
        y = held_out.y
        brier = mean_of(self.losses(held_out, predicted), "loss")
        return {"auc": _auc(y, predicted), "brier": brier, "log_loss": _log_loss(y, predicted)}

    def calibration(self, held_out: Outcome, table: pd.DataFrame) -> dict[str, Score]:
        predicted = table["predicted"].to_numpy()
        return {
            "calibration_slope": odds_slope(held_out.y, predicted),
            "observed_over_expected": ratio(held_out.y, predicted),
        }


def odds_slope(observed: np.ndarray, predicted: np.ndarray) -> Score:
    from scipy.special import logit

    from ecap_dask.model.logistic import Logistic

    return fitted_slope(Logistic.of(observed), logit(predicted.clip(_LEAST, 1 - _LEAST)))


def _log_loss(observed: np.ndarray, predicted: np.ndarray) -> Score:
    return mean_of(-np.log(np.where(observed == 1, predicted, 1 - predicted).clip(_LEAST)), "loss")


def _auc(observed: np.ndarray, predicted: np.ndarray) -> Score:
    """By ranks, so that probabilities near 0 stay apart."""
    return concordance(np.unique(predicted, return_inverse=True)[1], 1 - observed, observed)
