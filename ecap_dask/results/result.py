"""What a fit and a cross-validation return."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ecap_dask.migrations.pickles import state_of_result
from ecap_dask.results import answer, report
from ecap_dask.results.fields import CredibleSet, CvData, Diagnostics, FitData, LambdaCurve
from ecap_dask.results.folder import read_cv, read_fit
from ecap_dask.results.prediction import predict

# Pickles of release 0.2.0 look for the three small classes here.
__all__ = ["CredibleSet", "CrossValidation", "Diagnostics", "LambdaCurve", "Result", "load_cv", "load_result"]


class _Shown:
    def save(
        self: Any, folder: str | os.PathLike[str], *, overwrite: bool = False, hide_samples: bool = False
    ) -> None:
        """Write the folder that ``ecap fit`` or ``ecap cv`` writes, report included.

        With ``hide_samples`` the report has no sample's id or values. The other files still have them.
        """
        report.save(self, folder, overwrite=overwrite, hide_samples=hide_samples)

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        vars(self).update(state_of_result(type(self), state))

    def __repr__(self: Any) -> str:
        return f"<{type(self).__name__}: {answer.headline(self)}>"

    def _repr_html_(self: Any) -> str:
        return report.notebook_html(self)


class Result(FitData, _Shown):
    """The posterior for one response.

    ``features`` has a row for each column of X, in order:

    - ``feature``, ``pip``, ``selected``
    - ``coef``: the coefficient that predictions use (see ``settings.prediction``)
    - ``coef_average``, ``lower_average``, ``upper_average``: mean and 95% interval over all models
    - ``coef_selected``, ``lower_selected``, ``upper_selected``: the same given the selected model;
      NaN outside it
    - ``credible_set``: position in ``credible_sets``, or -1
    - ``correlation``: with the response, given the covariates
    - ``status``: candidate, screened out, constant, empty, explained by covariates, or excluded
    - ``fragile``: whether it is part of a claim in ``fragile``
    - then the matrix's annotations, such as ``chromosome`` and ``position``

    With two ``classes``, coefficients are log odds ratios of the case, and fitted and predicted values are
    its probability.

    ``models`` lists the leading models, best first: ``probability``, ``log_posterior`` (relative to the
    empty model), ``size`` and ``features`` (a tuple of column indices). Of identical columns the first
    stands for all.

    ``samples`` has ``sample``, ``observed``, ``fitted`` and ``residual`` for the analysed samples; after a
    transform, also ``fitted_transformed`` and ``residual_transformed``.
    """

    def predict(
        self,
        X: Any,
        covariates: Any = None,
        *,
        level: float = 0.95,
        prediction: str | None = None,
        na_values: Any = None,
        kinship: Any = None,
        times: Sequence[float] | None = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """``prediction``, ``lower`` and ``upper`` for each sample of X, indexed by sample.

        Features are matched by name where X has names, and else by position. ``prediction`` is
        ``"average"`` or ``"selected"``; the default is the fit's. X and ``covariates`` may be paths.
        ``attrs["notices"]`` says what was matched or imputed. ``kinship``, for a fit that was given one,
        relates the new samples to the training ones.

        For survival times, ``times`` adds the chance of surviving each. ``columns`` are the new samples'
        ``strata``, ``offset`` or ``exposure``, if the fit had them.
        """
        table = predict(
            self,
            X,
            covariates,
            level=level,
            prediction=prediction,
            na_values=na_values,
            kinship=kinship,
            times=times,
            columns=columns,
        )
        for warning in table.attrs["warnings"]:
            warnings.warn(warning, UserWarning, stacklevel=2)
        return table


class CrossValidation(CvData, _Shown):
    """Out-of-sample error for one response.

    - ``splits``: ``split``, ``n_train``, ``n_test``, ``error`` (mean squared), ``mean_error`` (of
      predicting the training mean), ``size``, ``lambda``
    - ``predictions``: ``split``, ``sample``, ``observed``, ``predicted``, ``lower``, ``upper`` (95%)
    - ``frequencies``: ``feature`` and ``frequency`` for each feature ever selected, most often first
    """


def load_result(folder: str | os.PathLike[str]) -> Result:
    """The fit that ``ecap fit`` or ``Result.save`` wrote to a folder."""
    return Result(**vars(read_fit(folder)))


def load_cv(folder: str | os.PathLike[str]) -> CrossValidation:
    """The cross-validation that ``ecap cv`` or ``CrossValidation.save`` wrote to a folder."""
    return CrossValidation(**vars(read_cv(folder)))
