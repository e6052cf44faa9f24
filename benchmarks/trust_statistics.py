"""The calibration grid's cells as summary statistics: a GWAS of each trait's chromosome, and then finemap."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.trust_data import CHROMOSOMES, Study


def gwas(X: np.ndarray, y: np.ndarray, design: np.ndarray) -> pd.DataFrame:
    """Least squares beside the covariates, with gaps at the mean. A skewed y gets normal scores first."""
    basis, called = np.linalg.qr(design)[0], np.isfinite(X).sum(axis=0)
    y = y - basis @ (basis.T @ y)
    y = stats.norm.ppf(stats.rankdata(y) / (len(y) + 1)) if stats.shapiro(y).pvalue < 1e-3 else y
    X, y = (own - basis @ (basis.T @ own) for own in (np.where(np.isnan(X), np.nanmean(X, axis=0), X), y))
    squares, dof = (X * X).sum(axis=0), len(y) - basis.shape[1] - 1
    squares[squares < 1e-6] = np.nan
    beta = y @ X / squares
    se = np.sqrt((y @ y / squares - beta**2) / dof)
    return pd.DataFrame({"beta": beta, "se": se, "p": 2 * stats.t.sf(np.abs(beta / se), dof), "n": called})


def fine_map(
    ecap: ModuleType, study: Study, X: Any, family: str, settings: dict[str, Any], is_own: bool
) -> list[list[np.ndarray]]:
    """The LD is that of the study's genotypes, or of a panel of 500 that is drawn from them."""
    n, found = len(X), []
    design = (
        pd.get_dummies(study.covariates, drop_first=True)
        if study.covariates is not None
        else np.zeros((n, 0))
    )
    design = np.column_stack([np.ones(n), design, *[study.ancestry] * bool(np.any(study.ancestry))]).astype(
        float
    )
    people = np.arange(n) if is_own else np.random.default_rng(settings["random_state"]).integers(n, size=500)
    panel = pd.DataFrame(X[people].astype(float)).add_prefix("x")
    for y, columns in zip(study.traits, np.array_split(np.arange(X.shape[1]), CHROMOSOMES), strict=True):
        table = gwas(X[:, columns].astype(float), np.asarray(y, float), design).assign(
            variant=panel.columns[columns]
        )
        result = ecap.finemap(table, reference=panel, ld_samples="study" if is_own else None, **settings)
        found.append([panel.columns.get_indexer(own) for own in result.credible_set_table()["features"]])
    return found
