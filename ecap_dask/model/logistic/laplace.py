"""Laplace's approximation to the marginal likelihood of one logistic model.

The log odds are Z θ. Z has orthonormal columns: the intercept and covariates, then the directions that the
model's features span. The θ are independent and normal around zero. A direction has the prior variance t w,
where the largest w is 1. With V those variances and H the information at the posterior mode:

    log m = α log p(y | θ) − ½ θ'V⁻¹θ − ½ log det(I + V H)

Unlike the Gaussian kernels, these take one model at a time and eight samples side by side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecap_dask.errors import NotConverged
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import (
    WIDTH,
    aligned,
    differs,
    exp,
    fabs,
    item,
    larger,
    load,
    log,
    padded,
    smaller,
    splat,
    store,
    total,
    where,
)
from ecap_dask.model.columns import Response, pad_rows

MOST_SPREAD = 4.0  # the prior's largest standard deviation of the log odds along one direction
COVARIATE_SPREAD = 10.0  # the same for the intercept and covariates, which can separate the classes too
MOST_COVARIATES = 12  # that every model fits again one by one
_LEAST_T = 1e-3  # leaves no trace in the score
EXACTLY, _NEARLY = 1e-8, 0.002  # as ``settled``: for coefficients, and for scores
_FREE_STEPS, _MOST_STEPS = 30, 400  # after the first, t stays, so that every step climbs one concave function
_SCORING_STEPS, _MOST_T_STEPS = 12, 100  # after the first, t is found by bisection
_BEND = 0.3  # the change of log det H along a step, up to which the expansion is trusted
RESIDUALS, WEIGHTS, SKEWS, _PRODUCTS = range(4)  # rows of Workspace.samples; the last is the first of two


class Logistic(NamedTuple):
    """Rows over samples are padded with zeros to whole lanes."""

    phi: float  # always 0: an estimate to centre the prior on need not exist
    alpha: float
    g: float  # negative: maximise for each model
    most_t: float
    covariate_variance: float
    settled: float  # the squared length, in standard errors, of a Newton step that is not worth taking
    signs: np.ndarray  # (n,): 1 for a case, −1 for a control
    basis: np.ndarray  # (q, n): of the intercept and covariates
    start: np.ndarray  # (q,): the empty model's mode
    residuals: np.ndarray  # (n,): its residuals
    weight: float  # its mean working weight
    log_empty: float  # its log m
    to_full_basis: np.ndarray  # (intercept and covariates, q)
    left_out: np.ndarray  # a factor of their covariance in the directions that ``basis`` lacks


class Workspace(NamedTuple):
    """All that fitting a model reads and writes. It has m = q + s terms, padded to whole lanes."""

    columns: np.ndarray  # a standardised feature in each row
    design: np.ndarray  # Z', shape (m, n)
    samples: np.ndarray
    places: np.ndarray  # 0, 1, 2 and so on
    precisions: np.ndarray  # 1 / w; 1 for the intercept and covariates
    point: np.ndarray  # where the log likelihood was last expanded
    step: np.ndarray  # from there to the mode
    log_likelihood: np.ndarray  # at the point, shape (1,)
    gradient: np.ndarray
    information: np.ndarray
    linear: np.ndarray  # the expansion's gradient at θ = 0
    mode: np.ndarray
    covariance: np.ndarray
    partial: np.ndarray  # the posterior precision with the covariates swept
    gram: np.ndarray  # a copy of the batch's
    vectors: np.ndarray  # (feature, direction, lane): the batch's eigenvectors
    scores: np.ndarray  # (2, columns): their scores beside a model, and the third cumulants of those


def new_workspace(likelihood: Logistic, columns: np.ndarray, max_size: int) -> Workspace:
    (q, length), m = likelihood.basis.shape, len(likelihood.basis) + max_size
    design = aligned(m, length)
    design[:q] = likelihood.basis
    precisions, point, step, gradient, linear, mode = aligned(6, padded(m))
    information, covariance, partial = aligned(3, padded(m), padded(m))
    precisions[:] = 1.0
    return Workspace(
        columns,
        design,
        aligned(5, length),
        np.arange(float(padded(m))),
        precisions,
        point,
        step,
        np.zeros(1),
        gradient,
        information,
        linear,
        mode,
        covariance,
        partial,
        aligned(max_size * (max_size + 1) // 2, WIDTH),
        aligned(max_size, max_size, WIDTH),
        aligned(2, len(columns)),
    )


def logistic_likelihood(response: Response, alpha: float, g: float) -> Logistic:
    """``response`` was made from a y of 0 and 1.

    Many covariates are fitted once, and each model only rescales their combination. Fitted again in every
    model, they would help features to separate the classes by chance, and cost the cube of their number.
    """
    full = response.full_basis
    likelihood, covariance = _empty_model(response, alpha, g, np.eye(len(full)))
    if len(full) - 1 <= MOST_COVARIATES:
        return likelihood
    kept, combination = np.eye(len(full), 2), likelihood.start[1:]
    if combination.any():
        kept[1:, 1] = combination / np.linalg.norm(combination)
    likelihood, own = _empty_model(response, alpha, g, kept)
    values, vectors = np.linalg.eigh(covariance - kept @ own @ kept.T)
    return likelihood._replace(left_out=np.ascontiguousarray((vectors * np.sqrt(values.clip(0)))[:, 2:]))


def _empty_model(response: Response, alpha: float, g: float, kept: np.ndarray) -> tuple[Logistic, np.ndarray]:
    """On these orthonormal combinations of the intercept and covariates. Also returns their covariance."""
    n, q, basis = len(response.values), kept.shape[1], pad_rows(kept.T @ response.full_basis)
    signs = pad_rows(2.0 * response.values[None] - 1.0)[0]
    bounds, none = (n * MOST_SPREAD**2, n * COVARIATE_SPREAD**2), np.zeros((len(kept), 0))
    likelihood = Logistic(
        0.0, alpha, g, *bounds, EXACTLY, signs, basis, np.zeros(q), signs, 1.0, 0.0, kept, none
    )
    work = new_workspace(likelihood, basis, 0)
    log_empty, _ = fit_afresh(work, likelihood, q, 1.0, 1.0)
    likelihood = likelihood._replace(
        settled=_NEARLY,
        start=work.mode[:q].copy(),
        residuals=work.samples[RESIDUALS].copy(),
        weight=float(work.information[0, 0]),
        log_empty=log_empty,
    )
    return likelihood, work.covariance[:q, :q]


@kernel
def fit_afresh(
    work: Workspace, likelihood: Logistic, m: int, least: float, most: float
) -> tuple[float, float]:
    """``fit`` for a new design."""
    restart(work, likelihood, m)
    return fit(work, likelihood, m, most, least, most, True)


@kernel
def restart(work: Workspace, likelihood: Logistic, m: int) -> None:
    """Expand at the estimate of linear discriminant analysis, which saves about half of the steps."""
    q, length, explained = len(likelihood.start), len(likelihood.signs), 1e-300
    for i in range(q, m):
        along = splat(0.0)
        for at in range(0, length, WIDTH):
            along += load(work.design, i * length + at) * load(likelihood.residuals, at)
        work.point[i] = total(along)
        explained += work.point[i] * work.point[i]
    left = max(likelihood.weight - explained / length, math.sqrt(explained / likelihood.most_t))
    for i in range(m):
        work.point[i] = likelihood.start[i] if i < q else work.point[i] / left
    _expand(work, likelihood, m)


@kernel
def fit(
    work: Workspace, likelihood: Logistic, m: int, t: float, least: float, most: float, fresh: bool
) -> tuple[float, float]:
    """log m less the empty model's, and the best t from ``least`` to ``most``. Leaves mode and covariance.

    Newton's method goes on from the last expansion. Unless that is ``fresh``, it lies at the mode under
    another prior, and often serves as it is.
    """
    least, most, q = max(least, _LEAST_T), max(most, _LEAST_T), len(likelihood.start)
    t = min(max(t, least), most)
    for number in range(_MOST_STEPS):
        if number == _FREE_STEPS:
            least = most = t
        value, t = _maximise_expansion(work, likelihood, m, t, least, most)
        for i in range(m):
            work.step[i] = work.mode[i] - work.point[i]
        multiply(work.information, work.step, m, work.linear)
        length, in_prior = 0.0, 2.0 * _penalty(work, likelihood, work.step, q, m, t)
        for i in range(m):
            length += work.step[i] * work.linear[i]
        if length + in_prior * fresh < likelihood.settled and _holds_along_step(work, m, length + in_prior):
            return min(value, 0.0) - likelihood.log_empty, t  # no model beats the saturated one
        before, fraction = work.log_likelihood[0] - _penalty(work, likelihood, work.point, q, m, t), 1.0
        before -= 1e-13 * abs(before)  # rounding
        for _ in range(60):
            for i in range(m):
                work.point[i] = work.mode[i] - (1.0 - fraction) * work.step[i]
            _expand(work, likelihood, m)
            # Armijo's rule. Were any gain enough, steps could leap to and fro across a narrow ridge.
            gain = work.log_likelihood[0] - _penalty(work, likelihood, work.point, q, m, t) - before
            if gain >= 0.25 * fraction * (length + in_prior):
                break
            fraction *= 0.5
    raise NotConverged("A logistic fit")


@kernel
def _holds_along_step(work: Workspace, m: int, curvature: float) -> bool:
    """Whether the expansion is still true at the end of ``work.step``.

    Samples that are fitted with certainty have no weight, so a step can be short in standard errors and yet
    carry them far. A sample's weight grows by at most the exponential of the change in its log odds.
    """
    squares, length = 0.0, work.design.shape[1]
    for i in range(m):
        squares += work.step[i] * work.step[i]
    if squares < 0.03:  # the design is orthonormal, so this is the sum of the squared changes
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
def _penalty(work: Workspace, likelihood: Logistic, theta: np.ndarray, q: int, m: int, t: float) -> float:
    """½ θ'V⁻¹θ."""
    squares, for_covariates, for_features = 0.0, 0.5 / likelihood.covariate_variance, 0.5 / t
    for i in range(m):
        squares += theta[i] * theta[i] * work.precisions[i] * (for_covariates if i < q else for_features)
    return squares


