"""Laplace's approximation to the marginal likelihood of one model.

The linear predictor is an offset plus Z θ. Z holds the q terms that every model has, and then the orthonormal
directions that the model's features span. The θ are independent and normal around zero. A direction has the
prior variance t w, where the largest w is 1. With V the variances and H the information at the mode:

    log m = log p(y | θ) − ½ θ'V⁻¹θ − ½ log det(I + V H)

m is averaged over t. One expansion of the log likelihood serves every t: that at the mode under the posterior
mean of √t, where the errors on its two sides about cancel.

Unlike the Gaussian kernels, these take one model at a time, with eight samples or values of t side by side.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ecap_dask.errors import NotConverged
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    exp,
    fabs,
    item,
    larger,
    load,
    log,
    smaller,
    splat,
    sqrt,
    store,
    total,
)
from ecap_dask.model.batch import triangle
from ecap_dask.model.laplace.likelihood import LINEAR, PRODUCTS, RESIDUALS, WEIGHTS, couple, derivatives
from ecap_dask.model.laplace.workspace import Laplace, Workspace, multiply, sweep

EXACTLY = 1e-8  # as ``settled``, for coefficients
_LEAST_T = 1e-3  # leaves no trace in the score
_FREE_STEPS, _MOST_STEPS = 30, 400  # after the first, t stays, so that every step climbs one concave function
_BEND = 0.3  # the change of log det H along a step, up to which the expansion is trusted


@kernel
def set_grid(work: Workspace, likelihood: Laplace, to_t: float) -> int:
    """Fill in the values of t, and return their number. The bound takes the weight of all beyond it."""
    prior, count = likelihood.g, 0
    while count < len(prior.values):
        t, log_weight = prior.values[count] * to_t / likelihood.information, prior.log_weights[count]
        if t >= likelihood.most_t:
            log_weight = prior.log_tails[count - 1] if count else 0.0
        work.grid[0, count], work.grid[1, count] = min(max(t, _LEAST_T), likelihood.most_t), log_weight
        count += 1
        if t >= likelihood.most_t:
            break
    for k in range(count, (count + WIDTH - 1) & -WIDTH):
        work.grid[0, k], work.grid[1, k] = work.grid[0, 0], -1e100
    return count


@kernel
def fit_at(work: Workspace, likelihood: Laplace, m: int, t: float) -> float:
    """``fit`` for a new design and one value of t."""
    work.grid[0, 0] = max(t, _LEAST_T)
    restart(work, likelihood, m)
    return fit(work, likelihood, m, 1, True)[0]


@kernel
def restart(work: Workspace, likelihood: Laplace, m: int) -> None:
    """Expand at the estimate of linear discriminant analysis, which saves about half of the steps."""
    q, length, explained = len(likelihood.start), len(likelihood.powers), 1e-300
    for i in range(q, m):
        along = splat(0.0)
        for at in range(0, length, WIDTH):
            along += load(work.design, i * length + at) * load(likelihood.residuals, at)
        work.point[i] = total(along)
        explained += work.point[i] * work.point[i]
    left = max(likelihood.information - explained / length, math.sqrt(explained / likelihood.most_t))
    left += likelihood.information / (
        12.0 + 1.5 * explained / (likelihood.information * max(m - q, 1))
    )  # 1 / g
    for i in range(m):
        work.point[i] = likelihood.start[i] if i < q else work.point[i] / left
    _expand(work, likelihood, m)


@kernel
def fit(work: Workspace, likelihood: Laplace, m: int, count: int, fresh: bool) -> tuple[float, float]:
    """log m less the empty model's, and the geometric posterior mean of the grid's ``count`` values of t.

    Leaves the mode and covariance. Newton's method goes on from the last expansion. Unless that
    is ``fresh``, it lies at the mode under another prior, and often serves as it is.
    """
    q, t = len(likelihood.start), work.grid[0, 0]
    for number in range(_MOST_STEPS):
        value = _sweep_terms(work, likelihood, m)
        averaged, middle, typical = _average_over_t(work, q, m, count) if count > 1 else (0.0, t, t)
        t = middle if number < _FREE_STEPS else t
        at_t = -0.5 * sweep(work, work.partial, work.covariance, m, q, m, t)
        multiply(work.covariance, work.linear, m, work.mode)
        for i in range(m):
            at_t += 0.5 * work.mode[i] * work.linear[i]
            work.step[i] = work.mode[i] - work.point[i]
        value += averaged if count > 1 else at_t
        multiply(work.information, work.step, m, work.linear)
        length, in_prior = 0.0, 2.0 * _penalty(work, work.step, q, m, t)
        for i in range(m):
            length += work.step[i] * work.linear[i]
        curvature = length + in_prior
        if length + in_prior * fresh < likelihood.settled and _holds_along_step(
            work, likelihood, m, curvature
        ):
            return min(value, 0.0) - likelihood.log_empty, typical  # no model beats the saturated one
        before, fraction = work.log_likelihood[0] - _penalty(work, work.point, q, m, t), 1.0
        before -= 1e-13 * abs(before)  # rounding
        for _ in range(60):
            for i in range(m):
                work.point[i] = work.mode[i] - (1.0 - fraction) * work.step[i]
            _expand(work, likelihood, m)
            # Armijo's rule. Were any gain enough, steps could leap to and fro across a narrow ridge.
            gain = work.log_likelihood[0] - _penalty(work, work.point, q, m, t) - before
            if gain >= 0.25 * fraction * curvature:
                break
            fraction *= 0.5
    raise NotConverged("The fit of a model")


@kernel
def _sweep_terms(work: Workspace, likelihood: Laplace, m: int) -> float:
    """Fill ``linear`` and ``partial``, and return the part of log m that needs nothing more."""
    constant = work.log_likelihood[0]
    multiply(work.information, work.point, m, work.linear)
    for i in range(m):
        constant -= (work.gradient[i] + 0.5 * work.linear[i]) * work.point[i]
        work.linear[i] += work.gradient[i]
    occam = sweep(work, work.information, work.partial, m, 0, len(likelihood.start), 1.0)
    return constant - 0.5 * occam * likelihood.integrates


@kernel
def _average_over_t(work: Workspace, q: int, m: int, count: int) -> tuple[float, float, float]:
    """The rest of log m, and the means of t by its root and by its logarithm."""
    constant, width = 0.0, len(work.partial)
    for i in range(m):  # the gradient that the first q terms leave, in ``step``
        along = 0.0
        for j in range(q):
            along += item(work.partial, i * width + j) * item(work.linear, j)
        work.step[i] = work.linear[i] + along
        constant += 0.5 * along * work.linear[i] * (i < q)
    peak, mass, roots, logs = -1e300, 0.0, 0.0, 0.0
    for first in range(0, count, WIDTH):
        t = load(work.grid, first)
        terms = _at_each_t(work, q, m - q, 1.0 / t) + load(work.grid, work.grid.shape[1] + first)
        store(work.mode, 0, terms)
        highest = peak
        for lane in range(WIDTH):
            highest = max(highest, item(work.mode, lane))
        earlier = math.exp(peak - highest) if first else 0.0
        weights = exp(larger(terms - highest, -600.0))
        peak, mass = highest, mass * earlier + total(weights)
        roots, logs = roots * earlier + total(weights * sqrt(t)), logs * earlier + total(weights * log(t))
    return constant + peak + math.log(mass), (roots / mass) ** 2, math.exp(logs / mass)


@kernel
def _at_each_t(work: Workspace, q: int, size: int, inverse_t: Lanes) -> Lanes:
    """By a factorisation L D L' in each lane. ``factor`` has 1 / D on its diagonal, and the gradient last."""
    factor, width, last = work.factor, len(work.partial), triangle(size, 0) * WIDTH
    explained, product, occam = splat(0.0), splat(1.0), splat(0.0)
    for i in range(size):
        row, precision = triangle(i, 0) * WIDTH, inverse_t * item(work.precisions, q + i)
        pivot, gradient = splat(item(work.partial, (q + i) * (width + 1))), splat(item(work.step, q + i))
        for j in range(i):
            entry, other = splat(item(work.partial, (q + i) * width + q + j)), triangle(j, 0) * WIDTH
            for k in range(0, j * WIDTH, WIDTH):
                entry -= load(factor, row + k) * load(factor, other + k)
            store(factor, row + j * WIDTH, entry)
        for j in range(i):
            entry = load(factor, row + j * WIDTH)
            ratio = entry * load(factor, triangle(j, j) * WIDTH)
            pivot, gradient = pivot - entry * ratio, gradient - ratio * load(factor, last + j * WIDTH)
            store(factor, row + j * WIDTH, ratio)
        pivot = larger(pivot, 0.0) + precision
        inverse = 1.0 / pivot
        store(factor, row + i * WIDTH, inverse)
        store(factor, last + i * WIDTH, gradient)
        explained, product = explained + gradient * gradient * inverse, product * precision * inverse
        if i & 7 == 7 or i == size - 1:
            occam, product = occam + log(product), splat(1.0)
    return 0.5 * (explained + occam)


