"""Counts in words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from ecap_dask.families.prose import Prose

if TYPE_CHECKING:
    from collections.abc import Mapping

    import pandas as pd

    from ecap_dask.data.samples.classes import Classes
    from ecap_dask.settings import Settings

_POISSON = 1e-4  # a dispersion


class CountProse(Prose):
    regression = "negative binomial"
    coefficient = "Log rate ratio"
    ratio = "Rate ratio"
    variance_scale = " on the log scale"
    error, an_error = "deviance", "a deviance"
    fit_checks: ClassVar = {"residuals": "Larger counts vary more, so a funnel is expected. A curve is not."}
    cv_checks: ClassVar = {
        "cross_validation": "Each sample is predicted by a model that never saw it, in screening or in "
        "tuning.",
        "expected_events": "Samples are grouped by their predicted count. The predictions are reliable where "
        "the bars, which are 95% intervals, reach the diagonal.",
    }

    def coefficients_are(self, settings: Settings, classes: Classes | None) -> str:
        return "Rate ratios multiply the mean count, per unit of the feature"

    def on_findings(self, findings: Mapping[str, Any]) -> tuple[list[str], list[str]]:
        if (dispersion := findings["dispersion"]) < _POISSON:
            return ["Beside the selected features, the counts vary no more than Poisson counts do."], []
        return [
            f"Beside the selected features, a count of mean m has the variance m + {dispersion:.3g} m^2."
        ], []

    def label_predictions(self, table: pd.DataFrame, response: str, classes: Classes | None) -> list[str]:
        return ["Predictions are mean counts, and the intervals are for a single count."]

    def score_notices(self, classes: Classes | None, prediction: str) -> list[str]:
        return ["The score is the logarithm of the mean count, without any offset."]

    def methods(self, classes: Classes | None, has_background: bool) -> list[str]:
        return [
            "The dispersion was estimated by adjusted profile likelihood beside the covariates and the sure "
            "features, and models were compared through the working response there (Breslow and Clayton, "
            "1993)."
        ]
