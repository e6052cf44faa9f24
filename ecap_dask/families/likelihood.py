"""What the pipeline asks of a family in order to fit it.

Opening a result must stay quick, so a likelihood imports its compiled code only in its methods.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

if TYPE_CHECKING:
    import numpy as np

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.model.columns import Response
    from ecap_dask.model.contrasts import Contrasts
    from ecap_dask.model.joint import Joint
    from ecap_dask.model.working_set import WorkingSet
    from ecap_dask.posterior.averaging import Average, Thinned
    from ecap_dask.posterior.predictor import Predictor
    from ecap_dask.posterior.signals import Beside
    from ecap_dask.settings import Settings


class Noise(NamedTuple):
    """As the settings and the preset settle them, for a response of unit length."""

    phi: float
    sigma2: float | None  # None: integrated out


@dataclass(frozen=True)
class Likelihood(ABC):
    """There are two kinds: the Gaussian one, and all those of families/laplace."""

    has_noise: ClassVar[bool]
    """Whether there is a noise variance, and with it φ, a model of the errors, and outlying samples.

    A likelihood without one gets its background through ``linearised``.
    """
    is_quadratic: ClassVar[bool] = False
    """Whether it is searched through ``linearised`` in every fit, with a background or without."""
    sure: ClassVar[float] = 1.0
    """Times the threshold, the χ² that a feature needs beside any background to be offered to that."""

    @abstractmethod
    def response(self, dataset: Dataset) -> Response:
        """The outcome beside its covariates."""

    @abstractmethod
    def for_search(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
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

    @abstractmethod
    def covariates_alone(self, dataset: Dataset) -> np.ndarray:
        """The intercept and the covariates' coefficients, in a fit without features."""

    def inverse_link(self, linear: np.ndarray) -> np.ndarray:
        return linear

    def findings(
        self, dataset: Dataset, response: Response, features: np.ndarray, names: Any
    ) -> dict[str, Any]:
        """The family's own fields of a result, beside these standardised columns."""
        return {}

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

    def single_features(self, response: Response, is_mixed: bool) -> Any:
        """A function from standardised columns to their coefficients, errors and z, each feature alone.

        None if least squares gives those. ``is_mixed`` says that there is a background, or groups.
        """
        return None

    def linked(
        self, predictor: Predictor, response: Response, residuals: np.ndarray
    ) -> tuple[Predictor, np.ndarray]:
        """A linear predictor of ``response`` and its residuals, on the scale of the outcome."""
        return predictor, residuals

    def linearised(self, statistics: Any, leading: np.ndarray, threshold: float) -> Any:
        """The fit's statistics with a Gaussian working response, its weights, and a likelihood for those.

        It is expanded at a fit of the standardised columns ``leading`` whose χ² is far over the threshold.
        Statistics that have one already can be expanded again, beside other columns.
        """
        raise NotImplementedError
