"""Two-sided p-values as −log₁₀, which stays finite however small they are."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, betaln, log_ndtr

SMALLEST = 1e-300
_TABLE, _AT_ONCE = 4096, 2**15


def of_z(z: np.ndarray) -> np.ndarray:
    return np.abs(log_ndtr(-np.abs(z)) + np.log(2)) / np.log(10)


def of_t(t: np.ndarray, dof: np.ndarray) -> np.ndarray:
    return np.abs(_log_p(np.minimum(t * t / (t * t + dof), 1 - 1e-16), dof)) / np.log(10)


def of_correlation(r: np.ndarray, dof: int) -> np.ndarray:
    """By Student's t on ``dof`` degrees of freedom."""
    if len(r) <= 2 * _TABLE:
        return np.abs(_log_p(np.minimum(r * r, 1 - 1e-16), dof)) / np.log(10)
    # What the normal tail leaves of log p is so smooth that a table gives it to seven digits.
    roots = np.linspace(0, _deviance(max(np.nanmax(r), -np.nanmin(r)), dof) ** 0.25, _TABLE) ** 2
    rest = _log_p(np.minimum(-np.expm1(-(roots**2) / dof), 1 - 1e-16), dof) + roots**2 / 2
    slopes, found = np.diff(rest) / np.maximum(np.diff(roots), 1e-300), np.empty(len(r))
    for start in range(0, len(r), _AT_ONCE):
        root = np.sqrt(_deviance(r[start : start + _AT_ONCE], dof))
        place = np.nan_to_num(np.sqrt(root / max(roots[-1], 1e-300))) * (_TABLE - 1)
        cell = np.minimum(place.astype(np.intp), _TABLE - 2)
        log_p = rest[cell] + slopes[cell] * (root - roots[cell]) - root * root / 2
        found[start : start + _AT_ONCE] = np.abs(log_p) / np.log(10)
    return found


def _deviance(r: np.ndarray, dof: int) -> np.ndarray:
    return -dof * np.log1p(-np.minimum(r * r, 1 - 1e-16))


def _log_p(squares: np.ndarray, dof: np.ndarray | int) -> np.ndarray:
    half, p = dof / 2, betainc(dof / 2, 0.5, 1 - squares)
    logs, tiny = np.log(np.maximum(p, SMALLEST)), p < SMALLEST
    half = np.broadcast_to(half, len(p))[tiny]
    leading = half * np.log1p(-squares[tiny]) - 0.5 * np.log(squares[tiny])  # of the series
    logs[tiny] = leading - np.log(half) - betaln(half, 0.5)
    return logs


def as_columns(minus_log10: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "p_value": np.maximum(10.0 ** -np.minimum(minus_log10, 301), SMALLEST),
        "minus_log10_p": minus_log10,
    }


def notices_on(minus_log10: np.ndarray) -> list[str]:
    count = int(np.count_nonzero(minus_log10 > -np.log10(SMALLEST)))
    return [f"{count:,} p-values under {SMALLEST:g} are written as that. minus_log10_p has them."] * (
        count > 0
    )
