"""How a family is put in words. The defaults suit a numeric response."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from collections.abc import Mapping

    import numpy as np
    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.samples.classes import Classes
    from ecap_dask.settings import Settings


class Prose(ABC):
    regression: ClassVar[str]  # as in "sparse linear regression"
    coefficient: ClassVar[str]  # a column's heading
    ratio = ""  # the heading of its exponential, if people read that in its place
    variance_scale = ""  # follows "Shares of variance"
    baseline = "guessing its mean"  # what cross-validation compares with
    error = "squared error"  # as in "10% less squared error"
    an_error = "an error"  # as in "an error of 0.2"; empty if ``held_out`` speaks of the covariates
    under_background = ""  # the notice for a fit of the working response
    by_feature = (  # the caption of the response against each leading feature
        "Values as observed, with nothing held fixed. The line joins the means of groups of samples. Equal "
        "values are spread apart, and of a large study an even share is drawn."
    )
    # The report's figures, by their names in ``results.report``, with captions.
    fit_checks: ClassVar[dict[str, str]] = {}
    cv_checks: ClassVar[dict[str, str]] = {}

    @property
    def ratio_column(self) -> str:
        return self.ratio.lower().replace(" ", "_")

    @abstractmethod
    def coefficients_are(self, settings: Settings, classes: Classes | None) -> str:
        """A sentence on their units, without its full stop."""

    def notices(self, dataset: Dataset, settings: Settings) -> list[str]:
        return []

    def warnings(self, dataset: Dataset) -> list[str]:
        return []

    def fitted_notices(self, dataset: Dataset, fitted: np.ndarray) -> list[str]:
        return []

    def on_findings(self, findings: Mapping[str, Any]) -> tuple[list[str], list[str]]:
        """Notices and warnings on what the likelihood's ``findings`` gave."""
        return [], []

    def label_predictions(self, table: pd.DataFrame, response: str, classes: Classes | None) -> list[str]:
        """Add any columns to a table of predictions, and return notices on how to read it."""
        return []

    def score_notices(self, classes: Classes | None, prediction: str) -> list[str]:
        """What an exported score, the linear predictor, stands for."""
        return []

    def cv_headline(self, response: str, scores: Mapping[str, float]) -> str:
        """Empty for the usual one, which compares errors."""
        return ""

    def held_out(self, shown: Mapping[str, str]) -> str:
        """Follows "Over 10 folds,". ``shown`` has the cross-validation's errors and scores, as text."""
        return (
            "the mean {kind} is {error} (standard error {standard_error}), against {mean_error} "
            "({mean_error_standard_error}) for predicting the training mean."
        ).format(kind=self.error, **shown)

    def methods(self, classes: Classes | None, has_background: bool) -> list[str]:
        """Sentences for a paper's methods."""
        return []
