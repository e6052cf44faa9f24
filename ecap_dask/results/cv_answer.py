"""A cross-validation's answer in plain words."""

from __future__ import annotations

import math

from ecap_dask.families import family_of
from ecap_dask.results.fields import CvData
from ecap_dask.results.text import number


def cv_headline(cv: CvData, response: str) -> str:
    """The features get no credit for what the covariates predict."""
    prose = family_of(cv.settings).prose
    if own := prose.cv_headline(response, cv.scores):
        return own
    rival, error = prose.baseline, cv.mean_error
    if not math.isnan(cv.covariates_error):
        rival, error = "the covariates alone", cv.covariates_error
    if not cv.error < 0.995 * error:
        return f"Held-out predictions of {response} are no better than {rival}."
    gain = min(1 - cv.error / error, 0.99)
    return f"Held-out predictions of {response} have {gain:.0%} less {prose.error} than {rival}."


def cv_explanation(cv: CvData) -> list[str]:
    size = f"The mean number of selected features is {cv.size:.1f} ({cv.size_standard_error:.1f})."
    prose, names = (
        family_of(cv.settings).prose,
        ("error", "standard_error", "mean_error", "mean_error_standard_error"),
    )
    values = {name: getattr(cv, name) for name in names} | cv.scores
    shown = {name: number(value) for name, value in values.items() if value is not None}
    errors = f"Over {cv.scheme}, {prose.held_out(shown)}"
    if not math.isnan(cv.covariates_error) and prose.an_error:
        errors += f" The covariates alone have {prose.an_error} of {number(cv.covariates_error)}."
    return [errors, size]
