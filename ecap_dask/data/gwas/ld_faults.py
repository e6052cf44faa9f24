"""What can be wrong with a matrix that is given as LD."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

_ROUNDING = 0.02
_MOST_CHECKED = 1000
_CURE = "Give signed correlations, as `plink --r square` writes them, or the genotypes as --reference."


def complete_variants(values: np.ndarray) -> np.ndarray:
    """Which variants to keep so that no correlation is missing. A constant one has NaN or zeros."""
    gaps = ~np.isfinite(values)
    keep = ~gaps.diagonal() & ((values.diagonal() != 0) | values.any(axis=1))
    counts = gaps[:, keep].sum(axis=1) * keep if gaps.any() else np.zeros(1)
    while counts.max() > 0:
        keep[worst := counts.argmax()] = False
        counts = (counts - gaps[:, worst]) * keep
    return keep


def fill_triangle(values: np.ndarray) -> None:
    """Mirror a matrix of which only one half was written."""
    if len(values) > 1 and not (values[0, 1:].any() and values[1:, 0].any()):
        lower, upper = np.tril(values, -1), np.triu(values, 1)
        if not (lower.any() and upper.any()):
            values += lower.T + upper.T


def fault_of(values: np.ndarray, z: np.ndarray, label: str) -> str | None:
    """A sentence, or None. ``z`` is for the alleles that the matrix counts."""
    if np.abs(values.diagonal() - 1).max() > _ROUNDING:
        return f"{label} is no correlation matrix: its diagonal is not 1. {_CURE}"
    if max(values.max(), -values.min()) > 1 + _ROUNDING:
        return f"{label} is no correlation matrix: it has values beyond −1 and 1. {_CURE}"
    for start in range(0, len(values), 256):
        band = slice(start, start + 256)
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


def _looks_unsigned(values: np.ndarray, z: np.ndarray, label: str) -> bool:
    """True LD can be all positive, in one block of haplotypes or in a formula such as ρ^|i − j|."""
    upper = np.triu(np.ones(values.shape, dtype=bool), 1)
    linked = upper & (values > 0.5) & np.outer(np.abs(z) > 2, np.abs(z) > 2)
    if ".vcor2" in label or (np.outer(z, z)[linked] < 0).sum() > 0.05 * linked.sum():
        return True
    # Signed estimates near zero would be negative about half the time.
    entries = values[upper]
    return len(np.unique(entries)) > 2 * len(z) and (entries < 0.02).mean() > 0.02
