"""All that the pipeline and the report ask of a family.

Opening a result must stay quick, so a family imports its compiled code only in the methods that fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.samples.classes import Classes
    from ecap_dask.model.columns import Response
    from ecap_dask.model.contrasts import Contrasts
    from ecap_dask.model.joint import Joint
    from ecap_dask.model.working_set import WorkingSet
    from ecap_dask.posterior.averaging import Average, Thinned
    from ecap_dask.posterior.signals import Beside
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
    """Whether there is a noise variance, and with it φ and samples that can be outliers.

    A family without one gets its background through ``linearised``.
    """

    @property
    def fingerprint(self) -> str:
        return type(self).__name__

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

    def response(self, dataset: Dataset) -> Response:
        from ecap_dask.model.columns import project_response

        return project_response(dataset.y, dataset.covariates, dataset.response)

    @abstractmethod
    def likelihood(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        """A named tuple that ``model.likelihoods`` knows. ``noise`` is None for a family that has none."""

    @abstractmethod
    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        """The coefficients over these models.

        ``only`` marks the members that take part, for a selection that holds one of several copies.
        """

    @abstractmethod
    def effects(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
        """That field of ``average`` alone, which is all that a scan keeps."""

    @abstractmethod
    def working_responses(
        self, likelihood: Any, contrasts: Contrasts, h: float, y: np.ndarray, leaders: list[np.ndarray]
    ) -> list[np.ndarray]:
        """For a pass out of core: vectors whose plain residuals rank the columns that might join a model.

        ``leaders`` holds each model's standardised columns. One vector serves them all, or each has its own.
        """

    def signal_factors(
        self, joint: Joint, space: WorkingSet, beside: Beside
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each group's log Bayes factor and z, as one more feature of a model. ``space`` is whitened."""
        from ecap_dask.posterior.signals import linear_factors

        return linear_factors(space, beside)

    def redrawn(
        self, joint: Joint, models: np.ndarray, weights: np.ndarray, rng: Any
    ) -> tuple[Any, Any, float]:
        """The weighted models as they are to be reported, and the number of draws that this took."""
        return models, weights, float("inf")

    def single_features(self, response: Response) -> Any:
        """A function from standardised columns to their coefficients, errors and z, each feature alone.

        None if least squares gives those.
        """
        return None

    def linearised(self, statistics: Any, leading: np.ndarray, threshold: float) -> Any:
        """The fit's statistics with a Gaussian working response, its weights, and a family for those.

        It is expanded at a fit of the standardised columns ``leading`` whose χ² exceeds the threshold.
        """
        raise NotImplementedError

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
