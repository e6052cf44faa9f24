"""``validate``: a fit against a second cohort."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.api.functions import dataset_from
from ecap_dask.data.align import open_new_matrix
from ecap_dask.data.io.frames import labelled
from ecap_dask.data.names import find_name, nearest
from ecap_dask.data.samples.classes import label_of
from ecap_dask.data.samples.covariates import CovariateCoding
from ecap_dask.data.selection import Selection
from ecap_dask.errors import EcapError
from ecap_dask.messages import in_words
from ecap_dask.pipeline import second_cohort
from ecap_dask.results.result import ExternalValidation, load_result


def validate(
    result: Any,
    X: Any,
    y: Any,
    covariates: Any = None,
    *,
    standardise: bool = False,
    case: Any = None,
    groups: Any = None,
    weights: Any = None,
    kinship: Any = None,
    na_values: Any = None,
    keep_samples: Any = None,
    drop_samples: Any = None,
    **columns: Any,
) -> ExternalValidation:
    """Score a fit on a second cohort: a ``Result``, a fitted estimator, or the folder of one.

    X, y and ``covariates`` are as in the fit, and ``columns`` are its ``entry``, ``strata``, ``offset`` or
    ``exposure``. With ``standardise``, each feature first gets the mean and spread that it had in training.
    ``case`` names the case or the event, if its label differs here. Samples with one label in ``groups``
    count as one in the intervals. ``kinship`` relates the samples to the training ones.
    """
    fit = load_result(result) if isinstance(result, str | os.PathLike) else getattr(result, "result_", result)
    if not hasattr(fit, "selected"):
        raise EcapError("validate takes a fit: a Result, a fitted estimator, or the folder of one.")
    if unknown := columns.keys() - {"event", "entry", "strata", "offset", "exposure"}:
        raise TypeError(f"validate() got an unexpected keyword argument {unknown.pop()!r}")
    first = second_cohort.parts_of(fit)[0]
    codes = first.covariates.codes_for_new_samples(na_values)
    if isinstance(X, str | os.PathLike):
        X = open_new_matrix([os.fspath(X)], first.features, na_values=codes)
    dataset = dataset_from(
        X,
        y,
        _as_in_the_fit(covariates, first.covariates),
        list(codes.entries)
        if na_values is not None
        else [entry for entry in codes.entries if ":" not in entry],
        groups=groups,
        weights=weights,
        settings=second_cohort.reading_settings(first, case),
        selection=Selection(keep_samples, drop_samples),
        outcome_columns=columns,
    )
    found = second_cohort.validate(fit, dataset, standardise=standardise, kinship=kinship)
    for warning in found.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    return found


def _as_in_the_fit(covariates: Any, coding: CovariateCoding) -> pd.DataFrame | None:
    """The fit's covariates in its order, with those that were categories as text."""
    if not coding.names:
        return None
    if covariates is None:
        raise EcapError(f"The model was fitted with covariates ({in_words(coding.names)}); give them too.")
    frame = pd.DataFrame(labelled(covariates)).infer_objects()
    if isinstance(covariates, np.ndarray | list) and frame.shape[1] == len(coding.names):
        frame = frame.set_axis(coding.names, axis=1)
    given, chosen = list(map(str, frame.columns)), {}
    for name in coding.names:
        if (place := find_name(name, given, "covariates")) is None:
            raise EcapError(f"The covariates lack {name!r}. {nearest(name, given)}")
        column = frame.iloc[:, place]
        chosen[name] = column.astype(object).map(label_of) if name in coding.levels else column
    return pd.DataFrame(chosen)
