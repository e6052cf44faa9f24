"""Whether statistics can be those of the very samples that gave the LD.

If they are, each variant's correlation r with the trait is a product with one vector. So r lies in the
span of the LD matrix R, r'R⁺r is at most 1, and beside the signals the other variants predict each r as
closely as R says. None of that depends on how many signals there are, or on how strong.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_LEAST_ERROR = 0.002  # the variance of a z-score's error that is always let pass
_NO_ERROR = 2e-5  # the same, that floating point alone can cause
_MOST_SIGNALS, _WINDOW, _AROUND = 100, 512, 96
_CAP, _EXCESS = 25.0, 1.5  # of one squared residual; and of their mean, beyond its sampling error
_OUTLIER = 7.0


def linear(t: np.ndarray, dof: float) -> np.ndarray:
    """√dof times the correlation with the trait. Unlike t, that is linear in the LD."""
    return t if dof == math.inf else t * np.sqrt(dof / (t * t + dof - 1))


def student(z: np.ndarray, dof: float) -> np.ndarray:
    """The inverse of ``linear``."""
    return z if dof == math.inf else z * np.sqrt((dof - 1) / np.maximum(dof - z * z, 1e-13 * dof))


class Misfit(NamedTuple):
    distance: float
    """Over 1 if the z-scores cannot have come from this LD."""
    spread: float
    """Over 1 if the typical variant fits worse than the tolerance allows."""
    deviance: float
    """The χ² that the signals leave, and a penalty for each of those."""


def misfit(
    z: np.ndarray, factor: np.ndarray, dof: float, rounding: np.ndarray, error: float = _LEAST_ERROR
) -> Misfit:
    """Of ``linear`` z-scores, each of which may be off by ``rounding``."""
    errors = error + rounding**2 / 3
    residuals, explained, deviance = _without_signals(z, factor, dof, errors)
    if explained > dof:
        return Misfit(math.inf, math.inf, math.inf)
    squares, determined = np.zeros(len(z)), np.zeros(len(z), bool)
    for rows in np.array_split(np.arange(len(z)), -(-len(z) // _WINDOW)):
        own = factor[rows] @ factor[rows].T
        np.fill_diagonal(own, 1 + errors[rows])
        inverse = np.linalg.inv(own)
        squares[rows] = (inverse @ residuals[rows]) ** 2 / inverse.diagonal()
        deviance += residuals[rows] @ inverse @ residuals[rows]
        determined[rows] = inverse.diagonal() * errors[rows] > 0.2
    mean = np.minimum(squares, _CAP).mean()
    spread = mean / (_EXCESS + 5 * math.sqrt(2 / len(z)))
    return Misfit(
        float(max(spread, squares[determined].max(initial=0) / _OUTLIER**2)),
        float(mean / _EXCESS),
        float(deviance),
    )


def _without_signals(
    z: np.ndarray, factor: np.ndarray, dof: float, errors: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The residuals of forward selection, the χ² that it explains, and the penalty for its steps."""
    residuals, left, explained = z.copy(), 1 + errors, 0.0
    cost = 2 * math.log(len(z)) + 4
    columns = np.zeros((min(_MOST_SIGNALS, len(z)), len(z)))
    for step in range(len(columns)):
        best = int((gains := residuals**2 / left).argmax())
        if gains[best] < cost:
            break
        column = factor @ factor[best] - columns[:step, best] @ columns[:step]
        column[best] = left[best]
        columns[step] = column = column / math.sqrt(left[best])
        residuals -= column * (residuals[best] / math.sqrt(left[best]))
        left, explained = np.maximum(left - column**2, errors / 2), explained + gains[best]
    return residuals, explained, cost * int(columns.any(axis=1).sum())


def effects_are_absurd(z: np.ndarray, factor: np.ndarray, model: np.ndarray) -> bool:
    """Whether a model mends small errors in the LD, by giving near-copies effects that dwarf every z."""
    if len(model) < 2:
        return False
    correlations = factor[model] @ factor[model].T
    np.fill_diagonal(correlations, 1 + 1e-9)
    sizes = np.abs(np.linalg.solve(correlations, z[model])) / np.abs(z).max()
    return bool(sizes.max() > 4 or np.count_nonzero(sizes > 2) > 2)


def leaves_errors(z: np.ndarray, factor: np.ndarray, model: np.ndarray, rounding: float) -> bool:
    """Whether the z-scores differ from the LD by more than rounding. A model can mend only a few errors."""
    left = z - factor @ np.linalg.lstsq(factor[model], z[model], rcond=None)[0]
    return misfit(left, factor, math.inf, np.full(len(z), rounding), _NO_ERROR).distance > 1


def outside_the_span(readings: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The sum of squares of each row of z-scores that no effects can give, near the strongest variant."""
    first = max(int(np.abs(readings[0]).argmax()) - _AROUND, 0)
    rows = slice(first, first + 2 * _AROUND)
    values, vectors = np.linalg.eigh(factor[rows] @ factor[rows].T)
    return np.square(readings[:, rows] @ vectors[:, values < _NO_ERROR]).sum(axis=1)
