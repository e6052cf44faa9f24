"""How much of a z-score is lost when a file rounds its numbers."""

from __future__ import annotations

import numpy as np

_SAMPLED, _LEAST_DISTINCT = 1000, 8  # a few round numbers may well be exact
_MOST_DECIMALS, _MOST_DIGITS = 6, 4


def last_digit(values: np.ndarray, least_distinct: int = _LEAST_DISTINCT) -> np.ndarray:
    """The unit of each value's last digit, by the decimals or digits that all have; 0 if those are many."""
    usable = np.isfinite(values) & (values != 0)
    some = np.abs(values[usable][:: len(values) // _SAMPLED + 1])
    if len(np.unique(some)) < least_distinct:
        return np.zeros(len(values))

    def finest_needed(numbers: np.ndarray, most: int) -> float:
        units = (10.0**-count for count in range(most + 1))
        return next((u for u in units if (np.abs(numbers / u - np.round(numbers / u)) < 1e-3).all()), 0.0)

    def magnitudes(numbers: np.ndarray) -> np.ndarray:
        return 10.0 ** np.floor(np.log10(np.maximum(np.abs(numbers), 1e-300)) + 1e-9)

    relative = finest_needed(some / magnitudes(some), _MOST_DIGITS - 1)
    by_digits = relative * magnitudes(values) if relative else np.where(np.isfinite(values), 0.0, np.nan)
    return np.nan_to_num(np.maximum(by_digits, finest_needed(some, _MOST_DECIMALS)))


def largest_error(beta: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Of beta / se. The effect may have been rounded as an odds ratio."""
    with np.errstate(all="ignore"):
        ratio = np.exp(beta)
        unit = np.maximum(last_digit(beta), last_digit(ratio) / ratio)
        of_errors = last_digit(se, 2 if (unit > 0).any() else _LEAST_DISTINCT)  # they are often much alike
        return np.nan_to_num(0.5 * (unit + np.abs(beta / se) * of_errors) / se)
