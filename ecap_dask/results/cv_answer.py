"""A cross-validation's answer in plain words."""

from __future__ import annotations

import math

from ecap_dask.families import family_of
from ecap_dask.results.fields import CvData
from ecap_dask.results.text import number


def cv_headline(cv: CvData, response: str) -> str:
    """The features get no credit for what the covariates predict."""
    rival, error = family_of(cv.settings).words.baseline, cv.mean_error
    if not math.isnan(cv.covariates_error):
        rival, error = "the covariates alone", cv.covariates_error
    if not cv.error < 0.995 * error:
        return f"Held-out predictions of {response} are no better than {rival}."
    gain = min(1 - cv.error / error, 0.99)
    return f"Held-out predictions of {response} have {gain:.0%} less squared error than {rival}."


def cv_explanation(cv: CvData) -> list[str]:
    size = f"The mean number of selected features is {cv.size:.1f} ({cv.size_standard_error:.1f})."
    if scores := {name: number(value) for name, value in cv.scores.items() if value is not None}:
        errors = (
            f"Over {cv.scheme}, the Brier score is {scores['brier']} (standard error "
            f"{number(cv.standard_error)}), the log loss {scores['log_loss']} and the AUC "
            f"{scores.get('auc', 'unknown')}. The training samples' base rate has {scores['base_brier']}, "
            f"{scores['base_log_loss']} and {scores['base_auc']}."
        )
    else:
        errors = (
            f"Over {cv.scheme}, the mean squared error is {number(cv.error)} (standard error "
            f"{number(cv.standard_error)}), against {number(cv.mean_error)} "
            f"({number(cv.mean_error_standard_error)}) for predicting the training mean."
        )
    if not math.isnan(cv.covariates_error):
        measure = "a Brier score" if scores else "an error"
        errors += f" The covariates alone have {measure} of {number(cv.covariates_error)}."
    return [errors, size]
