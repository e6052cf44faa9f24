"""Variants that only part of a study has, as in a meta-analysis."""

from __future__ import annotations

import numpy as np
import pandas as pd

_WHOLE = 0.95  # a share of the samples from which a variant counts as complete
_CLEARLY_PARTIAL, _FEWEST_PARTIAL = 0.7, 0.05  # by the errors alone: a variant's share, and that of such ones
_COMMON = 0.01


def shares_of(table: pd.DataFrame, trust_errors: bool) -> tuple[np.ndarray, str]:
    """Each variant's share of the study's samples, and what showed it if the sample sizes did not."""
    sizes, source = table["n"].to_numpy(float), ""
    if np.fmax.reduce(sizes) > np.fmin.reduce(sizes):
        shares = sizes / np.nanquantile(sizes, 0.95)
    elif table["cohorts"].nunique() > 1:
        shares, source = _by_cohorts(table), "The cohorts that have each variant"
    elif trust_errors:
        shares, source = _by_errors(table), "The standard errors and frequencies"
    else:
        shares = np.ones(len(table))
    return np.where(shares <= _WHOLE, shares, 1.0), source


def own_noise(shares: np.ndarray) -> np.ndarray:
    """The variance that the lacking samples add to z / √share. Beside partial variants few are whole."""
    return 1 / (np.minimum(shares, _WHOLE) if (shares < 1).any() else shares) - 1


def _precisions(table: pd.DataFrame) -> np.ndarray:
    """In proportion to the samples, by the file's frequencies and by the panel's; shape (2, variants)."""
    minor = table["maf"].to_numpy(float)
    variances = np.array(
        [np.where(minor >= _COMMON, 2 * minor * (1 - minor), np.nan), table["panel_variance"]]
    )
    return 1 / (variances * table["se"].to_numpy(float) ** 2)


def _by_cohorts(table: pd.DataFrame) -> np.ndarray:
    """Variants of the same cohorts have the same samples. Without errors, cohorts are taken to be equal."""
    cohorts = table["cohorts"].reset_index(drop=True)
    counts = cohorts.str.count(r"\+").to_numpy(float, na_value=np.nan)
    shares, most = counts / np.nanmax(counts), counts == np.nanmax(counts)
    for precisions in _precisions(table)[::-1]:
        if np.isfinite(precisions[most]).any():
            usual = (
                pd.Series(precisions).groupby(cohorts).transform("median").to_numpy(float, na_value=np.nan)
            )
            shares = np.where(np.isnan(usual) | most, shares, usual / np.nanmedian(precisions[most]))
    return shares


def _by_errors(table: pd.DataFrame) -> np.ndarray:
    """An error is smaller with more samples. Ancestry moves it too, so only a large loss counts."""
    own, by_panel = _precisions(table)
    if np.isfinite(own).sum() < 20:
        return np.ones(len(table))
    shares = own / np.nanquantile(own, 0.8)
    partial = shares < _CLEARLY_PARTIAL
    if np.isfinite(by_panel).any():
        partial &= ~(by_panel > 0.85 * np.nanquantile(by_panel, 0.8))
    return np.where(partial & (partial.mean() >= _FEWEST_PARTIAL), shares, 1.0)


def completed(z: np.ndarray, factor: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What z would be had every variant been typed in the whole study, of which each has these shares."""
    # The covariance of z is G G' + 0.01 I, with signals as large as the strongest among thirty variants.
    values, vectors = np.linalg.eigh(factor.T @ factor)
    kept = values > 1e-3
    wide = factor @ (vectors[:, kept] * np.sqrt(1 + (z * z).max() / 30 * values[kept]))
    precisions, scaled = 1 / (1 / shares - 1 + 0.01), z / np.sqrt(shares)
    inner = (wide.T * precisions) @ wide + np.eye(wide.shape[1])
    smooth = wide @ np.linalg.solve(inner, (scaled * precisions) @ wide)
    return np.where(shares < 1, smooth + 0.01 * precisions * (scaled - smooth), z)
