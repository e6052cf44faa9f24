"""Two-sided p-values as −log₁₀, which stays finite however small they are."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, betaln, log_ndtr

SMALLEST = 1e-300
_TABLE = 4096


def of_z(z: np.ndarray) -> np.ndarray:
    return np.abs(log_ndtr(-np.abs(z)) + np.log(2)) / np.log(10)


def of_correlation(r: np.ndarray, dof: int) -> np.ndarray:
    """By Student's t on ``dof`` degrees of freedom."""
    squares = np.minimum(r * r, 1 - 1e-16)
    deviance = -dof * np.log1p(-squares)
    if len(r) <= 2 * _TABLE:
        return np.abs(_log_p(squares, dof)) / np.log(10)
    # What the normal tail leaves of log p is so smooth that a table gives it to seven digits.
    roots = np.linspace(0, np.nanmax(deviance) ** 0.25, _TABLE) ** 2
    rest = _log_p(np.minimum(-np.expm1(-(roots**2) / dof), 1 - 1e-16), dof) + roots**2 / 2
    place = np.nan_to_num(np.sqrt(np.sqrt(deviance) / max(roots[-1], 1e-300))) * (_TABLE - 1)
    cell = np.minimum(place.astype(np.intp), _TABLE - 2)
    slopes = np.diff(rest) / np.maximum(np.diff(roots), 1e-300)
    return np.abs(rest[cell] + slopes[cell] * (np.sqrt(deviance) - roots[cell]) - deviance / 2) / np.log(10)


def _log_p(squares: np.ndarray, dof: int) -> np.ndarray:
    half, p = dof / 2, betainc(dof / 2, 0.5, 1 - squares)
    logs, tiny = np.log(np.maximum(p, SMALLEST)), p < SMALLEST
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
