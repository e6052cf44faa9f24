"""The functions of the Python interface: thin fronts on the pipeline."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecap_dask.api.runners import runner_from
from ecap_dask.data.dataset import Dataset, from_arrays
from ecap_dask.data.each_class import each_class
from ecap_dask.data.outcome import as_table
from ecap_dask.data.samples.classes import SeveralClasses
from ecap_dask.data.samples.labels import single_column
from ecap_dask.data.selection import Selection
from ecap_dask.data.variants.weights import with_prior_weights
from ecap_dask.errors import EcapError
from ecap_dask.pipeline import cv, screening
from ecap_dask.pipeline.one_model import score_one_model
from ecap_dask.results.result import MulticlassCrossValidation
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from distributed import Client


def log_posterior(
    X: Any,
    y: Any,
    model: Sequence[int] | np.ndarray,
    lam: float = 0.0,
    phi: float = 0.7,
    sigma2: float | None = 1.0,
    g: float | None = None,
    *,
    covariates: Any = None,
    na_values: Any = None,
    alpha: float = 0.999,
    a: float = 0.05,
    c: float = 1.0,
    max_size: int | None = None,
) -> float:
    """The log posterior of one model, less that of the empty model.

    X, shape (n, p), and y, shape (n,), are raw. ``model`` lists column indices. ``g=None`` maximises over
    g, and ``sigma2=None`` integrates σ² out. The result is −∞ for a model that is singular, holds a
    constant column, or exceeds ``max_size`` (by default, one that leaves no degree of freedom).
    """
    if isinstance(sigma2, str) or lam is None or phi is None:
        raise EcapError("log_posterior estimates nothing but g: give lam, phi and sigma2 as numbers.")
    settings = Settings(lam=lam, phi=phi, sigma2=sigma2, g=g, alpha=alpha, a=a, c=c, max_size=max_size)
    return score_one_model(dataset_from(X, y, covariates, na_values), model, settings)


def screen(
    X: Any,
    y: Any,
    keep: int,
    *,
    covariates: Any = None,
    na_values: Any = None,
    keep_samples: Any = None,
    drop_samples: Any = None,
    keep_features: Any = None,
    drop_features: Any = None,
    condition: Any = None,
    missing: str = Settings.missing,
    normalise: str = Settings.normalise,
    n_jobs: int | None = None,
    client: Client | None = None,
) -> pd.DataFrame:
    """The ``keep`` features most correlated with y, given the covariates, the strongest first.

    The columns are ``feature``, ``index`` and ``correlation``, then any annotations of X.
    """
    selection = Selection(keep_samples, drop_samples, keep_features, drop_features, condition)
    return screening.screen(
        dataset_from(X, y, covariates, na_values, selection=selection),
        keep,
        Settings(missing=missing, normalise=normalise),
        runner_from(client, n_jobs),
    )


def cross_validate(
    X: Any,
    y: Any,
    *,
    covariates: Any = None,
    weights: Any = None,
    kinship: Any = None,
    groups: Any = None,
    prior_weights: Any = None,
    na_values: Any = None,
    keep_samples: Any = None,
    drop_samples: Any = None,
    keep_features: Any = None,
    drop_features: Any = None,
    condition: Any = None,
    folds: int = 10,
    repeats: int | None = None,
    test_size: int | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    **settings: Any,
) -> Any:
    """Out-of-sample error, with screening and all tuning inside each training split.

    By default K-fold, ``repeats`` times over. With ``test_size``, ``repeats`` (100) random splits that each
    hold out that many samples. Samples with the same label in ``groups``, shape (n,), are held out together.
    ``weights``, ``kinship`` and ``settings`` are those of ``ECAPRegressor``. With ``family="binary"`` they
    are those of ``ECAPClassifier``, and the splits are stratified. For ``"cox"`` and ``"count"``, y is a
    table with the outcome's columns. The result is a ``CrossValidation``, or for several classes (text, or
    ``family="multiclass"``) a ``MulticlassCrossValidation``.
    """
    chosen, runner = settings_from(settings, random_state), runner_from(client, n_jobs)
    selection = Selection(keep_samples, drop_samples, keep_features, drop_features, condition)
    options = {"weights": weights, "kinship": kinship, "groups": groups, "prior_weights": prior_weights}
    if "family" not in settings and y is not None and _is_text(y):
        chosen = replace(chosen, family="binary")
    datasets, chosen = datasets_from(X, y, covariates, na_values, chosen, selection=selection, **options)
    each = [
        cv.cross_validate(own, chosen, runner, folds=folds, repeats=repeats, test_size=test_size)
        for own in datasets
    ]
    found = MulticlassCrossValidation.of(each) or each[0]
    for warning in found.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    return found


def _is_text(y: Any) -> bool:
    values = np.asarray(single_column(y))
    return (
        values.ndim == 1
        and values.dtype.kind in "OU"
        and pd.to_numeric(pd.Series(values), errors="coerce").isna().all()
    )


def datasets_from(
    X: Any,
    y: Any,
    covariates: Any,
    na_values: Any,
    settings: Settings,
    numbered: bool = False,
    **options: Any,
) -> tuple[list[Dataset], Settings]:
    """One, or one for each of several classes, with seeded settings.

    Two classes that turn out to be more are taken as such if they are text, or may be ``numbered``.
    """
    try:
        dataset = dataset_from(X, y, covariates, na_values, settings=settings, **options)
    except SeveralClasses as found:
        if not (found.is_text or numbered):
            raise
        return datasets_from(X, y, covariates, na_values, replace(settings, family="multiclass"), **options)
    return each_class(dataset) if settings.reads == "labels" else [dataset], settings.seeded()


def dataset_from(
    X: Any,
    y: Any,
    covariates: Any,
    na_values: Any = None,
    prior_weights: Any = None,
    annotations: Any = None,
    **options: Any,
) -> Dataset:
    datasets = with_prior_weights(
        [from_arrays(X, complete(y), covariates, na_values, **options)], prior_weights
    )
    if annotations is not None:
        from ecap_dask.scans.annotate import with_annotations

        datasets = with_annotations(datasets, annotations)
    return datasets[0]


def complete(y: Any) -> Any:
    """As scikit-learn does, refuse a missing response rather than change the number of samples."""
    if y is None:
        raise EcapError("ECAP requires y to be passed, but the target y is None.")
    y = as_table(y) if isinstance(y, np.ndarray) else y
    if (gaps := np.count_nonzero(pd.isna(np.asarray(y := single_column(y))))) > 0:
        raise EcapError(f"Input y contains NaN for {gaps:,} sample(s). Drop those rows from X and y.")
    return y


def settings_from(values: dict[str, Any], random_state: Any) -> Settings:
    known = [field.name for field in fields(Settings) if field.name != "seed"]
    if unknown := sorted(set(values) - set(known)):
        raise TypeError(f"Unknown setting {unknown[0]!r}. The settings are {', '.join(known)}.")
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        random_state = int.from_bytes(random_state.bytes(4), "little")
    return Settings(**values, seed=random_state)