@kernel
def _holds_along_step(work: Workspace, likelihood: Laplace, m: int, curvature: float) -> bool:
    """Whether the expansion is still true at the end of ``work.step``.

    Samples that are fitted with certainty have no weight, so a step can be short in standard errors and yet
    carry them far. A weight grows by at most the exponential of the change in the linear predictor.
    """
    squares, length = 0.0, work.design.shape[1]
    for i in range(m):
        squares += work.step[i] * work.step[i]
    if squares * likelihood.most_stretch**2 < 0.03:  # about the most that the squared changes sum to
        return True
    bend = splat(0.0)
    for at in range(0, length, WIDTH):
        change = splat(0.0)
        for i in range(m):
            change += load(work.design, i * length + at) * work.step[i]
        growth = exp(smaller(fabs(change), 400.0)) - 1.0
        bend += load(work.samples, WEIGHTS * length + at) * change * change * growth
    return m * total(bend) <= _BEND * curvature


@kernel
def _penalty(work: Workspace, theta: np.ndarray, q: int, m: int, t: float) -> float:
    """½ θ'V⁻¹θ."""
    squares, for_features = 0.0, 0.5 / t
    for i in range(m):
        squares += theta[i] * theta[i] * work.precisions[i] * (0.5 if i < q else for_features)
    return squares


