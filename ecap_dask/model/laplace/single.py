"""Fits and tests of one column at a time, beside a null model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.errors import NotConverged
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, load, splat, store, total
from ecap_dask.model.columns import pad_rows
from ecap_dask.model.laplace.likelihood import (
    LINEAR,
    PRODUCTS,
    RESIDUALS,
    ROWS,
    derivatives,
    expansion,
    times_information,
)
from ecap_dask.model.laplace.solver import EXACTLY, fit_at
from ecap_dask.model.laplace.workspace import Laplace, Workspace, new_workspace

_NORMAL = 2.0  # the |z| up to which a score counts as normal
_SMALL = 0.5  # the largest change in a sample's linear predictor, up to which one Newton step serves
_MOST_STEPS, _FARTHEST = 200, 100.0  # the second in a sample's linear predictor


class ScoreTests(NamedTuple):
    scores: np.ndarray
    variances: np.ndarray
    z: np.ndarray  # holds for rare variants too


def score_tests(null: Laplace, columns: np.ndarray) -> ScoreTests:
    """``columns`` has a standardised feature in each row."""
    linear, adjusted = null.linear, pad_rows(columns) * null.stretch
    at = expansion(null.outcome, null.powers, linear, null.terms)
    inverse = np.linalg.inv(at.products @ null.terms.T + 1e-6 * np.diag(null.precisions))
    adjusted -= (adjusted @ at.products.T) @ inverse @ null.terms
    products = expansion(null.outcome, null.powers, linear, adjusted).products
    scores, variances = adjusted @ at.residuals, np.maximum(np.einsum("ij,ij->i", adjusted, products), 1e-12)
    z = np.abs(scores) / np.sqrt(variances)
    if len(far := np.flatnonzero(z > _NORMAL)):
        directions = adjusted[far] * np.sign(scores[far, None])
        z[far] = _saddlepoint(null, directions, np.abs(scores[far]) / variances[far], at.value)
    return ScoreTests(scores, variances, np.copysign(z, scores))


def associations(null: Laplace, columns: np.ndarray) -> np.ndarray:
    """Coefficients, standard errors and z, shape (3, columns).

    The prior, which only matters under separation, is that of a fit at its widest.
    """
    scores, variances, z = score_tests(null, columns)
    found = np.array([scores / variances, variances**-0.5, z])
    reach = np.abs(columns * null.stretch[: columns.shape[1]]).max(axis=1)
    far = np.flatnonzero(np.abs(found[0]) * reach > _SMALL)
    work = new_workspace(null, pad_rows(columns[far]) * null.stretch, 1)
    _fit_each(work, null._replace(settled=EXACTLY))
    found[:2, far] = work.scores
    return found


@kernel
def _fit_each(work: Workspace, null: Laplace) -> None:
    q, length = null.terms.shape
    for j in range(len(work.columns)):
        for at in range(0, length, WIDTH):
            store(work.design, q * length + at, load(work.columns, j * length + at))
        fit_at(work, null, q + 1, null.most_t)
        work.scores[0, j], work.scores[1, j] = work.mode[q], work.covariance[q, q] ** 0.5


def _saddlepoint(null: Laplace, directions: np.ndarray, t: np.ndarray, at_zero: float) -> np.ndarray:
    """Barndorff-Nielsen's r* for a positive score, as used for rare variants by Dey et al. (2017).

    It takes the maximum of the likelihood along each direction, for which ``t`` is a first guess.
    """
    found, linear, samples = np.empty((3, len(t))), null.linear, aligned(ROWS, len(null.powers))
    low, high = np.zeros(len(t)), _FARTHEST / np.abs(directions).max(axis=1)
    t = np.minimum(t, high / 2)
    for step in range(_MOST_STEPS):
        _along(null, samples, linear, directions, t, found)
        value, slope, curvature = found[0], found[1], np.maximum(found[2], 1e-300)
        # Under separation t has no finite root, but the slope times t, about what r² lacks, vanishes.
        if (settled := (np.abs(slope * t) < 1e-4) | (high - low < 1e-6 * t)).all():
            break
        low, high = np.where(slope > 0, t, low), np.where(slope > 0, high, t)
        newton = np.minimum(t + slope / curvature, 3 * t) * (step < _MOST_STEPS / 2)  # and then bisection
        t = np.where(settled, t, np.where((low < newton) & (newton < high), newton, 0.5 * (low + high)))
    else:
        raise NotConverged("A saddlepoint approximation")
    r = np.sqrt(np.maximum(2 * (value - at_zero), 1e-12))
    # Near the largest possible score the correction grows without bound.
    return np.maximum(r + np.clip(np.log(t * np.sqrt(curvature) / r) / r, -0.5, 0.5), 0.0)


@kernel
def _along(
    null: Laplace,
    samples: np.ndarray,
    linear: np.ndarray,
    directions: np.ndarray,
    t: np.ndarray,
    out: np.ndarray,
) -> None:
    """The log likelihood at t times each direction, its slope, and minus its second derivative."""
    length = len(linear)
    for j in range(len(t)):
        for at in range(0, length, WIDTH):
            store(samples, LINEAR * length + at, load(linear, at) + load(directions, j * length + at) * t[j])
        out[0, j] = derivatives(null.outcome, null.powers, samples)
        times_information(null.outcome, samples, directions, j)
        slope, curvature = splat(0.0), splat(0.0)
        for at in range(0, length, WIDTH):
            slope += load(directions, j * length + at) * load(samples, RESIDUALS * length + at)
            curvature += load(directions, j * length + at) * load(samples, PRODUCTS * length + at)
        out[1, j], out[2, j] = total(slope), total(curvature)
