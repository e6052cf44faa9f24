"""What can be wrong with a matrix that is given as LD."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import lapack

_ROUNDING = 0.02
_MOST_CHECKED = 1000
BAND = 256
"""Rows at a time, so that no step holds a second matrix."""
_CURE = "Give signed correlations, as `plink --r square` writes them, or the genotypes as --reference."


def complete_variants(values: np.ndarray) -> np.ndarray:
    """Which variants to keep so that no correlation is missing. A constant one has NaN or zeros."""
    keep = np.isfinite(values.diagonal()) & ((values.diagonal() != 0) | values.any(axis=1))
    counts = np.zeros(len(values), int)
    for start in range(0, len(values), BAND):
        counts[start : start + BAND] = (~np.isfinite(values[start : start + BAND]) & keep).sum(axis=1)
    while (counts := counts * keep).any():
        keep[worst := counts.argmax()] = False
        counts -= ~np.isfinite(values[:, worst])
    return keep


def fill_triangle(values: np.ndarray, places: np.ndarray) -> None:
    """Mirror a matrix of which only one half was written. ``places`` are those of its rows in the file."""
    has_lower = has_upper = False
    for start in range(0, len(values), BAND):
        filled, own = np.abs(values[start : start + BAND]) > 0, places[start : start + BAND, None]
        has_lower, has_upper = (
            has_lower or filled[own > places].any(),
            has_upper or filled[own < places].any(),
        )
        if has_lower and has_upper:
            return
    for start in range(0, len(values), BAND):
        band, own = slice(start, start + BAND), places[start : start + BAND, None]
        np.copyto(values[band], values[:, band].T.copy(), where=own < places if has_lower else own > places)


def fault_of(values: np.ndarray, z: np.ndarray, label: str) -> str | None:
    """A sentence, or None. ``z`` is for the alleles that the matrix counts."""
    if np.abs(values.diagonal() - 1).max() > _ROUNDING:
        return f"{label} is no correlation matrix: its diagonal is not 1. {_CURE}"
    if max(values.max(), -values.min()) > 1 + _ROUNDING:
        return f"{label} is no correlation matrix: it has values beyond −1 and 1. {_CURE}"
    for start in range(0, len(values), BAND):
        band = slice(start, start + BAND)
        if np.abs(values[band, start:] - values[start:, band].T).max() > _ROUNDING:
            return f"{label} is no correlation matrix: it is not symmetric. {_CURE}"
    # The costlier checks look only around the strongest variant.
    first = max(min(int(np.abs(z).argmax()) - _MOST_CHECKED // 2, len(z) - _MOST_CHECKED), 0)
    near = slice(first, first + _MOST_CHECKED)
    part = values[near, near]
    if values.min() >= 0 and _looks_unsigned(part, z[near], label):
        return f"{label} is unsigned: it has no negative value, so it seems to hold r² or |r|. {_CURE}"
    slack = 0.1 + 0.01 * np.sqrt(len(part))  # for rounding, and for pairs that lack different samples
    if lapack.spotrf((part + slack * np.eye(len(part))).astype(np.float32), clean=False)[1]:
        return f"{label} is no correlation matrix: it is far from positive semidefinite. {_CURE}"
    return None


def signs_by_frequency(values: np.ndarray, table: pd.DataFrame, signs: np.ndarray) -> np.ndarray:
    """These signs, unless the z-scores agree far better with a matrix that counts every minor allele."""
    z, frequency = (table[name].to_numpy(float) for name in ("z", "frequency"))
    if np.isnan(frequency).any():
        return signs
    some, other = np.argsort(-np.abs(z), kind="stable")[:_MOST_CHECKED], np.where(frequency > 0.5, -1.0, 1.0)
    some = some[np.abs(z[some]) > 2]
    r = np.triu(values[np.ix_(some, some)], 1)
    linked = np.abs(r) > 0.7

    def opposed(own: np.ndarray) -> int:
        return int((np.outer((z * own)[some], (z * own)[some]) * r < 0)[linked].sum())

    return other if opposed(signs) > max(0.2 * linked.sum(), 5 * opposed(other), 4) else signs


def _looks_unsigned(values: np.ndarray, z: np.ndarray, label: str) -> bool:
    """True LD can be all positive, in one block of haplotypes or in a formula such as ρ^|i − j|."""
    upper = np.triu(np.ones(values.shape, dtype=bool), 1)
    linked = upper & (values > 0.5) & np.outer(np.abs(z) > 2, np.abs(z) > 2)
    if ".vcor2" in label or (np.outer(z, z)[linked] < 0).sum() > 0.05 * linked.sum():
        return True
    # Signed estimates near zero would be negative about half the time.
    entries = values[upper]
    return len(np.unique(entries)) > 2 * len(z) and (entries < 0.02).mean() > 0.02
