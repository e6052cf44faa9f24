"""The log marginal likelihoods of a batch of logistic models, and which features would improve one most.

The prior on coefficients is the Gaussian model's with σ² = 1 and φ = 0: in the eigenbasis of X_S'X_S, the
variance of the log odds along a direction is g d^(λ+1) Σ d⁻¹ / Σ d^λ. The largest of these, t, is bounded.
"""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Lanes, dot, larger, load, splat, sqrt, store, total
from ecap_dask.model.batch import USABLE, Batch, triangle
from ecap_dask.model.gaussian.score import decompose
from ecap_dask.model.gaussian.spectrum import diagonalise
from ecap_dask.model.gram import Residuals
from ecap_dask.model.logistic.laplace import (
    RESIDUALS,
    SKEWS,
    WEIGHTS,
    Logistic,
    Workspace,
    fit,
    fit_afresh,
    multiply,
    restart,
    sweep,
)
from ecap_dask.model.prior import ESTIMATE


@kernel
def logistic_log_marginals(likelihood: Logistic, batch: Batch, size: int, lams: np.ndarray) -> None:
    """Fill ``batch.log_marginals`` and ``batch.g``. Empty and repeated lanes cost no fit."""
    work, q = batch.workspace, len(likelihood.start)
    _eigenvectors(batch, size)
    for lane in range(WIDTH):
        twin = _first_equal_lane(batch, size, lane)
        if twin < lane or batch.features[0, lane] < 0 or batch.out[USABLE, lane] == 0:
            for k in range(len(lams)):
                batch.log_marginals[k, lane] = batch.log_marginals[k, twin] if twin < lane else 0.0
                batch.g[k, lane] = batch.g[k, twin] if twin < lane else 0.0
            continue
        _rotate(batch, size, q, lane)
        restart(work, likelihood, q + size)
        value, t, to_t = 0.0, likelihood.most_t, 1.0
        for k in range(len(lams)):
            if k == 0 or size > 1:  # λ does nothing to a single feature
                to_t = set_shape(work, q, batch.eigenvalues[:size, lane], lams[k])
                least, most = limits(likelihood, likelihood.g, to_t)
                value, t = fit(work, likelihood, q + size, t, least, most, k == 0)
            batch.log_marginals[k, lane], batch.g[k, lane] = value, t / to_t


@kernel
def limits(likelihood: Logistic, g: float, to_t: float) -> tuple[float, float]:
    """Of t."""
    given = min(g * to_t, likelihood.most_t)
    return (0.0, likelihood.most_t) if g == ESTIMATE else (given, given)


@kernel
def set_shape(work: Workspace, q: int, eigenvalues: np.ndarray, lam: float) -> float:
    """Fill in 1 / w, and return t / g."""
    trace, powers, largest = 0.0, 0.0, 0.0
    for i in range(len(eigenvalues)):
        power = eigenvalues[i] ** lam
        work.precisions[q + i] = weight = power * eigenvalues[i]
        trace, powers, largest = trace + 1.0 / eigenvalues[i], powers + power, max(largest, weight)
    for i in range(len(eigenvalues)):
        work.precisions[q + i] = largest / work.precisions[q + i]
    return largest * trace / powers


@kernel
def _first_equal_lane(batch: Batch, size: int, lane: int) -> int:
    for other in range(lane):
        same = True
        for i in range(size):
            same &= batch.features[i, other] == batch.features[i, lane]
        if same:
            return other
    return lane


@kernel
def _eigenvectors(batch: Batch, size: int) -> None:
    """``diagonalise`` turns one vector into the eigenbasis, so it runs once for each unit vector."""
    work, entries = batch.workspace, triangle(size, 0) * WIDTH
    for at in range(0, entries, WIDTH):
        store(work.gram, at, load(batch.gram, at))
    for feature in range(size):
        for i in range(size):
            store(batch.xy, i * WIDTH, 1.0 if i == feature else 0.0)
        diagonalise(batch, size)
        for i in range(size):
            store(work.vectors, (feature * len(work.vectors) + i) * WIDTH, load(batch.xy, i * WIDTH))
        for at in range(0, entries, WIDTH):
            store(batch.gram, at, load(work.gram, at))
    decompose(batch, size)


