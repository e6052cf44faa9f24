"""One more variant's Bayes factor beside some others, from z-scores and correlations that hold errors.

With Q the χ² of the others, f what they predict of a z-score, l the part of its variance that they leave,
and ν
the effective size of the panel, the residual has the variance l (1 + Q / ν) + 0.3 (Q + f²) / ν. The last term
is for variants that are copies in the panel and not in the study.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, exp, larger, load, log, padded, smaller, splat, store
from ecap_dask.model.columns import pad_rows
from ecap_dask.model.prior import extend_cholesky

_RIDGE, _FLOOR = 0.01, 0.3
_LEAST_VARIANCE = 10.0  # of an effect, on the scale of z
LOGS, RESIDUALS, LEFT, NOISE = range(4)  # rows of Conditional.out


class Conditional(NamedTuple):
    """Rows over the variants are padded to whole lanes."""

    z: np.ndarray
    correlations: np.ndarray  # (rows, variants)
    nu: float
    most_variance: float
    factor: np.ndarray
    along: np.ndarray  # the others' z, and then eight variants' correlations, through that factor
    out: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, correlations: np.ndarray, nu: float, size: int) -> Conditional:
        room = np.zeros((size + 1, size + 1)), aligned(2, size + 1, WIDTH), aligned(4, padded(len(z)))
        most = max(2560.0, 2.0 * float((z * z).max()))
        return cls(pad_rows(z[None])[0], pad_rows(correlations), float(nu), most, *room)


def beside(
    z: np.ndarray, correlations: np.ndarray, others: np.ndarray, nu: float
) -> tuple[np.ndarray, float]:
    """The rows of ``Conditional.out``, and Q. ``correlations`` has a row for each of the ``others``."""
    work = Conditional.of(z, correlations, nu, len(others))
    explained = _fill(work, np.arange(len(others), dtype=np.int32), others.astype(np.int32), len(others))
    return work.out[:, : len(z)], explained


def redraw(work: Conditional, log_weights: np.ndarray, models: np.ndarray, rng: np.random.Generator) -> None:
    """Draw each member of each model again, in place, given the rest. ``correlations`` must be square."""
    weights = np.full(len(work.z), -np.inf)
    weights[: len(log_weights)] = log_weights
    others = np.zeros(models.shape[1], np.int32)
    _redraw(work, weights, models, rng.random((len(models), models.shape[1] + 1)), others)


@kernel
def _fill(work: Conditional, rows: np.ndarray, others: np.ndarray, size: int) -> float:
    factor, along, p, shrink = work.factor, work.along, len(work.z), 1.0 / (1.0 + _RIDGE)
    explained, root = 0.0, math.sqrt(shrink)
    for i in range(size):
        for j in range(i):
            factor[i, j] = work.correlations[rows[j], others[i]] * shrink
        extend_cholesky(factor, i)
        value = work.z[others[i]] * root
        for j in range(i):
            value -= factor[i, j] * along[0, j, 0]
        along[0, i, 0] = value = value / factor[i, i]
        explained += value * value
    lower, extra = along.shape[1] * WIDTH, _RIDGE if size else 0.0
    for at in range(0, p, WIDTH):
        fitted, left = splat(0.0), splat(1.0)
        for i in range(size):
            part = load(work.correlations, rows[i] * p + at) * root
            for j in range(i):
                part -= load(along, lower + j * WIDTH) * factor[i, j]
            part *= 1.0 / factor[i, i]
            store(along, lower + i * WIDTH, part)
            fitted, left = fitted + part * along[0, i, 0], left - part * part
        left, residual = larger(left, 0.0), load(work.z, at) - fitted
        noise = (
            left * (1.0 + explained / work.nu) + (explained + fitted * fitted) * (_FLOOR / work.nu) + extra
        )
        square, gain = residual * residual / noise, left * left / noise
        wider = smaller(larger(square, 1.0 + _LEAST_VARIANCE * gain), 1.0 + work.most_variance * gain)
        store(work.out, LOGS * p + at, 0.5 * (square - square / wider - log(wider)))
        store(work.out, RESIDUALS * p + at, residual)
        store(work.out, LEFT * p + at, left)
        store(work.out, NOISE * p + at, noise)
    return explained


@kernel
def _redraw(
    work: Conditional, log_weights: np.ndarray, models: np.ndarray, uniforms: np.ndarray, others: np.ndarray
) -> None:
    logs, p = work.out[LOGS], len(work.z)
    for row in range(len(models)):
        model, size = models[row], 0
        for feature in model:
            size += feature >= 0
        for turn in range(size):
            place = (turn + int(uniforms[row, -1] * size)) % size
            for i in range(size - 1):
                others[i] = model[i + (i >= place)]
            _fill(work, others, others, size - 1)
            for i in range(size - 1):
                logs[others[i]] = -np.inf
            peak, mass = -1e300, 0.0
            for j in range(p):
                logs[j] += log_weights[j]
                peak = max(peak, logs[j])
            for at in range(0, p, WIDTH):
                store(logs, at, exp(larger(load(logs, at) - peak, -600.0)))
            for j in range(p):
                mass += logs[j]
            mass *= uniforms[row, turn]
            for j in range(p):
                mass -= logs[j]
                if mass < 0 and logs[j] > 1e-200:
                    model[place] = j
                    break
