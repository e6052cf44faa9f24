"""What a family makes of a predictor's output. The defaults leave it as it is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from ecap_dask.errors import EcapError

if TYPE_CHECKING:
    from collections.abc import Mapping

    import numpy as np
    import pandas as pd

    from ecap_dask.data.outcome import Outcome


class Predictions:
    """``fit`` is a result, and ``columns`` has those of the ``roles`` that are known for the new samples."""

    roles: ClassVar[tuple[str, ...]] = ()
    """The columns of an outcome that are known before it is, such as an offset."""
    without_roles: ClassVar[str] = ""
    """The warning for new samples that lack one which the fit had."""

    def mean(self, predicted: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """The prediction as it is compared with the outcome."""
        return predicted

    def finish(
        self, table: pd.DataFrame, fit: Any, columns: Mapping[str, np.ndarray], level: float
    ) -> pd.DataFrame:
        """``table`` has the predictor's ``prediction``, ``lower`` and ``upper``."""
        return table

    def at_times(
        self, fit: Any, predicted: np.ndarray, columns: Mapping[str, np.ndarray], times: Any
    ) -> np.ndarray:
        """The chance of surviving each, shape (samples, times)."""
        raise EcapError("--times (times= in Python) is for a fit of survival times. Leave it out.")

    def against(self, fit: Any, predicted: np.ndarray, outcome: Outcome) -> dict[str, np.ndarray]:
        """Further columns for held-out samples, which take both the fit and their outcome."""
        return {}

    def samples(self, table: pd.DataFrame) -> pd.DataFrame:
        """The fit's table of its own samples."""
        return table
