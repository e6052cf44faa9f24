"""Which features would improve a model most, by the score test."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Lanes, dot, larger, load, splat, sqrt, store, total
from ecap_dask.model.batch import Batch
from ecap_dask.model.gram import Residuals
from ecap_dask.model.laplace.likelihood import LINEAR, PRODUCTS, RESIDUALS, SKEWS, WEIGHTS, times_information
from ecap_dask.model.laplace.solver import fit, restart, set_grid
from ecap_dask.model.laplace.workspace import Laplace, Workspace, multiply, new_workspace, sweep


def efficient_residuals(likelihood: Laplace, features: np.ndarray) -> np.ndarray:
    """Of the model of these padded rows. A column's product with them is its score for entering."""
    work = new_workspace(likelihood, features, len(features))
    score_residuals(work, likelihood, np.arange(len(features), dtype=np.int32))
    return work.samples[RESIDUALS]


@kernel
def score_residuals(work: Workspace, likelihood: Laplace, model: np.ndarray) -> None:
    """Fit a model at λ = −1, and leave the residuals whose products with a column are its efficient score."""
    q, design, length = len(likelihood.start), work.design, work.design.shape[1]
    m, samples = q + len(model), work.samples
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
    for i in range(q, m):
        for at in range(0, length, WIDTH):
            store(design, i * length + at, load(design, i * length + at) * load(likelihood.stretch, at))
    restart(work, likelihood, m)
    fit(work, likelihood, m, set_grid(work, likelihood, 1.0), True)
    # The prior keeps the model's own scores from zero. Near-copies of its features would inherit them.
    sweep(work, work.information, work.partial, m, 0, q, 1e6)
    sweep(work, work.partial, work.covariance, m, q, m, 1e6 * likelihood.most_t)
    multiply(work.covariance, work.gradient, m, work.step)
    for at in range(0, length, WIDTH):
        change = splat(0.0)
        for i in range(m):
            change += load(design, i * length + at) * work.step[i]
        store(samples, LINEAR * length + at, change)
    times_information(likelihood.outcome, samples, samples, LINEAR)
    for at in range(0, length, WIDTH):
        stretch, skew = load(likelihood.stretch, at), load(samples, SKEWS * length + at)
        residual = load(samples, RESIDUALS * length + at) - load(samples, PRODUCTS * length + at)
        store(samples, RESIDUALS * length + at, residual * stretch)
        store(samples, SKEWS * length + at, skew * stretch * stretch * stretch)


@kernel
def laplace_products(
    likelihood: Laplace, batch: Batch, residuals: Residuals, columns32: np.ndarray, model: np.ndarray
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
    p, length, weights = len(work.columns), len(likelihood.shares), splat(0.0)
    for at in range(0, length, WIDTH):
        weights += load(work.samples, WEIGHTS * length + at) * load(likelihood.shares, at)
    weight = max(total(weights), 1e-12)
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
def laplace_gain(likelihood: Laplace, gain: Lanes, rss: float, trust: float) -> Lanes:
    return gain * (trust / likelihood.alpha)
