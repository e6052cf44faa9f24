"""Each row's z, effect and error, from whichever statistics it has."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import ndtri, ndtri_exp

from ecap_dask.data.gwas.rounding import largest_error
from ecap_dask.data.io.table import RowBatch

_SIGNS = {"+": 1.0, "+1": 1.0, "1": 1.0, "-": -1.0, "−": -1.0, "-1": -1.0, "0": 0.0, "?": np.nan}
_CHECKED = 5000
_MOST_ROUNDING = 0.2  # the largest error in a log Bayes factor


def scores(batch: RowBatch, counts: Counter[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """z, beta and se, with NaN. ``counts`` gains what the notices tell of."""
    beta, se, z = batch.numbers("beta"), batch.numbers("se"), batch.numbers("z")
    batch.refuse(se < 0, "se", "is negative. Check the column, or name another with --column se=NAME.")
    ratio = batch.numbers("odds_ratio")
    batch.refuse(ratio < 0, "odds_ratio", "is negative. If it is a logarithm, give --column beta=NAME.")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        from_ratio = np.isnan(beta)
        beta = _finite(np.where(from_ratio, np.log(ratio), beta))
        se = _finite(np.where(se > 0, se, np.nan))
        counts["opposed"] += int((z * beta < 0).sum())
        z = _finite(np.where(z * beta < 0, -z, z))
        from_effect = np.isnan(z)
        z = _finite(np.where(from_effect, beta / se, z))
        if not counts["compared"]:
            _compare_with_p(batch, z, counts)
        if batch.columns.keys() & {"p", "log10_p"}:
            counts["sharpened"] += _undo_rounding(batch, z, largest_error(beta, se) * from_effect)
        if batch.columns.keys() & {"p", "log10_p"} and np.isnan(z).any():
            rows = np.flatnonzero(np.isnan(z))
            z[rows] = _from_p(batch.take(rows), beta[rows])
            counts["from p"] += int(np.isfinite(z[rows]).sum())
        if np.isnan(z).any():
            lower, upper = (batch.numbers(side) for side in ("ci_lower", "ci_upper"))
            width = np.where(np.isnan(ratio), upper - lower, np.log(upper / lower))
            z = np.where(np.isfinite(z) | ~(width > 0), z, beta / width * 2 * ndtri(0.975))
        if "p" in batch.columns:
            batch.refuse(
                np.isinf(z),
                "p",
                "gives no z, and this may be the strongest variant. Add its standard error, or write the "
                "p-value in full, as in 1e-400.",
            )
        z = _finite(z)
        return z, beta, _finite(np.where(np.isnan(se) & (beta / z > 0), beta / z, se))


def _undo_rounding(batch: RowBatch, z: np.ndarray, errors: np.ndarray) -> int:
    """Take a large z from the p-value where the effect and error are rounded and agree with it."""
    rows = np.flatnonzero((errors * np.abs(z) > _MOST_ROUNDING) & (np.abs(z) > 2))
    try:
        sizes = _size_of_z(batch.take(rows))
    except ValueError:  # p is not needed, so it may be text such as <0.001
        return 0
    agrees = np.abs(sizes - np.abs(z[rows])) <= 1.1 * errors[rows]
    z[rows[agrees]] = np.copysign(sizes, z[rows])[agrees]
    return int(agrees.sum())


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _from_p(batch: RowBatch, beta: np.ndarray) -> np.ndarray:
    sign = np.sign(beta)
    if "sign" in batch.columns and np.isnan(sign).any():
        cells = batch.text("sign", dashes=True).to_pylist()
        wrong = np.array([cell is not None and cell not in _SIGNS for cell in cells])
        batch.refuse(wrong & np.isnan(sign), "sign", "is neither + nor -. Give the effect or z instead.")
        sign = np.where(np.isnan(sign), [_SIGNS.get(cell, np.nan) for cell in cells], sign)
    if "p" in batch.columns:
        p = batch.numbers("p")
        batch.refuse((p < 0) | (p > 1), "p", "is not from 0 to 1. For −log10 p, give --column log10_p=NAME.")
    return sign * _size_of_z(batch)


def _size_of_z(batch: RowBatch) -> np.ndarray:
    # Programs disagree on the sign of a column of log10 p.
    log10_p, p = -np.abs(batch.numbers("log10_p")), batch.numbers("p")
    log10_p = np.where(np.isnan(log10_p), np.log10(p), log10_p)
    tiny = np.flatnonzero((p < 1e-300) & np.isnan(batch.numbers("log10_p")))
    if len(tiny) and pa.types.is_string(batch.columns["p"].type):
        for row, cell in zip(tiny, pc.take(batch.text("p"), tiny).to_pylist(), strict=True):
            mantissa, _, exponent = cell.lower().replace(",", ".").replace("−", "-").partition("e")
            log10_p[row] = np.log10(float(mantissa)) + int(exponent or 0)
    return -ndtri_exp(log10_p * np.log(10) - np.log(2))


def _compare_with_p(batch: RowBatch, z: np.ndarray, counts: Counter[str]) -> None:
    """An error on the odds ratio's own scale, or an odds ratio called an effect, shows against p."""
    rows = np.flatnonzero(np.isfinite(z))[:_CHECKED]
    try:
        size = _size_of_z(batch.take(rows))
    except ValueError:  # p is not needed, so it may be text such as <0.001
        return
    counts["compared"] += int(np.isfinite(size).sum())
    counts["unlike p"] += int((np.abs(np.abs(z[rows]) - size) > 0.3 + 0.25 * size).sum())