@kernel
def _expand(work: Workspace, likelihood: Laplace, m: int) -> None:
    """The log likelihood at ``work.point``, with its gradient and information."""
    design, length = work.design, work.design.shape[1]
    for at in range(0, length, WIDTH):
        linear = load(likelihood.offset, at)
        for i in range(m):
            linear += load(design, i * length + at) * item(work.point, i)
        store(work.samples, LINEAR * length + at, linear)
    work.log_likelihood[0] = derivatives(likelihood.outcome, likelihood.powers, work.samples)
    for i in range(0, m, 2):
        _two_rows(work, likelihood.outcome, i, min(i + 1, m - 1))


@kernel
def _two_rows(work: Workspace, outcome: Any, i: int, k: int) -> None:
    """Of the gradient and the information. Eight sums side by side keep the processor's adders busy."""
    design, samples, length = work.design, work.samples, work.design.shape[1]
    upper, lower, zero = PRODUCTS * length, (PRODUCTS + 1) * length, splat(0.0)
    a0, b0 = zero, zero
    for at in range(0, length, WIDTH):
        x, z = load(design, i * length + at), load(design, k * length + at)
        weight, residual = load(samples, WEIGHTS * length + at), load(samples, RESIDUALS * length + at)
        store(samples, upper + at, x * weight)
        store(samples, lower + at, z * weight)
        a0, b0 = a0 + x * residual, b0 + z * residual
    work.gradient[i], work.gradient[k] = total(a0), total(b0)
    couple(outcome, samples, design, i, PRODUCTS)
    couple(outcome, samples, design, k, PRODUCTS + 1)
    for j0 in range(0, k + 1, 4):
        j1, j2, j3 = min(j0 + 1, k), min(j0 + 2, k), min(j0 + 3, k)
        a0, a1, a2, a3, b0, b1, b2, b3 = zero, zero, zero, zero, zero, zero, zero, zero
        for at in range(0, length, WIDTH):
            x, z = load(samples, upper + at), load(samples, lower + at)
            c0, c1 = load(design, j0 * length + at), load(design, j1 * length + at)
            c2, c3 = load(design, j2 * length + at), load(design, j3 * length + at)
            a0, a1, a2, a3 = a0 + x * c0, a1 + x * c1, a2 + x * c2, a3 + x * c3
            b0, b1, b2, b3 = b0 + z * c0, b1 + z * c1, b2 + z * c2, b3 + z * c3
        _set_pair(work.information, i, k, j0, total(a0), total(b0))
        _set_pair(work.information, i, k, j1, total(a1), total(b1))
        _set_pair(work.information, i, k, j2, total(a2), total(b2))
        _set_pair(work.information, i, k, j3, total(a3), total(b3))


@kernel
def _set_pair(symmetric: np.ndarray, i: int, k: int, j: int, of_i: float, of_k: float) -> None:
    symmetric[i, j] = symmetric[j, i] = of_i
    symmetric[k, j] = symmetric[j, k] = of_k