@kernel
def _expand(work: Workspace, likelihood: Logistic, m: int) -> None:
    """α times the log likelihood at ``work.point``, with its gradient and information."""
    design, samples, length = work.design, work.samples, len(likelihood.signs)
    misfit, product = splat(0.0), splat(1.0)
    for at in range(0, length, WIDTH):
        odds, sign = splat(0.0), load(likelihood.signs, at)
        for i in range(m):
            odds += load(design, i * length + at) * work.point[i]
        margin = odds * sign
        tail = exp(0.0 - smaller(fabs(odds), 200.0))
        likelier = 1.0 / (1.0 + tail)
        wrong = where(margin > 0.0, tail * likelier, likelier)
        weight = likelihood.alpha * tail * likelier * likelier
        store(samples, RESIDUALS * length + at, likelihood.alpha * sign * wrong)
        store(samples, WEIGHTS * length + at, weight)
        store(samples, SKEWS * length + at, weight * sign * (2.0 * wrong - 1.0))
        misfit, product = misfit + larger(0.0 - margin, 0.0), product * (1.0 + tail * sign * sign)
        if at & 4095 == 4096 - WIDTH:  # 512 factors of up to 2 cannot overflow
            misfit, product = misfit + log(product), splat(1.0)
    work.log_likelihood[0] = -likelihood.alpha * total(misfit + log(product))
    for i in range(0, m, 2):
        _two_rows(work, i, min(i + 1, m - 1))


