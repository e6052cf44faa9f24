"""Two classes in words."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ecap_dask.families.prose import Prose
from ecap_dask.messages import counted, quoted

if TYPE_CHECKING:
    from collections.abc import Mapping

    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.samples.classes import Classes
    from ecap_dask.settings import Settings

_FEW = 10  # samples in the rarer class


class BinaryProse(Prose):
    regression = "logistic"
    coefficient = "Log odds ratio"
    variance_scale = " on the latent logistic scale"
    baseline = "the base rate"
    an_error = "a Brier score"
    under_background = (
        "The samples are related, so a logistic mixed model was fitted (by quasi-likelihood). Its odds "
        "ratios are averages over the population."
    )
    fit_checks: ClassVar = {
        "roc": "The fit has seen these samples, so the curve flatters it. Cross-validation gives a fair one.",
        "calibration": "Samples are grouped by their probability. Bars are 95% intervals.",
    }
    cv_checks: ClassVar = {
        "roc": "Each sample is predicted by a model that never saw it, in screening or in tuning.",
        "calibration": "The probabilities are reliable where the bars, which are 95% intervals, reach the "
        "diagonal.",
    }

    def coefficients_are(self, settings: Settings, classes: Classes | None) -> str:
        return f"Log odds ratios are those of {_case(classes)}, per unit of the feature"

    def notices(self, dataset: Dataset, settings: Settings) -> list[str]:
        cases, controls, notices = int((dataset.y == 1).sum()), int((dataset.y != 1).sum()), []
        if dataset.classes:
            counts = f"{counted(cases, 'case')}, {counted(controls, 'control')}"
            choice = "" if settings.case else " --case (case= in Python) chooses the other."
            notices.append(f"In {quoted(dataset.response)}, {dataset.classes} ({counts}).{choice}")
        if min(cases, controls) < _FEW:
            notices.append(
                f"One class has only {counted(min(cases, controls), 'sample')}, so a large effect can go "
                "unseen, and a rare variant can match that class by chance."
            )
        return notices

    def fitted_notices(self, dataset: Dataset, fitted: np.ndarray) -> list[str]:
        if not fitted[dataset.y == 1].min() > 0.5 > fitted[dataset.y != 1].max():
            return []
        return [
            "The fit separates the classes completely. The data then put no upper limit on the log odds "
            "ratios, and their size comes from the prior."
        ]

    def label_predictions(self, table: pd.DataFrame, response: str, classes: Classes | None) -> list[str]:
        assert classes is not None
        table["class"] = np.where(table["prediction"] > 0.5, classes.case, classes.control)
        return [f"Predictions are the probability that {response} is {quoted(classes.case)}."]

    def score_notices(self, classes: Classes | None, prediction: str) -> list[str]:
        averaged = (
            " predict averages the models' probabilities, which a sum of weights can only come near; "
            "with --prediction selected in both commands they agree."
        )
        return [f"The score is the log odds of {_case(classes)}.{averaged * (prediction == 'average')}"]

    def held_out(self, shown: Mapping[str, str]) -> str:
        return (
            "the Brier score is {brier} (standard error {standard_error}), the log loss {log_loss} and the "
            "AUC {auc}. The training samples' base rate has {base_brier}, {base_log_loss} and {base_auc}."
        ).format_map({"auc": "unknown", **shown})

    def methods(self, classes: Classes | None, has_background: bool) -> list[str]:
        how = (
            "The model was fitted by quasi-likelihood, through its working response (Breslow and Clayton, "
            "1993), so odds ratios are averages over the population."
            if has_background
            else "Marginal likelihoods came from Laplace's approximation, under a normal prior on the "
            "coefficients with a bounded scale."
        )
        return [f"The cases were the samples labelled {_case(classes)}. {how}"]


def _case(classes: Classes | None) -> str:
    return quoted(classes.case if classes else "1")
