"""Checks of two classes, and the scores of their probabilities. The squared error is the Brier score."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.families.validation import Validation
from ecap_dask.messages import counted

if TYPE_CHECKING:
    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.outcome import Outcome

_POOLED = {
    "brier": "error",
    "base_brier": "mean_error",
    "log_loss": "log_loss",
    "base_log_loss": "base_log_loss",
}


class BinaryValidation(Validation):
    def check_samples(self, dataset: Dataset) -> None:
        if dataset.weights is not None:
            raise EcapError(
                "--weights (weights= in Python) has no meaning for two classes, whose model has no noise "
                "variance. Leave it out."
            )

    def check_outcome(self, dataset: Dataset) -> None:
        if np.ptp(dataset.y) == 0:
            raise NothingToFit(
                f"The response {dataset.response!r} has only one class among its "
                f"{counted(len(dataset.y), 'sample')}. Give one with cases and controls."
            )

    def strata(self, outcome: Outcome) -> np.ndarray | None:
        return outcome.y == 1

    def split_scores(self, held_out: Outcome, predicted: np.ndarray, baseline: float) -> dict[str, float]:
        from sklearn.metrics import log_loss  # slow to import

        return {
            "log_loss": log_loss(held_out.y, predicted, labels=[0, 1]),
            "base_log_loss": log_loss(held_out.y, np.full(len(predicted), baseline), labels=[0, 1]),
            "auc": _auc(held_out.y, predicted),
        }

    def pooled_scores(self, splits: pd.DataFrame, predictions: pd.DataFrame) -> dict[str, float]:
        means = {
            name: float(np.average(splits[own], weights=splits["n_test"])) for name, own in _POOLED.items()
        }
        return means | {"auc": _auc(*predictions[["observed", "predicted"]].to_numpy().T), "base_auc": 0.5}


def _auc(observed: np.ndarray, predicted: np.ndarray) -> float:
    from sklearn.metrics import roc_auc_score

    return float(roc_auc_score(observed, predicted)) if np.ptp(observed) else np.nan
