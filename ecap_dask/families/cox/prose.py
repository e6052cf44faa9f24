"""Censored times in words."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ecap_dask.families.prose import Prose
from ecap_dask.messages import counted, quoted

if TYPE_CHECKING:
    from collections.abc import Mapping

    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.samples.classes import Classes
    from ecap_dask.settings import Settings

_FEW = 20  # events
_NOT_PROPORTIONAL = 0.01  # the p-value for a warning, shared among the features


class CoxProse(Prose):
    regression = "Cox"
    coefficient = "Log hazard ratio"
    ratio = "Hazard ratio"
    variance_scale = " of the working response"
    an_error = ""
    by_feature = (
        "Kaplan–Meier curves of the samples with low, middle and high values, with nothing held fixed."
    )
    cv_checks: ClassVar = {
        "risk_groups": "Kaplan–Meier curves of the thirds of predicted risk. Each sample is predicted by a "
        "model that never saw it.",
        "expected_events": "Samples are grouped by their predicted risk. The survival curves are reliable "
        "where the bars, which are 95% intervals, reach the diagonal.",
    }

    def coefficients_are(self, settings: Settings, classes: Classes | None) -> str:
        return "Hazard ratios are per unit of the feature, and above 1 mean earlier events"

    def notices(self, dataset: Dataset, settings: Settings) -> list[str]:
        events = int(dataset.outcome_columns["event"].sum())
        counts = f"{counted(events, 'event')} and {counted(len(dataset.y) - events, 'censored time')}"
        few = " With so few events, even a large effect can go unseen." * (events < _FEW)
        return [f"{quoted(dataset.response)} has {counts}.{few}"]

    def on_findings(self, findings: Mapping[str, Any]) -> tuple[list[str], list[str]]:
        if not (tests := findings.get("proportional_hazards")):
            return [], []
        warnings = [
            f"The hazards of {quoted(test['feature'])} are not proportional: its effect "
            f"{'grows' if test['z'] > 0 else 'fades'} with time (p = {test['p_value']:.1g}). Its hazard "
            "ratio is an average over the follow-up, and predicted survival curves can be off. Fit early and "
            "late times apart, or give its groups as --strata."
            for test in tests
            if test["p_value"] * len(tests) < _NOT_PROPORTIONAL
        ]
        least = min(test["p_value"] for test in tests)
        notice = (
            f"No hazard ratio clearly changes with time: among {counted(len(tests), 'feature')} tested for "
            f"proportional hazards, the smallest p-value is {least:.2g}."
        )
        return [notice] * (not warnings), warnings

    def label_predictions(self, table: pd.DataFrame, response: str, classes: Classes | None) -> list[str]:
        notices = [
            "Predictions are log hazard ratios against the average training sample: higher means earlier."
        ]
        if np.isnan(table["median_survival"]).any():
            notices.append(
                "A median survival is blank if it lies beyond the training follow-up, or the stratum is "
                "unknown."
            )
        return notices

    def score_notices(self, classes: Classes | None, prediction: str) -> list[str]:
        return ["The score is the log hazard ratio against the average training sample."]

    def cv_headline(self, response: str, scores: Mapping[str, float]) -> str:
        if not (scores["concordance"] or 0) > 0:
            return f"The held-out samples have no two times of {response} that can be compared."
        rival = (
            f"the covariates alone have {scores['covariates_concordance']:.2f}"
            if "gain" in scores
            else "chance has 0.50"
        )
        found = f"a concordance of {scores['concordance']:.2f}, where {rival}"
        return f"Held-out predictions of {response} have {found}."

    def held_out(self, shown: Mapping[str, str]) -> str:
        text = "the concordance is {concordance} (95% interval {concordance_lower} to {concordance_upper})."
        if "gain" in shown:
            text += " The gain over the covariates alone is {gain} ({gain_lower} to {gain_upper})."
        return text.format_map(defaultdict(lambda: "unknown", shown))

    def methods(self, classes: Classes | None, has_background: bool) -> list[str]:
        return [
            "Tied times were handled by Efron's rule. Models were compared through the quadratic expansion "
            "of the partial likelihood at the covariates and the sure features, and proportional hazards "
            "were tested by Schoenfeld residuals (Grambsch and Therneau, 1994)."
        ]
