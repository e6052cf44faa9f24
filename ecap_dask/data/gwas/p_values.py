"""The p-values of summary statistics, which may be Student's t or normal z-scores."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from ecap_dask.model import p_values

_NORMAL = 1e12  # degrees of freedom


def minus_log10_p(table: pd.DataFrame, dof: float | None = None) -> np.ndarray:
    """The file's own where it has one that agrees with z. ``dof`` is for rows that are not known to be t."""
    dofs, given = (table[name].to_numpy(float) for name in ("dof", "minus_log10_p"))
    dofs = dofs if dof is None else np.where(np.isfinite(dofs), dofs, dof)
    return np.where(np.isnan(given), of_statistics(table["z"].to_numpy(float), dofs), given)


def of_statistics(t: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """−log₁₀ p. Where ``dofs`` is infinite or NaN, the statistic is normal."""
    found, rows = p_values.of_z(t), (dofs < _NORMAL) & np.isfinite(t)
    found[rows] = p_values.of_t(t[rows], dofs[rows])
    return found


def normal_size(t: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """The |z| with about the p-value of this t."""
    dofs = np.minimum(dofs, _NORMAL)
    return np.sqrt((dofs - 0.5) * np.log1p(t * t / dofs))


def size_of(minus_log10: np.ndarray, dofs: np.ndarray | float = np.inf) -> np.ndarray:
    """The |z| or |t| that has this p-value."""
    sizes, dofs = np.full(len(minus_log10), np.nan), np.broadcast_to(dofs, len(minus_log10))
    known = ~np.isnan(minus_log10)
    sizes[known] = np.abs(ndtri_exp(-minus_log10[known] * np.log(10) - np.log(2)))
    rows = np.flatnonzero((dofs < _NORMAL) & np.isfinite(sizes))
    wanted, dof = sizes[rows], dofs[rows]

    def t_of(roots: np.ndarray) -> np.ndarray:
        return np.sqrt(dof * np.expm1(np.minimum(roots**2 / (dof - 0.5), 35)))

    roots, rough = wanted.copy(), (wanted > 2) & (dof < 1e4)
    for _ in range(3 * rough.any()):  # the inverse of ``normal_size`` is close, and these give every digit
        roots[rough] *= wanted[rough] / size_of(p_values.of_t(t_of(roots)[rough], dof[rough]))
    sizes[rows] = t_of(roots)
    return sizes
