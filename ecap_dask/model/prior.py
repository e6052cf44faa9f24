"""The hyperparameters as the kernels take them, and the prior on models."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import dot

CONDITION_LIMIT = 1e8
ESTIMATE = -1.0  # as ``g``: maximise for each model. As ``sigma2``: integrate out.


class Prior(NamedTuple):
    """Everything that the score needs besides the data, on the scale where y has unit length."""

    lam: float
    phi: float
    alpha: float
    g: float
    sigma2: float
    dof: float  # n − q
    log_size: np.ndarray  # log prior of one model of each size, without the determinant

    @property
    def max_size(self) -> int:
        return len(self.log_size) - 1


def log_binomials(p: int, max_size: int) -> np.ndarray:
    """log C(p, s) for s = 0 … max_size."""
    sizes = np.arange(1, max_size + 1)
    return np.concatenate([[0.0], np.cumsum(np.log((p - sizes + 1) / sizes))])


def log_size_weights(p: int, max_size: int, a: float, c: float) -> np.ndarray:
    """log f(s) = −s (log c + a log p), the paper's equation (1), unnormalised."""
    return -np.arange(max_size + 1) * (math.log(c) + a * math.log(p))


def log_sum_exp(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """As SciPy's, which is slower to import and to call than most uses here are to run."""
    peak = np.max(values, axis=axis, keepdims=True, initial=-1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - peak).sum(axis=axis)) + np.squeeze(peak, axis)


def draw_subsets(rng: np.random.Generator, population: int, sizes: np.ndarray) -> np.ndarray:
    """Uniform draws without replacement, one of each size, in random order and padded with −1."""
    subsets = np.full((len(sizes), max(int(sizes.max(initial=0)), 1)), -1, np.int32)
    _shuffle_into(subsets, sizes.astype(np.int64), rng.random(sizes.sum()), np.arange(population))
    return subsets


@kernel
def _shuffle_into(subsets: np.ndarray, sizes: np.ndarray, uniforms: np.ndarray, deck: np.ndarray) -> None:
    used = 0
    for draw in range(len(sizes)):
        for i in range(sizes[draw]):
            j = i + int(uniforms[used] * (len(deck) - i))
            deck[i], deck[j] = deck[j], deck[i]
            subsets[draw, i] = deck[i]
            used += 1


def nested_log_determinants(columns: np.ndarray, subsets: np.ndarray) -> np.ndarray:
    """log D(S) for every leading part of each subset; NaN from where it turns singular.

    A leading part of a uniform draw is a uniform draw, so one Cholesky factor serves all sizes.
    """
    count, size = subsets.shape
    log_determinants = np.full((count, size), np.nan)
    _nested_cholesky(columns, subsets, np.empty((size, size)), log_determinants)
    return log_determinants


@kernel
def _nested_cholesky(columns: np.ndarray, subsets: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
    for draw in range(len(subsets)):
        running = 0.0
        for i in range(subsets.shape[1]):
            for j in range(i):
                factor[i, j] = dot(columns, subsets[draw, i], subsets[draw, j])
            pivot = extend_cholesky(factor, i)
            if pivot * CONDITION_LIMIT < 1.0:
                break
            running += math.log(pivot)
            out[draw, i] = running


@kernel
def extend_cholesky(factor: np.ndarray, row: int) -> float:
    """Turn a row of correlations into the next row of a Cholesky factor; return its squared pivot."""
    pivot = 1.0
    for j in range(row):
        entry = factor[row, j]
        for k in range(j):
            entry -= factor[row, k] * factor[j, k]
        factor[row, j] = entry / factor[j, j]
        pivot -= factor[row, j] * factor[row, j]
    factor[row, row] = math.sqrt(max(pivot, 1e-300))
    return pivot


def log_normalisers(log_determinants: np.ndarray, lams: np.ndarray) -> np.ndarray:
    """log E[D(S)^(−λ/2s)] over uniform models of each size s ≥ 0; shape (sizes, len(lams))."""
    count, size = log_determinants.shape
    exponents = (log_determinants / (-2.0 * np.arange(1, size + 1)))[:, :, None] * lams
    means = log_sum_exp(np.where(np.isnan(exponents), -np.inf, exponents)) - math.log(count)
    return np.vstack([np.zeros(len(lams)), means])