@kernel
def _two_rows(work: Workspace, i: int, k: int) -> None:
    """Of the gradient and the information. Eight sums side by side keep the processor's adders busy."""
    design, samples, length = work.design, work.samples, work.design.shape[1]
    upper, lower, zero = _PRODUCTS * length, (_PRODUCTS + 1) * length, splat(0.0)
    a0, b0 = zero, zero
    for at in range(0, length, WIDTH):
        x, z = load(design, i * length + at), load(design, k * length + at)
        weight, residual = load(samples, WEIGHTS * length + at), load(samples, RESIDUALS * length + at)
        store(samples, upper + at, x * weight)
        store(samples, lower + at, z * weight)
        a0, b0 = a0 + x * residual, b0 + z * residual
    work.gradient[i], work.gradient[k] = total(a0), total(b0)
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


@kernel
def _maximise_expansion(
    work: Workspace, likelihood: Logistic, m: int, t: float, least: float, most: float
) -> tuple[float, float]:
    """log m and the best t, were the log likelihood its expansion. Fisher scoring, kept in a bracket."""
    q, covariance, constant = len(likelihood.start), work.covariance, work.log_likelihood[0]
    multiply(work.information, work.point, m, work.linear)
    for i in range(m):
        constant -= (work.gradient[i] + 0.5 * work.linear[i]) * work.point[i]
        work.linear[i] += work.gradient[i]
    constant -= 0.5 * sweep(work, work.information, work.partial, m, 0, q, likelihood.covariate_variance)
    low, high = 0.5 * least, 2.0 * most
    for attempt in range(_MOST_T_STEPS):
        value = constant - 0.5 * sweep(work, work.partial, covariance, m, q, m, t)
        multiply(covariance, work.linear, m, work.mode)
        for i in range(m):
            value += 0.5 * work.mode[i] * work.linear[i]
        slope, curvature = 0.0, 1e-300  # twice those of log m, in units of t
        for i in range(q, m):
            precision = work.precisions[i] / t
            learnt, crossed = 1.0 - covariance[i, i] * precision, 0.0
            for j in range(q, i):
                crossed += covariance[i, j] * covariance[i, j] * work.precisions[j]
            slope += work.mode[i] * work.mode[i] * precision - learnt
            curvature += learnt * learnt + 2.0 * crossed * precision / t
        better = min(max(t * (1.0 + slope / curvature), least), most)
        if slope * (better - t) < likelihood.settled * t or high < low * (1.0 + 1e-9):
            return value, t
        low, high = (t, high) if slope > 0 else (low, t)
        t = better if low < better < high and attempt < _SCORING_STEPS else math.sqrt(low * high)
        t = min(max(t, least), most)
    raise NotConverged("The scale of a logistic model's prior")


