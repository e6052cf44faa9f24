"""Each row's z, effect and error, from whichever statistics it has.

A file's columns check each other. ``counts`` gathers that evidence over the batches, and what the notices
tell of.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import ndtri

from ecap_dask.data.gwas.p_values import normal_size, size_of
from ecap_dask.data.gwas.rounding import largest_error
from ecap_dask.data.io.table import RowBatch

_SIGNS = {"+": 1.0, "+1": 1.0, "1": 1.0, "-": -1.0, "−": -1.0, "-1": -1.0, "0": 0.0, "?": np.nan}
_NOTABLE, _STRONG = 2.0, 5.0  # |z| from which p is read, and from which a disagreement with it matters
_CHECKED = 5000  # rows at the top, whatever their z
_MOST_ROUNDING = 0.2  # the largest error in a log Bayes factor
_FEWEST_DOF = 8


def scores(batch: RowBatch, n: np.ndarray, usually_t: bool, counts: Counter[str]) -> dict[str, np.ndarray]:
    """``z``, ``beta``, ``se``, ``dof`` and ``minus_log10_p``, with NaN.

    The statistic is taken for Student's t if it is ``usually_t``, unless the p-values show otherwise.
    """
    beta, se, z = batch.numbers("beta"), batch.numbers("se"), batch.numbers("z")
    batch.refuse(se < 0, "se", "is negative. Check the column, or name another with --column se=NAME.")
    ratio = batch.numbers("odds_ratio")
    batch.refuse(ratio < 0, "odds_ratio", "is negative. If it is a logarithm, give --column beta=NAME.")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        beta = _finite(np.where(np.isnan(beta), np.log(ratio), beta))
        se, z = _finite(np.where(se > 0, se, np.nan)), _finite(z)
        notable = np.fmax(np.abs(z), np.abs(beta / se)) > _NOTABLE
        notable[: 0 if counts["compared"] else _CHECKED] = True
        logs = np.full(len(z), np.nan)
        logs[notable] = _if_readable(batch.take(np.flatnonzero(notable)))
        sizes = size_of(logs)
        if _prefers(np.abs(beta / se * ratio), np.abs(beta / se), sizes, "errors of ratios", counts):
            se = se / ratio
        if _is_no_z(z, beta / se, sizes, counts):
            z = np.full(len(z), np.nan)
        counts["opposed"] += int((z * beta < 0).sum())
        from_effect = np.isnan(z)
        z = _finite(np.where(from_effect, beta / se, np.where(z * beta < 0, -z, z)))
        if np.isnan(n).all() and not counts["dof"]:
            counts["dof"] = _dof_of_p(z, sizes)
        dof = np.where(np.isnan(n), counts["dof"], n - 2)
        dof[~(dof >= _FEWEST_DOF)] = np.inf
        dof = dof if _is_student(z, dof, sizes, usually_t, counts) else np.full(len(z), np.inf)
        errors = largest_error(beta, se) * from_effect
        logs[~_agrees_with_p(z, dof, errors, sizes, counts)] = np.nan
        counts["sharpened"] += _undo_rounding(z, dof, errors, logs)
        if batch.columns.keys() & {"p", "log10_p"} and np.isnan(z).any():
            rows = np.flatnonzero(np.isnan(z))
            signs, logs[rows] = (
                _signs(batch.take(rows), beta[rows]),
                _minus_log10(batch.take(rows), strict=True),
            )
            z[rows] = signs * size_of(logs[rows], dof[rows])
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
        se = _finite(np.where(np.isnan(se) & (beta / z > 0), beta / z, se))
        return {
            "z": z,
            "beta": beta,
            "se": se,
            "dof": dof,
            "minus_log10_p": np.where(np.abs(z) > _NOTABLE, _finite(logs), np.nan),
        }


def _prefers(
    first: np.ndarray, second: np.ndarray, sizes: np.ndarray, name: str, counts: Counter[str]
) -> bool:
    """Whether the p-values match the first reading of |z|, in the rows so far where the two differ."""
    gaps = np.abs(first - second)
    telling = (gaps > 0.05 + 0.03 * sizes) & (sizes > 1)
    counts[name] += int((telling & (np.abs(first - sizes) < gaps / 4)).sum())
    counts[f"not {name}"] += int((telling & (np.abs(second - sizes) < gaps / 4)).sum())
    if is_preferred := counts[name] > 4 * counts[f"not {name}"] + 1:
        counts[f"took {name}"] += len(first)
    return is_preferred


def _is_no_z(z: np.ndarray, wald: np.ndarray, sizes: np.ndarray, counts: Counter[str]) -> bool:
    """Whether a column named like z holds something else, such as SAIGE's score statistic."""
    both = np.isfinite(z * wald) & (np.abs(wald) > 1)
    counts["z and effect"] += int(both.sum())
    counts["z unlike effect"] += int((np.abs(np.log(np.abs(z / wald)))[both] > 0.4).sum())
    if 2 * counts["z unlike effect"] <= counts["z and effect"]:
        return False
    if _prefers(np.abs(z), np.abs(wald), sizes, "z", counts):
        return False
    counts["ignored z"] += len(z)
    return True


