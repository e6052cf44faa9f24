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

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import (
    WIDTH,
    aligned,
    exp,
    fabs,
    larger,
    load,
    log,
    smaller,
    splat,
    store,
    total,
    where,
)
from ecap_dask.model.columns import Response, pad_rows

MOST_SPREAD = 4.0  # the prior's largest standard deviation of the log odds along one direction
COVARIATE_SPREAD = 10.0  # the same for the intercept and covariates, which can separate the classes too
_LEAST_T = 1e-3  # leaves no trace in the score
_SETTLED = 1e-3  # the squared length, in standard errors, of a Newton step that is not worth taking
_FREE_STEPS, _MOST_STEPS = 20, 80  # after the first, t stays, so that every step climbs one concave function
RESIDUALS, WEIGHTS, SKEWS, _PRODUCTS = range(4)  # rows of Room.samples


class Logistic(NamedTuple):
    """Rows over samples are padded with zeros to whole lanes."""

    phi: float  # always 0: an estimate to centre the prior on need not exist
    alpha: float
    g: float  # negative: maximise for each model
    most_t: float
    covariate_variance: float
    signs: np.ndarray  # (n,): 1 for a case, −1 for a control
    basis: np.ndarray  # (q, n): of the intercept and covariates
    start: np.ndarray  # (q,): the empty model's mode
    log_empty: float  # its log m


class Room(NamedTuple):
    """All that fitting a model reads and writes. It has m = q + s terms."""

    columns: np.ndarray  # a standardised feature in each row
    design: np.ndarray  # Z', shape (m, n)
    samples: np.ndarray
    shape: np.ndarray  # w, by term
    point: np.ndarray  # where the log likelihood was last expanded
    previous: np.ndarray
    log_likelihood: np.ndarray  # at the point, shape (1,)
    gradient: np.ndarray
    information: np.ndarray
    linear: np.ndarray  # the expansion's gradient at θ = 0
    mode: np.ndarray
    covariance: np.ndarray
    partial: np.ndarray  # the posterior precision with the covariates swept
    gram: np.ndarray  # a copy of the batch's
    vectors: np.ndarray  # (feature, direction, lane): the batch's eigenvectors