@kernel
def _rotate(batch: Batch, size: int, q: int, lane: int) -> None:
    """Write a lane's orthonormal directions into the design."""
    work, length = batch.workspace, batch.workspace.design.shape[1]
    for i in range(size):
        row, scale = (q + i) * length, 1.0 / math.sqrt(batch.eigenvalues[i, lane])
        for j in range(size):
            start, weight = int(batch.features[j, lane]) * length, work.vectors[j, i, lane] * scale
            for at in range(0, length, WIDTH):
                so_far = load(work.design, row + at) if j else splat(0.0)
                store(work.design, row + at, so_far + load(work.columns, start + at) * weight)


@kernel
def score_residuals(work: Workspace, likelihood: Logistic, model: np.ndarray) -> None:
    """Fit a model at λ = −1, and leave the residuals whose products with a column are its efficient score."""
    q, design, length = len(likelihood.start), work.design, work.design.shape[1]
    m = q + len(model)
    for i in range(q, m):  # Gram–Schmidt
        work.precisions[i] = 1.0
        for at in range(0, length, WIDTH):
            store(design, i * length + at, load(work.columns, model[i - q] * length + at))
        for j in range(q, i + 1):
            along = dot(design, i, j)
            along = along if j < i else 1.0 - 1.0 / math.sqrt(max(along, 1e-12))
            for at in range(0, length, WIDTH):
                rest = load(design, i * length + at) - load(design, j * length + at) * along
                store(design, i * length + at, rest)
    fit_afresh(work, likelihood, m, 0.0, likelihood.most_t)
    # The prior keeps the model's own scores from zero. Near-copies of its features would inherit them.
    sweep(work, work.information, work.partial, m, 0, m, 1e6 * likelihood.covariate_variance)
    multiply(work.partial, work.gradient, m, work.step)
    for i in range(m):
        step = work.step[i]
        for at in range(0, length, WIDTH):
            change = load(work.samples, WEIGHTS * length + at) * load(design, i * length + at) * step
            store(work.samples, RESIDUALS * length + at, load(work.samples, RESIDUALS * length + at) - change)


@kernel
def logistic_products(
    likelihood: Logistic, batch: Batch, residuals: Residuals, columns32: np.ndarray, model: np.ndarray
) -> None:
    """Put score statistics in the place of the least-squares gains of ``residuals``.

    The score is exact. Its variance takes the mean working weight for every sample, so that the cached Gram
    columns give it.
    """
    work = batch.workspace
    score_residuals(work, likelihood, model)
    if len(columns32):
        _scores(work, columns32)
    else:
        _scores(work, work.columns)
    p, weight = len(work.columns), max(work.information[0, 0], 1e-12)
    deviance = max(-2.0 * work.log_likelihood[0], 1e-6)
    for j in range(0, p, WIDTH):
        score = load(work.scores, j)
        # A few carriers in a rare class have a score far above their evidence. Bernstein's bound corrects it.
        damping = 1.0 + larger(score * load(work.scores, p + j) * (1.0 / (3.0 * weight * weight)), 0.0)
        square = score * score / (damping * weight)
        # No feature can remove more than the deviance that is left.
        share = square / (larger(load(residuals.residual_squares, j), 1e-12) * deviance)
        store(residuals.residual_products, j, sqrt(square / sqrt(1.0 + share * share)))


@kernel
def _scores(work: Workspace, columns: np.ndarray) -> None:
    """Each column's score and its third cumulant."""
    length, samples = columns.shape[1], work.samples
    for j in range(0, len(columns), 2):  # two at a time, to overlap their chains of additions
        a, b, cubes_a, cubes_b = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for at in range(0, length, WIDTH):
            residual, skew = load(samples, RESIDUALS * length + at), load(samples, SKEWS * length + at)
            x, z = load(columns, j * length + at), load(columns, (j + 1) * length + at)
            a, cubes_a = a + x * residual, cubes_a + x * x * (x * skew)
            b, cubes_b = b + z * residual, cubes_b + z * z * (z * skew)
        work.scores[0, j], work.scores[1, j] = total(a), total(cubes_a)
        work.scores[0, j + 1], work.scores[1, j + 1] = total(b), total(cubes_b)


@kernel
def logistic_gain(likelihood: Logistic, gain: Lanes, rss: float, trust: float) -> Lanes:
    return gain * (trust / likelihood.alpha)
