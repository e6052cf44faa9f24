"""One more variant's Bayes factor beside some others, from z-scores and correlations that hold errors.

Let Q be the χ² of the others in the variant's LD block, f what they predict of its z-score, l the part of its
variance that they leave, and ν the effective size of the panel. The residual then has the variance
l (1 + Q / ν) + 0.3 (Q + f²) / ν. The last term is for variants that are copies in the panel and not in the
study. Two variants are in different blocks if their correlation is exactly 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import (
    WIDTH,
    aligned,
    differs,
    exp,
    larger,
    load,
    log,
    padded,
    splat,
    sqrt,
    store,
    where,
)
from ecap_dask.model.columns import pad_rows
from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.prior import extend_cholesky
from ecap_dask.model.subsets import in_order, model_sizes, trim

_RIDGE, _FLOOR = 0.01, 0.3
_SURE = 1e200  # log odds
_USUAL_G = GPrior.weighted()
LOGS, RESIDUALS, LEFT, NOISE = range(4)  # rows of Conditional.out


class Conditional(NamedTuple):
    """Rows over the variants are padded to whole lanes."""

    z: np.ndarray
    correlations: np.ndarray  # (rows, variants)
    nu: float
    ridge: float  # the variance that each z has of its own, beside others
    floor: float  # in the place of 0.3 above
    unseen: np.ndarray  # the variance that signals too weak to be found add to each z
    g: np.ndarray  # (2, values): the prior variances of an effect on the scale of z, and their weights
    factor: np.ndarray
    along: np.ndarray  # the others' z, and then eight variants' correlations, through that factor
    out: np.ndarray

    @classmethod
    def of(
        cls, z: np.ndarray, correlations: np.ndarray, nu: float, size: int, g: GPrior = _USUAL_G
    ) -> Conditional:
        room = np.zeros((size + 1, size + 1)), aligned(2, size + 1, WIDTH), aligned(4, padded(len(z)))
        count = int(np.searchsorted(g.values, 4 * float((z * z).max()))) + 1  # larger ones add little
        values = np.array([g.values[:count], np.exp(g.log_weights[:count])])
        return cls(
            pad_rows(z[None])[0],
            pad_rows(correlations),
            float(nu),
            _RIDGE,
            _FLOOR,
            aligned(padded(len(z))),
            values,
            *room,
        )


def beside(
    z: np.ndarray, correlations: np.ndarray, others: np.ndarray, nu: float, g: GPrior = _USUAL_G
) -> tuple[np.ndarray, float]:
    """The rows of ``Conditional.out``, and the others' χ². ``correlations`` has a row for each of them."""
    work = Conditional.of(z, correlations, nu, len(others), g)
    explained = _fill(work, np.arange(len(others), dtype=np.int32), others.astype(np.int32), len(others))
    return work.out[:, : len(z)], explained


