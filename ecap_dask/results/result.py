"""What a fit and a cross-validation return."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ecap_dask.data.io.locations import output_path
from ecap_dask.errors import EcapError
from ecap_dask.migrations.pickles import state_of_result
from ecap_dask.results import answer, report
from ecap_dask.results.brief import Brief
from ecap_dask.results.external import (
    ExternalData,
    check_folder,
    external_brief,
    read_external,
    write_external,
)
from ecap_dask.results.fields import CredibleSet, CvData, Diagnostics, FitData, LambdaCurve
from ecap_dask.results.folder import are_classes, read_cv, read_fit, response_folders
from ecap_dask.results.kinds import CV, FIT, Kind, entries
from ecap_dask.results.multiclass import ClassCvs, ClassFits
from ecap_dask.results.multiclass_answer import class_brief
from ecap_dask.results.prediction import predict, predict_classes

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
        strata: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """``prediction``, ``lower`` and ``upper`` for each sample of X, indexed by sample.

        Features are matched by name where X has names, and else by position. ``prediction`` is
        ``"average"`` or ``"selected"``; the default is the fit's. X and ``covariates`` may be paths.
        ``attrs["notices"]`` says what was matched or imputed. ``kinship``, for a fit that was given one,
        relates the new samples to the training ones.

        For survival times, ``times`` adds the chance of surviving each. ``strata``, ``offset`` and
        ``exposure`` are those of the new samples, if the fit had them.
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
            columns={"strata": strata, "offset": offset, "exposure": exposure},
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


class _Classes:
    def save(
        self: Any, folder: str | os.PathLike[str], *, overwrite: bool = False, hide_samples: bool = False
    ) -> None:
        """Write a folder for each class, and one report of them all."""
        folder, parts = output_path(folder), list(self.by_class.values())
        places = response_folders([part.response for part in parts], folder)
        if not overwrite and entries(folder) and not set(places) <= set(entries(folder)):
            raise EcapError(f"{folder} is not empty. Choose another folder, or pass overwrite=True.")
        for part, place in zip(parts, places, strict=True):
            report.save(part, place, overwrite=overwrite, hide_samples=hide_samples)
        report.write_index(folder, places, hide_samples)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {brief_of(self).headline}>"


class MulticlassResult(_Classes, ClassFits):
    """Several classes, each against the rest. ``by_class`` has a ``Result`` for each label."""

    def predict(
        self,
        X: Any,
        covariates: Any = None,
        *,
        prediction: str | None = None,
        na_values: Any = None,
        kinship: Any = None,
    ) -> pd.DataFrame:
        """The likeliest ``class``, and each ``probability_<label>``. The options are those of ``Result``."""
        table = predict_classes(
            self, X, covariates, prediction=prediction, na_values=na_values, kinship=kinship
        )
        for warning in table.attrs["warnings"]:
            warnings.warn(warning, UserWarning, stacklevel=2)
        return table


class MulticlassCrossValidation(_Classes, ClassCvs):
    """Of several classes: ``scores``, ``confusion``, ``predictions``, and each one's own in ``by_class``."""


class ExternalValidation(ExternalData):
    """A fit's scores in a second cohort.

    - ``table``: a row for each ``score``, with its ``value`` and 95% interval (``lower``, ``upper``); the
    value with no features (``baseline``, ``covariates_alone``); and the ``gain`` over the latter, or without
      covariates the former (``gain_lower``, ``gain_upper``). The rows on calibration come last.
    - ``predictions``: as a cross-validation's, with ``baseline`` and ``from_covariates``
    """

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, hide_samples: bool = False
    ) -> None:
        """Write the folder that ``ecap validate`` writes, report included."""
        check_folder(folder := output_path(folder), overwrite)
        write_external(self, folder)
        report.write_validation(folder, self, hide_samples)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {brief_of(self).headline}>"


def brief_of(outcome: Any) -> Brief:
    """Of several classes, or of a second cohort."""
    if isinstance(outcome, ExternalData):
        return external_brief(outcome)
    return class_brief(outcome, None) if isinstance(outcome, ClassFits) else class_brief(None, outcome)


def load_result(folder: str | os.PathLike[str]) -> Any:
    """The ``Result`` or ``MulticlassResult`` that ``ecap fit`` or ``save`` wrote to a folder."""
    return _of_classes(MulticlassResult, FIT, load_result, folder) or Result(**vars(read_fit(folder)))


def load_cv(folder: str | os.PathLike[str]) -> Any:
    """The ``CrossValidation`` that ``ecap cv`` or ``save`` wrote to a folder, or that of several classes."""
    return _of_classes(MulticlassCrossValidation, CV, load_cv, folder) or CrossValidation(
        **vars(read_cv(folder))
    )


def load_validation(folder: str | os.PathLike[str]) -> ExternalValidation:
    """What ``ecap validate`` or ``ExternalValidation.save`` wrote to a folder."""
    return ExternalValidation(**vars(read_external(folder)))


def _of_classes(together: Any, kind: Kind, load: Any, folder: str | os.PathLike[str]) -> Any:
    places = [] if kind.is_in(folder) else [place for place in entries(Path(folder)) if kind.is_in(place)]
    if not are_classes(places):
        return None
    if (found := together.of([load(place) for place in places])) is None:
        raise EcapError(f"{folder} lacks the {kind.noun} of some classes. Repeat the command that wrote it.")
    return found