@kernel
def multiply(symmetric: np.ndarray, vector: np.ndarray, m: int, out: np.ndarray) -> None:
    for at in range(0, m, WIDTH):
        product = splat(0.0)
        for i in range(m):
            product += load(symmetric, i * len(symmetric) + at) * item(vector, i)
        store(out, at, product)


@kernel
def sweep(
    work: Workspace, source: np.ndarray, out: np.ndarray, m: int, first: int, stop: int, t: float
) -> float:
    """Add the priors of these terms to the information, and eliminate them (Gauss–Jordan).

    Returns their part of log det(I + V H). Once all terms are done, ``out`` is the covariance.
    """
    width, logarithm, product = len(out), 0.0, 1.0
    for k in range(first, stop):
        matrix, precision = source if k == first else out, item(work.precisions, k) / t
        pivot = max(item(matrix, k * width + k), 0.0) + precision
        product *= pivot / precision
        if product > 1e100:
            logarithm, product = logarithm + math.log(product), 1.0
        at = k & -WIDTH
        for _ in range(0, m, WIDTH):
            at = at + WIDTH if at + WIDTH < m else 0  # column k is overwritten last
            others = differs(load(work.places, at), k)
            row = where(others, load(matrix, k * width + at), 1.0) * (1.0 / pivot)
            for i in range(m):
                kept = where(others, load(matrix, i * width + at), 0.0)
                store(out, i * width + at, kept - row * item(matrix, i * width + k))
            store(out, k * width + at, row)
    if first == stop:
        for i in range(m):
            for at in range(0, m, WIDTH):
                store(out, i * width + at, load(source, i * width + at))
    return logarithm + math.log(product)
