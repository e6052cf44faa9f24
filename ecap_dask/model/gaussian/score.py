"""The log marginal likelihood of a model, relative to the empty one (the paper's equations 4 and 8).

Columns and y have unit length. With d and Γ the eigenvalues and eigenvectors of X_S'X_S:

    z² = (Γ'X_S'y)² / d          RSS = 1 − Σ z²
    w  = α d^(λ+1) Σ d⁻¹ / Σ d^λ
    Q  = RSS + (1 − φ)² Σ z² / (1 + g w)

    log m = −½ Σ log(1 + g w) − α (Q − 1) / (2σ²)        σ² given
    log m = −½ Σ log(1 + g w) − α (n − q)/2 · log Q      σ² integrated out

With correlations from a panel, the χ² of a model's members in one LD block, E, counts as
e + ν log((ν + E) / (ν + e)), where e is that of the best of them. A strong effect turns a small error in a
correlation into a large residual, which this discounts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    differs,
    exp,
    fabs,
    larger,
    load,
    log,
    smaller,
    some,
    splat,
    sqrt,
    store,
    where,
)
from ecap_dask.model.batch import LOG_DETERMINANT, RSS, SCORE, TRACE, USABLE, Batch, G, triangle
from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.gaussian.spectrum import diagonalise
from ecap_dask.model.prior import CONDITION_LIMIT, ESTIMATE

RSS_FLOOR = 1e-13  # rounding error in 1 − Σ z²; keeps an exact fit finite
_MAX_SPREAD = 1e35  # of g w: eight such factors still multiply without overflow
_SECANT_STEPS, _MOST_STEPS = 12, 60  # after the first, only bisection: the cell is then under rounding
_NEGLIGIBLE = 14.0  # log units under the largest term of the average over g
_SETTLED = 1e-4  # a step in 1 + t, relative


class Gaussian(NamedTuple):
    """On the scale where y has unit length."""

    phi: float
    alpha: float
    g: GPrior
    sigma2: float
    dof: float  # n − q
    panel: float = 0.0  # ν, the effective people behind the correlations, if they are not the study's own


@kernel
def decompose(batch: Batch, size: int) -> None:
    """The part of the score that no hyperparameter touches."""
    diagonalise(batch, size)
    lowest, highest = splat(np.inf), splat(0.0)
    for i in range(0, size * WIDTH, WIDTH):
        lowest = smaller(load(batch.eigenvalues, i), lowest)
        highest = larger(load(batch.eigenvalues, i), highest)
    usable = lowest * CONDITION_LIMIT > highest
    rss, log_determinant, trace = splat(1.0), splat(0.0), splat(0.0)
    for i in range(0, size * WIDTH, WIDTH):
        # A singular lane goes on with harmless values and is given −∞ at the end.
        eigenvalue = where(usable, load(batch.eigenvalues, i), 1.0)
        inverse, logarithm = 1.0 / eigenvalue, log(eigenvalue)
        explained = where(usable, load(batch.xy, i) * load(batch.xy, i) * inverse, 0.0)
        store(batch.eigenvalues, i, eigenvalue)
        store(batch.log_eigenvalues, i, logarithm)
        store(batch.xy, i, explained)
        rss, log_determinant, trace = rss - explained, log_determinant + logarithm, trace + inverse
    store(batch.out, RSS * WIDTH, larger(rss, RSS_FLOOR))
    store(batch.out, LOG_DETERMINANT * WIDTH, log_determinant)
    store(batch.out, TRACE * WIDTH, trace)
    store(batch.out, USABLE * WIDTH, where(usable, 1.0, 0.0))


# Below, t = g max(w), and batch.work holds w / max(w).


@kernel
def _fit(likelihood: Gaussian, q: Lanes) -> Lanes:
    misfit = (q - 1.0) / likelihood.sigma2 if likelihood.sigma2 != ESTIMATE else likelihood.dof * log(q)
    return -0.5 * likelihood.alpha * misfit


@kernel
def _penalty_and_fit(batch: Batch, size: int, likelihood: Gaussian, t: Lanes) -> tuple[Lanes, Lanes]:
    """The two terms of log m. The first falls with t, and the second rises to that of least squares."""
    shrunk, product, occam = splat(0.0), splat(1.0), splat(0.0)
    for i in range(size):
        spread = 1.0 + t * load(batch.work, i * WIDTH)
        shrunk += load(batch.xy, i * WIDTH) / spread
        product *= spread
        if i & 7 == 7 or i == size - 1:
            occam, product = occam + log(product), splat(1.0)
    q = load(batch.out, RSS * WIDTH) + (1.0 - likelihood.phi) * (1.0 - likelihood.phi) * shrunk
    return -0.5 * occam, _fit(likelihood, q)


@kernel
def _log_marginal(batch: Batch, size: int, likelihood: Gaussian, t: Lanes) -> Lanes:
    penalty, fit = _penalty_and_fit(batch, size, likelihood, t)
    return penalty + fit


@kernel
def _average_over_g(batch: Batch, size: int, likelihood: Gaussian, largest_w: Lanes) -> None:
    """Also leaves the one g that shrinks the leading direction as the average does."""
    prior, best_fit = likelihood.g, _fit(likelihood, load(batch.out, RSS * WIDTH))
    peak, kept, lost = splat(-1e300), splat(0.0), splat(0.0)
    going = peak < 0.0
    for k in range(len(prior.values)):
        t = smaller(prior.values[k] * largest_w, _MAX_SPREAD)
        penalty, fit = _penalty_and_fit(batch, size, likelihood, t)
        term = penalty + fit + prior.log_weights[k]
        ratio, leads = exp(larger(0.0 - fabs(term - peak), -600.0)), going & (term > peak)
        old, new = where(leads, ratio, 1.0), where(leads, 1.0, where(going, ratio, 0.0)) / (1.0 + t)
        peak, kept, lost = where(leads, term, peak), kept * old + new * t, lost * old + new
        going = going & (penalty + best_fit + prior.log_tails[k] > peak - _NEGLIGIBLE)
        if not some(going):
            break
    store(batch.out, SCORE * WIDTH, peak + log(kept + lost))
    store(batch.out, G * WIDTH, kept / (lost * largest_w))


@kernel
def _descent(batch: Batch, size: int, likelihood: Gaussian, t: Lanes) -> Lanes:
    """Positive where log m falls with t. A ratio, because that is nearly linear in t."""
    cost, gain, shrunk = splat(0.0), splat(1e-200), splat(0.0)
    for i in range(0, size * WIDTH, WIDTH):
        inverse = 1.0 / (1.0 + t * load(batch.work, i))
        weight, part = load(batch.work, i) * inverse, load(batch.xy, i) * inverse
        cost, gain, shrunk = cost + weight, gain + weight * part, shrunk + part
    pull = (1.0 - likelihood.phi) * (1.0 - likelihood.phi)
    q = load(batch.out, RSS * WIDTH) + pull * shrunk
    variance = splat(likelihood.sigma2) if likelihood.sigma2 != ESTIMATE else q * (1.0 / likelihood.dof)
    return cost * variance / (likelihood.alpha * pull * gain) - 1.0


@kernel
def _refine(
    batch: Batch, size: int, likelihood: Gaussian, high: Lanes, at_low: Lanes, at_high: Lanes
) -> None:
    """Find the maximum in the grid cell that ends at ``high`` (0: none), and keep it if it is the best."""
    pending = high > 0.0
    low = larger(0.5 * (high - 1.0), 0.0)
    t, at_t, previous, at_previous = high, at_high, low, at_low
    moving = pending
    for step in range(_MOST_STEPS):
        secant = t - at_t * (t - previous) / (at_t - at_previous)
        previous, at_previous = t, at_t
        # A secant step that leaves the cell bisects instead. At the root it is 0/0, and t stays.
        better = where(at_t * at_t > 1e-16, 0.5 * (low + high), t)
        if step < _SECANT_STEPS:
            better = where((secant >= low) & (high >= secant), secant, better)
        t = where(moving, better, t)  # a lane that has settled stays, whatever its companions need
        moving = moving & (fabs(t - previous) > _SETTLED * (1.0 + t))
        if not some(moving):
            break
        at_t = _descent(batch, size, likelihood, t)
        low, high = where(at_t < 0.0, t, low), where(at_t < 0.0, high, t)
    value = _log_marginal(batch, size, likelihood, t)
    wins = pending & (value > load(batch.out, SCORE * WIDTH))
    store(batch.out, SCORE * WIDTH, where(wins, value, load(batch.out, SCORE * WIDTH)))
    store(batch.out, G * WIDTH, where(wins, t, load(batch.out, G * WIDTH)))


@kernel
def _maximise_over_g(batch: Batch, size: int, likelihood: Gaussian) -> None:
    """Try t = 0, and every local maximum that a doubling grid in 1 + t brackets."""
    rss = load(batch.out, RSS * WIDTH)
    least_variance = (
        splat(likelihood.sigma2) if likelihood.sigma2 != ESTIMATE else rss * (1.0 / likelihood.dof)
    )
    signal = likelihood.alpha * (1.0 - likelihood.phi) * (1.0 - likelihood.phi) / least_variance
    limit = splat(0.0)  # beyond it, every term of the derivative is negative
    for i in range(0, size * WIDTH, WIDTH):
        limit = larger((signal * load(batch.xy, i) - 1.0) / load(batch.work, i), limit)
    limit = smaller(limit, 0.5 * _MAX_SPREAD)

    t, zero = 0.0, splat(0.0)
    store(batch.out, SCORE * WIDTH, _log_marginal(batch, size, likelihood, zero))
    store(batch.out, G * WIDTH, zero)
    high, at_low, at_high = zero, zero, zero
    before = _descent(batch, size, likelihood, zero)
    while some(limit > t):
        searching = limit > t
        t = 2.0 * t + 1.0
        after = _descent(batch, size, likelihood, splat(t))
        crosses = searching & (before < 0.0) & (after >= 0.0)
        if some(crosses & (high > 0.0)):
            _refine(batch, size, likelihood, high, at_low, at_high)
            high = zero
        high = where(crosses, t, high)
        at_low, at_high = where(crosses, before, at_low), where(crosses, after, at_high)
        before = after
    if some(high > 0.0):
        _refine(batch, size, likelihood, high, at_low, at_high)


@kernel
def _temper(batch: Batch, size: int, nu: float) -> None:
    """Shrink ``batch.xy`` in each LD block. Members of different blocks have a correlation of exactly 0."""
    gram, along = batch.gram, batch.work
    for i in range(size):  # a Cholesky factor in place, which gives each member's part of the χ²
        row, value = triangle(i, 0) * WIDTH, load(batch.xy, i * WIDTH)
        for j in range(i + 1):
            other, entry = triangle(j, 0) * WIDTH, load(gram, row + j * WIDTH)
            for k in range(0, j * WIDTH, WIDTH):
                entry -= load(gram, row + k) * load(gram, other + k)
            if j < i:
                entry = entry / load(gram, other + j * WIDTH)
                value -= entry * load(along, j * WIDTH)
            else:
                entry = sqrt(larger(entry, 1e-12))
                store(along, i * WIDTH, value / entry)
            store(gram, row + j * WIDTH, entry)
    for i in range(size - 1, -1, -1):  # and back
        for j in range(i, -1, -1):
            row, other, entry = triangle(i, 0) * WIDTH, triangle(j, 0) * WIDTH, splat(0.0)
            for k in range(0, (j + 1) * WIDTH, WIDTH):
                entry += load(gram, row + k) * load(gram, other + k)
            store(gram, row + j * WIDTH, entry)
    for i in range(size):
        explained, best = splat(1e-300), splat(0.0)
        for j in range(size):
            together = differs(load(gram, triangle(max(i, j), min(i, j)) * WIDTH), 0.0)
            part, alone = load(along, j * WIDTH), load(batch.xy, j * WIDTH)
            explained += where(together, part * part, 0.0)
            best = larger(where(together, alone * alone, 0.0), best)
        tempered = best + nu * log((nu + larger(explained, best)) / (nu + best))
        store(batch.more_work, i * WIDTH, sqrt(tempered / explained))
    for i in range(0, size * WIDTH, WIDTH):
        store(batch.xy, i, load(batch.xy, i) * load(batch.more_work, i))


@kernel
def gaussian_log_marginals(likelihood: Gaussian, batch: Batch, size: int, lams: np.ndarray) -> None:
    """Fill ``batch.log_marginals`` and ``batch.g``. One eigendecomposition serves every λ."""
    if likelihood.panel > 0 and size > 1:
        _temper(batch, size, likelihood.panel * likelihood.sigma2)
    decompose(batch, size)
    for k in range(len(lams)):
        if k == 0 or size > 1:  # λ does nothing to a single feature
            _at_lambda(batch, size, likelihood, lams[k])
        store(batch.log_marginals, k * WIDTH, load(batch.out, SCORE * WIDTH))
        store(batch.g, k * WIDTH, load(batch.out, G * WIDTH))


@kernel
def gaussian_gain(likelihood: Gaussian, gain: Lanes, rss: float, trust: float) -> Lanes:
    gain = trust * smaller(gain, rss)
    if likelihood.sigma2 != ESTIMATE:
        discount = max(1.0 - rss, 0.0) / likelihood.panel if likelihood.panel > 0 else 0.0
        return gain * (1.0 / (likelihood.sigma2 + discount))
    return likelihood.dof * gain / (rss - 0.55 * gain)  # near −log(1 − gain / RSS), and cheaper


@kernel
def _at_lambda(batch: Batch, size: int, likelihood: Gaussian, lam: float) -> None:
    powers, largest = splat(0.0), splat(0.0)
    for i in range(0, size * WIDTH, WIDTH):
        power = exp(lam * load(batch.log_eigenvalues, i))
        weight = power * load(batch.eigenvalues, i)
        store(batch.work, i, weight)
        powers, largest = powers + power, larger(weight, largest)
    inverse = 1.0 / largest
    for i in range(0, size * WIDTH, WIDTH):
        store(batch.work, i, load(batch.work, i) * inverse)
    largest_w = likelihood.alpha * largest * load(batch.out, TRACE * WIDTH) / powers
    if len(likelihood.g.values) == 0:
        _maximise_over_g(batch, size, likelihood)
        store(batch.out, G * WIDTH, load(batch.out, G * WIDTH) / largest_w)
    else:
        _average_over_g(batch, size, likelihood, largest_w)
