"""One signal beside some others: what each study says of its effect, and its Bayes factor over them all."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Lanes, exp, larger, load, log, some, splat, sqrt, store, where
from ecap_dask.model.studies.workspace import INFORMATION, SCORE, Studies, Trust, Work

WEIGHTS, OWN_WEIGHTS = 2, 3  # rows of ``Work.signal``
_FLOOR = 0.3  # of a correlation's error, which stays where two variants are copies in the panel
LEAST_VARIANCE = 3e-3
"""Of a residual z. Where other variants all but determine one, rounding would otherwise pass for a signal."""
_LEAST_LEFT = 1e-9  # of a study's sum of squares
# Degrees of freedom that a study needs for each member. With fewer, some of many features fit it by chance.
_DOF_EACH = 8


@kernel
def evidence(
    trust: Trust, study: int, others: int, z: Lanes, fitted: Lanes, left: Lanes, explained: Lanes
) -> tuple[Lanes, Lanes]:
    """The score and the information of an effect on the scale of z.

    The ``others`` have the χ² ``explained``, predict ``fitted`` of z, and leave a part of its variance.
    """
    residual, dof, inverse_nu = z - fitted, trust.dof[study], trust.inverse_nu[study]
    noise = left * (1.0 + explained * inverse_nu) + (explained + fitted * fitted) * (_FLOOR * inverse_nu)
    noise = larger(noise + (trust.floor[study] if others else 0.0), LEAST_VARIANCE)
    gain = left / (noise * trust.inflation[study])
    if 0 < dof < _DOF_EACH * others:
        gain *= 0.0
    elif dof > 0:  # the noise variance is not known, so χ² is that of the likelihood ratio
        rss = larger(dof - explained, _LEAST_LEFT * dof)
        share = larger(residual * residual / (noise * rss), 1e-7)
        gain *= log(larger(1.0 - share, _LEAST_LEFT)) * min(others + 1.0 - dof, -1.0) / (share * rss)
    return residual * gain, left * gain


@kernel
def _faint(log_ratio: Lanes) -> Lanes:
    return exp(larger(log_ratio, -600.0))


@kernel
def _mixture(likelihood: Studies, work: Work, row: int) -> Lanes:
    """The log Bayes factor of ``work.signal``, with the weights in this row of it."""
    prior, g, signal, terms, lanes = likelihood.effects, likelihood.g, work.signal, work.terms, work.lanes
    count, sizes, half = signal.shape[1], len(g.values), terms.shape[1] * WIDTH
    stride, place = count * WIDTH, sizes * WIDTH
    # Each term is a factor times the exponential of an exponent. The first of them serve one study at a time.
    for i in range(len(prior.correlations)):
        for j in range(sizes):
            own, common = g.values[j] * (1.0 - prior.correlations[i]), g.values[j] * prior.correlations[i]
            alone, pull, held, shrinkage = splat(0.0), splat(0.0), splat(0.0), splat(1.0)
            for k in range(0, stride, WIDTH):
                weight = load(signal, row * stride + k)
                score = load(signal, SCORE * stride + k) * weight
                information = load(signal, INFORMATION * stride + k) * weight * weight
                kept = 1.0 / (1.0 + own * information)
                alone, pull = alone + score * score * kept, pull + score * kept
                held, shrinkage = held + information * kept, shrinkage * kept
            kept = 1.0 / (1.0 + common * held)
            store(terms, place, 0.5 * (own * alone + common * pull * pull * kept) + g.log_weights[j])
            store(terms, half + place, sqrt(shrinkage * kept) * prior.together[i])
            place += WIDTH

    # For each share, the sums over the patterns that have an effect, and the one pattern that has none.
    peaks, present = splat(0.0), splat(0.0)
    for i in range(len(prior.shares)):
        store(lanes, (1 + 2 * i) * WIDTH, 0.0)
        store(lanes, (2 + 2 * i) * WIDTH, 1.0)
    for k in range(0, stride, WIDTH):
        weight, peak, slab = load(signal, row * stride + k), splat(0.0), splat(0.0)
        score = load(signal, SCORE * stride + k) * weight
        information = load(signal, INFORMATION * stride + k) * weight * weight
        for j in range(sizes):
            kept = 1.0 / (1.0 + g.values[j] * information)
            exponent = 0.5 * g.values[j] * score * score * kept + g.log_weights[j]
            store(terms, j * WIDTH, exponent)
            store(terms, half + j * WIDTH, sqrt(kept))
            peak = larger(exponent, peak)
        for j in range(0, sizes * WIDTH, WIDTH):
            slab += _faint(load(terms, j) - peak) * load(terms, half + j)
        spike, peaks, present = _faint(0.0 - peak), peaks + peak, present + where(weight > 0.0, 1.0, 0.0)
        for i in range(len(prior.shares)):
            share, at = where(weight > 0.0, prior.shares[i], 0.0), (1 + 2 * i) * WIDTH
            some_effect, none = load(lanes, at), load(lanes, at + WIDTH)
            store(lanes, at, (some_effect + none) * share * slab + some_effect * (1.0 - share) * spike)
            store(lanes, at + WIDTH, none * (1.0 - share) * spike)

    peak, mass = peaks, splat(0.0)
    for j in range(sizes * WIDTH, place, WIDTH):
        peak = larger(load(terms, j), peak)
    for i in range(len(prior.shares)):
        anywhere = 1.0 - exp(larger(present, 1.0) * math.log(1.0 - prior.shares[i]))
        mass += load(lanes, (1 + 2 * i) * WIDTH) * prior.apart[i] / anywhere
    mass *= _faint(peaks - peak)
    for j in range(sizes * WIDTH, place, WIDTH):
        mass += _faint(load(terms, j) - peak) * load(terms, half + j)
    return peak + log(larger(mass, 1e-300))


@kernel
def log_factor(likelihood: Studies, work: Work, chances: Lanes) -> Lanes:
    """Of ``work.signal``. Its stand-ins are right with these chances; else the studies lack the variant."""
    found = splat(-np.inf)
    for row in range(WEIGHTS, OWN_WEIGHTS + 1):
        logs = _mixture(likelihood, work, row)
        if row == WEIGHTS:
            found = logs
            if not some(chances < 1.0):
                break
        else:
            peak = larger(found, logs)
            mixed = peak + log(chances * _faint(found - peak) + (1.0 - chances) * _faint(logs - peak))
            found = where(chances < 1.0, mixed, found)
    return found