def new_room(likelihood: Logistic, columns: np.ndarray, max_size: int) -> Room:
    (q, length), m = likelihood.basis.shape, len(likelihood.basis) + max_size
    design = aligned(m, length)
    design[:q] = likelihood.basis
    shape, point, previous, gradient, linear, mode = np.zeros((6, m))
    information, covariance, partial = np.zeros((3, m, m))
    return Room(
        columns,
        design,
        aligned(4, length),
        shape,
        point,
        previous,
        np.zeros(1),
        gradient,
        information,
        linear,
        mode,
        covariance,
        partial,
        aligned(max_size * (max_size + 1) // 2, WIDTH),
        aligned(max_size, max_size, WIDTH),
    )


def logistic_likelihood(response: Response, alpha: float, g: float) -> Logistic:
    """``response`` was made from a y of 0 and 1."""
    is_case = response.mean + response.loadings @ response.basis + response.norm * response.unit > 0.5
    n, basis = len(is_case), pad_rows(response.full_basis)
    signs = pad_rows(np.where(is_case, 1.0, -1.0)[None])[0]
    likelihood = Logistic(
        0.0, alpha, g, n * MOST_SPREAD**2, n * COVARIATE_SPREAD**2, signs, basis, np.zeros(len(basis)), 0.0
    )
    for _ in range(2):  # the second fit begins at the mode, as every model's will
        room = new_room(likelihood, basis, 0)
        log_empty, _ = fit_afresh(room, likelihood, len(basis), 1.0, 1.0)
        likelihood = likelihood._replace(start=room.mode.copy())
    return likelihood._replace(log_empty=log_empty)


@kernel
def fit_afresh(room: Room, likelihood: Logistic, m: int, least: float, most: float) -> tuple[float, float]:
    """``fit`` for a new design."""
    restart(room, likelihood, m)
    return fit(room, likelihood, m, most, least, most)


@kernel
def restart(room: Room, likelihood: Logistic, m: int) -> None:
    for i in range(m):
        room.point[i] = likelihood.start[i] if i < len(likelihood.start) else 0.0
    _expand(room, likelihood, m)


@kernel
def fit(room: Room, likelihood: Logistic, m: int, t: float, least: float, most: float) -> tuple[float, float]:
    """log m less the empty model's, and the best t from ``least`` to ``most``. Leaves mode and covariance.

    Newton's method goes on from the last expansion, so a second prior for one design costs a step or two.
    """
    least, most = max(least, _LEAST_T), max(most, _LEAST_T)
    t, value = min(max(t, least), most), 0.0
    for step in range(_MOST_STEPS):
        if step == _FREE_STEPS:
            least = most = t
        value, t = _maximise_expansion(room, likelihood, m, t, least, most)
        if _step_length(room, likelihood, m, t) < _SETTLED:
            break
        before = _log_posterior(room, likelihood, m, t)
        for i in range(m):
            room.point[i], room.previous[i] = room.mode[i], room.point[i]
        for _ in range(40):
            _expand(room, likelihood, m)
            if _log_posterior(room, likelihood, m, t) >= before:
                break
            for i in range(m):
                room.point[i] = 0.5 * (room.point[i] + room.previous[i])
    return value - likelihood.log_empty, t


@kernel
def _step_length(room: Room, likelihood: Logistic, m: int, t: float) -> float:
    """From the point to the mode, squared. The prior counts too: past separation the likelihood is flat."""
    length = 0.0
    for i in range(m):
        step = room.mode[i] - room.point[i]
        length += step * step / _variance(room, likelihood, i, t)
        for j in range(m):
            length += step * room.information[i, j] * (room.mode[j] - room.point[j])
    return length


@kernel
def _variance(room: Room, likelihood: Logistic, term: int, t: float) -> float:
    return likelihood.covariate_variance if term < len(likelihood.start) else t * room.shape[term]


@kernel
def _log_posterior(room: Room, likelihood: Logistic, m: int, t: float) -> float:
    value = room.log_likelihood[0]
    for i in range(m):
        value -= 0.5 * room.point[i] * room.point[i] / _variance(room, likelihood, i, t)
    return value


@kernel
def _expand(room: Room, likelihood: Logistic, m: int) -> None:
    """α times the log likelihood at ``room.point``, with its gradient and information."""
    design, samples, length = room.design, room.samples, len(likelihood.signs)
    misfit, product = splat(0.0), splat(1.0)
    for at in range(0, length, WIDTH):
        odds, sign = splat(0.0), load(likelihood.signs, at)
        for i in range(m):
            odds += load(design, i * length + at) * room.point[i]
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
    room.log_likelihood[0] = -likelihood.alpha * total(misfit + log(product))
    for i in range(m):
        along, square = splat(0.0), splat(0.0)
        for at in range(0, length, WIDTH):
            value = load(design, i * length + at)
            weighted = value * load(samples, WEIGHTS * length + at)
            store(samples, _PRODUCTS * length + at, weighted)
            along, square = along + value * load(samples, RESIDUALS * length + at), square + value * weighted
        room.gradient[i], room.information[i, i] = total(along), total(square)
        for j in range(0, i, 2):  # two at a time, to overlap their chains of additions
            k, first, second = min(j + 1, i - 1), splat(0.0), splat(0.0)
            for at in range(0, length, WIDTH):
                weighted = load(samples, _PRODUCTS * length + at)
                first += weighted * load(design, j * length + at)
                second += weighted * load(design, k * length + at)
            room.information[i, j] = room.information[j, i] = total(first)
            room.information[i, k] = room.information[k, i] = total(second)


@kernel
def _maximise_expansion(
    room: Room, likelihood: Logistic, m: int, t: float, least: float, most: float
) -> tuple[float, float]:
    """log m and the best t, were the log likelihood its expansion. Fisher scoring, kept in a bracket."""
    q, covariance, constant = len(likelihood.start), room.covariance, room.log_likelihood[0]
    for i in range(m):
        curved = 0.0
        for j in range(m):
            room.partial[i, j] = room.information[i, j]
            curved += room.information[i, j] * room.point[j]
        room.linear[i] = room.gradient[i] + curved
        constant -= (room.gradient[i] + 0.5 * curved) * room.point[i]
    for i in range(q):
        constant -= 0.5 * math.log(sweep(room.partial, m, i, likelihood.covariate_variance))
    low, high, value = 0.0, np.inf, 0.0
    for attempt in range(12):
        value = constant
        for i in range(m):
            for j in range(m):
                covariance[i, j] = room.partial[i, j]
        for i in range(q, m):
            value -= 0.5 * math.log(sweep(covariance, m, i, t * room.shape[i]))
        for i in range(m):
            mode = 0.0
            for j in range(m):
                mode += covariance[i, j] * room.linear[j]
            room.mode[i] = mode
            value += 0.5 * mode * room.linear[i]
        slope, curvature = 0.0, 1e-300  # twice those of log m, in units of t
        for i in range(q, m):
            precision = 1.0 / (t * room.shape[i])
            learnt = 1.0 - covariance[i, i] * precision
            slope += room.mode[i] * room.mode[i] * precision - learnt
            curvature += learnt * learnt
            for j in range(q, i):
                curvature += 2.0 * covariance[i, j] * covariance[i, j] * precision / (t * room.shape[j])
        better = min(max(t * (1.0 + slope / curvature), least), most)
        if slope * (better - t) < _SETTLED * t or attempt == 11:
            break
        low, high = (t, high) if slope > 0 else (low, t)
        t = better if low < better < high else math.sqrt(low * high)
    return value, t


@kernel
def sweep(matrix: np.ndarray, m: int, k: int, variance: float) -> float:
    """Add a prior to term ``k`` and eliminate it (Gauss–Jordan). Returns its factor of det(I + V H)."""
    pivot = max(matrix[k, k], 0.0) + 1.0 / variance
    inverse, matrix[k, k] = 1.0 / pivot, 1.0
    for j in range(m):
        matrix[k, j] *= inverse
    for i in range(m):
        if i != k:
            factor, matrix[i, k] = matrix[i, k], 0.0
            for j in range(m):
                matrix[i, j] -= factor * matrix[k, j]
    return pivot * variance