def _is_student(
    z: np.ndarray, dof: np.ndarray, sizes: np.ndarray, usually: bool, counts: Counter[str]
) -> bool:
    as_t = normal_size(z, dof)
    telling = ((np.abs(z) - as_t) * sizes > 0.1) & (sizes > 0.5 * as_t) & (sizes < 1.1 * np.abs(z))
    is_lower = sizes < (np.abs(z) + as_t) / 2
    counts["as t"] += int((telling & is_lower).sum())
    counts["as z"] += int((telling & ~is_lower).sum())
    return counts["as t"] + 2 * usually > counts["as z"] + 1


def _dof_of_p(z: np.ndarray, sizes: np.ndarray) -> int:
    """The degrees of freedom for which the p-values are those of Student's t; 0 if there are none such."""
    rows = np.flatnonzero((np.abs(z) > 3) & np.isfinite(sizes))
    t, sizes = np.abs(z[rows]), sizes[rows]
    if len(t) < 5 or t.max() < 1.4 * t.min():  # a constant factor, as of genomic control, would fit too
        return 0
    dofs = np.geomspace(_FEWEST_DOF, 1e4, 400)
    some = np.argsort(t)[np.linspace(0, len(t) - 1, 200).astype(int)]
    errors = np.abs(normal_size(t[some], dofs[:, None]) - sizes[some]).mean(axis=1)
    return round(dofs[errors.argmin()]) if errors.min() < 0.05 * np.abs(t - sizes)[some].mean() else 0


def _agrees_with_p(
    z: np.ndarray, dof: np.ndarray, errors: np.ndarray, sizes: np.ndarray, counts: Counter[str]
) -> np.ndarray:
    """Covariates may have taken up to half of the degrees of freedom."""
    least, most = normal_size(z, dof / 2), np.abs(z)
    gaps = np.maximum(least - sizes, sizes - most) - 1.1 * errors
    # Programs write any p-value under some floor as that floor.
    floor = np.fmax.reduce(sizes, initial=0)
    known = np.isfinite(gaps) & ~((sizes == floor) & (floor > 8) & (most > floor))
    strong = known & (np.fmax(sizes, most) > _STRONG)
    counts["compared"] += int(known.sum())
    counts["unlike p"] += int((known & (gaps > 0.3 + 0.25 * sizes)).sum())
    counts["strong"] += int(strong.sum())
    counts["strong unlike p"] += int((strong & (gaps > 0.2 * sizes)).sum())
    return gaps < 0.02 + 0.01 * most


def _undo_rounding(z: np.ndarray, dof: np.ndarray, errors: np.ndarray, logs: np.ndarray) -> int:
    """Take a large z from the p-value where the effect and error are rounded and agree with it."""
    rows = np.flatnonzero((errors * np.abs(z) > _MOST_ROUNDING) & (np.abs(z) > _NOTABLE))
    sizes = size_of(logs[rows], dof[rows])
    agrees = np.abs(sizes - np.abs(z[rows])) <= 1.1 * errors[rows]
    z[rows[agrees]] = np.copysign(sizes, z[rows])[agrees]
    return int(agrees.sum())


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _signs(batch: RowBatch, beta: np.ndarray) -> np.ndarray:
    sign = np.sign(beta)
    if "sign" in batch.columns and np.isnan(sign).any():
        cells = batch.text("sign", dashes=True).to_pylist()
        wrong = np.array([cell is not None and cell not in _SIGNS for cell in cells])
        batch.refuse(wrong & np.isnan(sign), "sign", "is neither + nor -. Give the effect or z instead.")
        sign = np.where(np.isnan(sign), [_SIGNS.get(cell, np.nan) for cell in cells], sign)
    return sign


def _if_readable(batch: RowBatch) -> np.ndarray:
    try:
        return _minus_log10(batch, strict=False)
    except ValueError:  # p is not needed, so it may be text such as <0.001
        return np.full(len(batch), np.nan)


def _minus_log10(batch: RowBatch, strict: bool) -> np.ndarray:
    # Programs disagree on the sign of a column of log10 p.
    given, p = np.abs(batch.numbers("log10_p")), batch.numbers("p")
    if strict:
        batch.refuse((p < 0) | (p > 1), "p", "is not from 0 to 1. For −log10 p, give --column log10_p=NAME.")
    logs = np.where(np.isnan(given), -np.log10(np.where(p <= 1, p, np.nan)), given)
    tiny = np.flatnonzero((p < 1e-300) & np.isnan(given))
    if len(tiny) and pa.types.is_string(batch.columns["p"].type):
        for row, cell in zip(tiny, pc.take(batch.text("p"), tiny).to_pylist(), strict=True):
            mantissa, _, exponent = cell.lower().replace(",", ".").replace("−", "-").partition("e")
            logs[row] = -np.log10(float(mantissa)) - int(exponent or 0)
    return logs
