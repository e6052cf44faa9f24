"""From a predicted rate to a count."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.families.predictions import Predictions

if TYPE_CHECKING:
    import pandas as pd

_MOST_OFFSET = 40.0  # its exponential is beyond any library's size


def offsets_of(columns: Mapping[str, np.ndarray], n: int) -> np.ndarray:
    """The offset plus the logarithm of the exposure."""
    offset, exposure = columns.get("offset", np.zeros(n)), columns.get("exposure", np.ones(n))
    if (np.abs(offset) > _MOST_OFFSET).any():
        raise EcapError(
            f"The offset reaches {offset[np.abs(offset).argmax()]:,g}, but it is added to the logarithm of "
            "the mean. Give a size or a time at risk as --exposure (exposure in Python)."
        )
    if (exposure <= 0).any():
        raise EcapError(
            f"The exposure must be positive, and is {exposure.min():g} for some samples. Leave those out, or "
            "if it is a logarithm give it as --offset (offset in Python)."
        )
    return offset + np.log(exposure)


class CountPredictions(Predictions):
    roles = ("offset", "exposure")
    without_roles = "Predictions are for an offset of 0, which is an exposure of 1."

    def mean(self, predicted: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        return predicted * np.exp(offsets_of(columns, len(predicted)))

    def finish(
        self, table: pd.DataFrame, fit: Any, columns: Mapping[str, np.ndarray], level: float
    ) -> pd.DataFrame:
        """The interval is a count's. Doubt about the rate, taken as log-normal, adds to its dispersion."""
        from scipy.stats import nbinom, norm

        rate, tails = table["prediction"].to_numpy(), np.array([[1 - level], [1 + level]]) / 2
        spread = np.log(table["upper"] / table["lower"]).to_numpy() / (2 * norm.ppf(tails[1, 0]))
        growth = np.exp(np.minimum(spread**2, 4.0))
        mean, size = self.mean(rate, columns), 1 / ((1 + fit.dispersion) * growth - 1)
        lower, upper = nbinom.ppf(tails, size, size / (size + mean))
        return table.assign(prediction=mean, lower=lower, upper=upper, **({"rate": rate} if columns else {}))
