"""All that the pipeline and the report ask of a family.

Opening a result must stay quick, so a family imports its compiled code only in the methods that fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from ecap_dask.data.classes import Classes
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.model.columns import Response
    from ecap_dask.model.contrasts import Contrasts
    from ecap_dask.model.joint import Joint
    from ecap_dask.posterior.averaging import Average, Thinned
    from ecap_dask.settings import Settings


class Wording(NamedTuple):
    regression: str  # as in "sparse linear regression"
    coefficient: str  # a column's heading
    variance_scale: str  # follows "Shares of variance"
    baseline: str  # what cross-validation compares with
    fit_checks: dict[str, str]  # the report's figures, by their names in ``results.report``, with captions
    cv_checks: dict[str, str]


class Noise(NamedTuple):
    """As the settings and the preset settle them, for a response of unit length."""

    phi: float
    sigma2: float | None  # None: integrated out


class Family(ABC):
    words: Wording
    has_noise: bool
    """Whether there is a noise variance, and with it φ and samples that can be outliers."""
    has_background: bool

    # The data

    def check_samples(self, dataset: Dataset) -> None:
        """Refuse weights or a kinship that have no meaning. A scan asks once, before it has a response."""
        return

    def check_response(self, dataset: Dataset) -> None:
        """Refuse values of y that the family cannot fit."""
        return

    def notices(self, dataset: Dataset, settings: Settings) -> list[str]:
        return []

    def warnings(self, dataset: Dataset) -> list[str]:
        return []

    # The fit

    @abstractmethod
    def likelihood(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        """A named tuple that ``model.likelihoods`` knows. ``noise`` is None for a family that has none."""

    @abstractmethod
    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        """The coefficients over these models.

        ``only`` marks the members that take part, for a selection that holds one of several copies.
        """

    @abstractmethod
    def working_responses(
        self, likelihood: Any, contrasts: Contrasts, h: float, y: np.ndarray, leaders: list[np.ndarray]
    ) -> list[np.ndarray]:
        """For a pass out of core: vectors whose plain residuals rank the columns that might join a model.

        ``leaders`` holds each model's standardised columns. One vector serves them all, or each has its own.
        """

    def fitted_notices(self, dataset: Dataset, fitted: np.ndarray) -> list[str]:
        return []

    # Cross-validation and prediction

    def strata(self, y: np.ndarray) -> np.ndarray | None:
        """Marks the samples that every split should get its share of."""
        return None

    def split_scores(self, observed: np.ndarray, predicted: np.ndarray, base: float) -> dict[str, float]:
        """Beside the squared error. ``base`` is the training samples' mean."""
        return {}

    def pooled_scores(self, splits: pd.DataFrame, predictions: pd.DataFrame) -> dict[str, float]:
        return {}

    def label_predictions(self, table: pd.DataFrame, response: str, classes: Classes | None) -> list[str]:
        """Add any columns to a table of predictions, and return notices on how to read it."""
        return []

    # The report

    @abstractmethod
    def coefficients_are(self, settings: Settings, classes: Classes | None) -> str:
        """A sentence on their units, without its full stop."""

    def methods(self, classes: Classes | None) -> list[str]:
        """Sentences for a paper's methods."""
        return []