class Gibbs:
    """Steps that draw one member of each model given the rest. Models are rows, padded with −1."""

    def __init__(
        self, work: Conditional, log_weights: np.ndarray, log_sizes: np.ndarray, rng: np.random.Generator
    ) -> None:
        """``work`` has square correlations. ``log_sizes`` has the prior of one model of each size."""
        self._work, self._rng = work, rng
        self._log_weights = np.pad(log_weights, (0, len(work.z) - len(log_weights)), constant_values=-np.inf)
        self._against = np.append(-np.diff(log_sizes), _SURE)  # one more member, by the number of others

    def pruned(self, models: np.ndarray) -> np.ndarray:
        """Each member is moved or dropped, the weakest first, since it may only mend an error in the LD."""
        return self._sweep(models, np.abs(self._work.z[models]), self._against)

    def resized(self, models: np.ndarray, steps: int) -> np.ndarray:
        """Each step fills or empties a place, chosen among the members' and one vacancy."""
        # A larger model is less likely to choose any one place, which keeps the steps reversible.
        log_none = self._against + np.log1p(1 / (1 + np.arange(len(self._against))))
        for _ in range(steps):
            models = np.pad(trim(in_order(models)), ((0, 0), (0, 1)), constant_values=-1)
            self._step(models, np.arange(len(models)), self._rng.integers(model_sizes(models) + 1), log_none)
        return models

    def moved(self, models: np.ndarray) -> np.ndarray:
        """Each member is drawn again, in random order."""
        return self._sweep(models, self._rng.random(models.shape), np.full(len(self._against), -_SURE))

    def _sweep(self, models: np.ndarray, keys: np.ndarray, log_none: np.ndarray) -> np.ndarray:
        places, sizes = np.where(models < 0, np.inf, keys).argsort(axis=1, kind="stable"), model_sizes(models)
        models = models.copy()
        for turn in range(sizes.max()):
            self._step(models, rows := np.flatnonzero(sizes > turn), places[rows, turn], log_none)
        return models

    def _step(self, models: np.ndarray, rows: np.ndarray, places: np.ndarray, log_none: np.ndarray) -> None:
        models[rows, places] = -1
        others = -np.sort(-models[rows], axis=1)
        order, drawn = np.lexsort(others.T), np.zeros(len(rows), np.int32)  # equal rows share their work
        _draw(self._work, self._log_weights, log_none, others[order], self._rng.random(len(rows)), drawn)
        models[rows[order], places[order]] = drawn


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
    lower, extra, last = along.shape[1] * WIDTH, work.ridge if size else 0.0, work.g.shape[1] - 1
    for at in range(0, p, WIDTH):
        fitted, left, near = splat(0.0), splat(1.0), splat(0.0)
        for i in range(size):
            part = load(work.correlations, rows[i] * p + at) * root
            near += where(differs(part, 0.0), along[0, i, 0] * along[0, i, 0], 0.0)
            for j in range(i):
                part -= load(along, lower + j * WIDTH) * factor[i, j]
            part *= 1.0 / factor[i, i]
            store(along, lower + i * WIDTH, part)
            fitted, left = fitted + part * along[0, i, 0], left - part * part
        left, residual = larger(left, 0.0), load(work.z, at) - fitted
        noise = (
            left * (1.0 + load(work.unseen, at) + near / work.nu)
            + (near + fitted * fitted) * (work.floor / work.nu)
            + extra
        )
        half, gain = 0.5 * residual * residual / noise, left * left / noise
        least, mass = 1.0 / (1.0 + work.g[0, last] * gain), splat(0.0)
        for k in range(last + 1):
            kept = 1.0 / (1.0 + work.g[0, k] * gain)
            mass += work.g[1, k] * sqrt(kept) * exp(larger(half * (least - kept), -600.0))
        store(work.out, LOGS * p + at, half * (1.0 - least) + log(mass))
        store(work.out, RESIDUALS * p + at, residual)
        store(work.out, LEFT * p + at, left)
        store(work.out, NOISE * p + at, noise)
    return explained


@kernel
def _draw(
    work: Conditional,
    log_weights: np.ndarray,
    log_none: np.ndarray,
    others: np.ndarray,
    uniforms: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """One more variant for each row of ``others``, or −1. ``log_none`` weighs that, by the row's size."""
    logs, p, mass, none = work.out[LOGS], len(work.z), 0.0, 0.0
    for row in range(len(others)):
        size, is_new = 0, row == 0
        for i in range(others.shape[1]):
            size += others[row, i] >= 0
            is_new = is_new or others[row, i] != others[row - 1, i]
        if is_new:
            _fill(work, others[row], others[row], size)
            for i in range(size):
                logs[others[row, i]] = -np.inf
            peak, mass = log_none[size], 0.0
            for j in range(p):
                logs[j] += log_weights[j]
                peak = max(peak, logs[j])
            for at in range(0, p, WIDTH):
                store(logs, at, exp(larger(load(logs, at) - peak, -600.0)))
            for j in range(p):
                mass += logs[j]
            none = math.exp(max(log_none[size] - peak, -600.0))
        rest, drawn[row] = (mass + none) * uniforms[row] - none, -1
        for j in range(p if rest >= 0 else 0):
            rest -= logs[j]
            if logs[j] > 1e-200:
                drawn[row] = j
                if rest < 0:
                    break
