"""Checks of counts, and the scores of their predictions. The error is the mean Poisson deviance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.families.count.predictions import offsets_of
from ecap_dask.families.scores import Score, coverage, fitted_slope, ratio
from ecap_dask.families.validation import WithoutNoise
from ecap_dask.messages import listing, quoted

if TYPE_CHECKING:
    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.outcome import Outcome

_LARGEST = 1e12
_WIDE, _PLAINLY = 3.0, 3.0  # the range of an offset that is checked, and the standard errors of a refusal


class CountValidation(WithoutNoise):
    error_name = "deviance"

    def check_values(self, dataset: Dataset) -> None:
        y, name = dataset.y, quoted(dataset.response)
        if (wrong := (y < 0) | (y > _LARGEST) | (np.abs(y - y.round()) > 1e-6)).any():
            raise EcapError(
                f"{name} holds no counts: it is {y[wrong][0]:g} for sample "
                f"{listing(dataset.sample_ids[wrong][:1])}. Round estimated counts. For a rate, give its "
                "count and --exposure; for other numbers, leave out --family count."
            )
        offsets_of(dataset.outcome_columns, len(y))

    def check_outcome(self, dataset: Dataset) -> None:
        self.check_values(dataset)
        if not dataset.y.any():
            raise NothingToFit(
                f"Every count of {quoted(dataset.response)} is 0. Choose a response that varies."
            )
        offset = dataset.outcome_columns.get("offset", np.zeros(1))
        if 0 < _WIDE * offset.min() < offset.max() > _WIDE and _is_exposure(dataset.y, offset):
            raise EcapError(
                f"The counts of {quoted(dataset.response)} do not grow with the exponential of the offset, "
                "which is added to the logarithm of the mean. If that column is a size or a time at risk, "
                "give it as --exposure (exposure in Python); if its effect is unknown, as a covariate."
            )

    def baseline(self, training: Outcome) -> float:
        return float(training.y.sum() / np.exp(offsets_of(training.columns, len(training.y))).sum())

    def losses(self, held_out: Outcome, predicted: np.ndarray) -> np.ndarray:
        from scipy.special import kl_div

        return 2 * kl_div(held_out.y, np.maximum(predicted, 1e-12))

    def calibration(self, held_out: Outcome, table: pd.DataFrame) -> dict[str, Score]:
        """The slope is that of the rate: the offset's own is known."""
        from ecap_dask.model.negative_binomial import NegativeBinomial

        y, predicted = held_out.y, np.maximum(table["predicted"].to_numpy(), 1e-12)
        offsets = offsets_of(held_out.columns, len(y))
        found = {"observed_over_expected": ratio(y, predicted), "coverage": coverage(y, table)}
        if not y.any():
            return found
        own = NegativeBinomial.of(y, offsets)
        own = own.resized(np.log(predicted * y.sum() / predicted.sum()) - offsets - own.level, 2)
        return {"calibration_slope": fitted_slope(own, np.log(predicted) - offsets)} | found


def _is_exposure(y: np.ndarray, offset: np.ndarray) -> bool:
    """Whether the counts' shares follow the offset plainly better than they do its exponential."""
    gains = np.log(offset / offset.sum()) - (offset - np.logaddexp.reduce(offset))
    return bool(y @ gains > _PLAINLY * np.linalg.norm(y * gains))
