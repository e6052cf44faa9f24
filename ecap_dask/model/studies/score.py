"""The marginal likelihood of a model in several studies, and the ranking of its additions.

It is a product over the model's members, the strongest first. Each factor is the Bayes factor of one member
on what the stronger ones leave of it in each study, as in a conditional analysis. So each signal has its own
size and its own pattern across the studies, at a cost that is linear in their number. The product is the
exact marginal likelihood where the members are uncorrelated.
"""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    differs,
    exp,
    larger,
    load,
    log,
    some,
    splat,
    sqrt,
    store,
    where,
)
from ecap_dask.model.batch import LOG_DETERMINANT, USABLE, Batch
from ecap_dask.model.gaussian.score import decompose
from ecap_dask.model.gram import Residuals
from ecap_dask.model.likelihoods import Operations, register
from ecap_dask.model.studies.signal import LEAST_VARIANCE, OWN_WEIGHTS, WEIGHTS, evidence, log_factor
from ecap_dask.model.studies.workspace import (
    INFORMATION,
    OWN_WEIGHT,
    SCORE,
    WEIGHT,
    Studies,
    Work,
    Z,
    correlation,
    hold_rows,
    new_workspace,
    on_subset,
)

_PER_STUDY, _APART = 2.0, 2.0  # in χ², what a ranking charges for an effect of a study's own, and for any
_DEPTH = 30.0  # in χ² under the best, beyond which a variant is not drawn as a member


@kernel
def studies_log_marginals(likelihood: Studies, batch: Batch, size: int, lams: np.ndarray) -> None:
    """λ has no part in it."""
    work = batch.workspace
    order, values, count = work.order, work.measured.values, work.signal.shape[1]
    for lane in range(WIDTH):
        source = lane if batch.features[0, lane] >= 0 else 0
        for i in range(size):
            feature, place = int(batch.features[i, source]), i
            while place > 0 and order[place - 1, lane] > feature:
                order[place, lane] = order[place - 1, lane]
                place -= 1
            order[place, lane] = feature
    for study in range(count):
        _in_turn(likelihood, work, study, size)
    logs = splat(0.0)
    for i in range(size):
        for k in range(0, 2 * count * WIDTH, WIDTH):
            store(work.signal, k, load(work.members, i * 2 * count * WIDTH + k))
        for lane in range(WIDTH):
            work.lanes[0, lane] = work.measured.chances[order[i, lane]]
            for study in range(count):
                work.signal[WEIGHTS, study, lane] = values[WEIGHT, study, order[i, lane]]
                work.signal[OWN_WEIGHTS, study, lane] = values[OWN_WEIGHT, study, order[i, lane]]
        logs += log_factor(likelihood, work, load(work.lanes, 0))
    if likelihood.needs_spectrum:
        decompose(batch, size)
    else:
        store(batch.out, LOG_DETERMINANT * WIDTH, 0.0)
        store(batch.out, USABLE * WIDTH, 1.0)
    for k in range(len(lams)):
        store(batch.log_marginals, k * WIDTH, logs * likelihood.alpha)
        store(batch.g, k * WIDTH, 0.0)


@kernel
def _counted(likelihood: Studies, study: int, correlations: Lanes, z: Lanes) -> Lanes:
    """A member's χ², for ``evidence``. In a panel, blocks whose correlation is exactly 0 add no error."""
    return z * z if likelihood.trust.dof[study] > 0 else where(differs(correlations, 0.0), z * z, 0.0)


@kernel
def _in_turn(likelihood: Studies, work: Work, study: int, size: int) -> None:
    """Fill one study's part of ``work.members``, for the models in ``work.order``."""
    order, factor, along, count = work.order, work.factor, work.along, work.signal.shape[1]
    width = factor.shape[1] * WIDTH
    for i in range(size):
        for lane in range(WIDTH):
            along[0, i, lane] = work.measured.values[Z, study, order[i, lane]]
            for j in range(i):
                factor[i, j, lane] = correlation(work, study, order[j, lane], order[i, lane])
        z, fitted, left, explained = load(along, i * WIDTH), splat(0.0), splat(1.0), splat(0.0)
        for j in range(i):
            part = load(factor, i * width + j * WIDTH)
            explained += _counted(likelihood, study, part, load(along, j * WIDTH))
            for k in range(0, j * WIDTH, WIDTH):
                part -= load(factor, i * width + k) * load(factor, j * width + k)
            part *= load(factor, j * width + j * WIDTH)
            store(factor, i * width + j * WIDTH, part)
            fitted, left = fitted + part * load(along, j * WIDTH), left - part * part
        left = larger(left, 0.0)
        score, information = evidence(likelihood.trust, study, i, z, fitted, left, explained)
        store(work.members, ((2 * i + SCORE) * count + study) * WIDTH, score)
        store(work.members, ((2 * i + INFORMATION) * count + study) * WIDTH, information)
        inverse = 1.0 / sqrt(larger(left + likelihood.trust.ridge[study], LEAST_VARIANCE))
        store(factor, i * width + i * WIDTH, inverse)
        store(along, i * WIDTH, (z - fitted) * inverse)


@kernel
def each_as_last(likelihood: Studies, work: Work, models: np.ndarray, out: np.ndarray) -> None:
    """Each member's score and information beside all the others; shape (models, places, 2, studies)."""
    for row in range(len(models)):
        size = 0
        for feature in models[row]:
            size += feature >= 0
        for first in range(0, size, WIDTH):
            for lane in range(WIDTH):
                place = min(first + lane, size - 1)
                for i in range(size):
                    work.order[i, lane] = models[row, place if i == size - 1 else i + (i >= place)]
            for study in range(out.shape[3]):
                _in_turn(likelihood, work, study, size)
                for lane in range(min(WIDTH, size - first)):
                    for part in range(2):
                        out[row, first + lane, part, study] = work.members[size - 1, part, study, lane]


@kernel
def beside(likelihood: Studies, work: Work, model: np.ndarray) -> None:
    """Fill ``work.additions``, with every group as the last member after ``model``."""
    factor, along, values, size = work.factor, work.along, work.measured.values, len(model)
    (_, count, p), lower = values.shape, along.shape[1] * WIDTH
    hold_rows(work, model)
    for study in range(count):
        for i in range(size):
            value, left = values[Z, study, model[i]], 1.0
            for j in range(i):
                entry = work.rows[work.slot[model[j]], study, model[i]]
                for k in range(j):
                    entry -= factor[i, k, 0] * factor[j, k, 0]
                factor[i, j, 0] = entry = entry * factor[j, j, 0]
                value, left = value - entry * along[0, j, 0], left - entry * entry
            factor[i, i, 0] = 1.0 / math.sqrt(
                max(max(left, 0.0) + likelihood.trust.ridge[study], LEAST_VARIANCE)
            )
            along[0, i, 0] = value * factor[i, i, 0]
        for at in range(0, p, WIDTH):
            fitted, rest, explained = splat(0.0), splat(1.0), splat(0.0)
            for i in range(size):
                part = load(work.rows, (work.slot[model[i]] * count + study) * p + at)
                explained += _counted(likelihood, study, part, splat(along[0, i, 0]))
                for j in range(i):
                    part -= load(along, lower + j * WIDTH) * factor[i, j, 0]
                part *= factor[i, i, 0]
                store(along, lower + i * WIDTH, part)
                fitted, rest = fitted + part * along[0, i, 0], rest - part * part
            z = load(values, (Z * count + study) * p + at)
            score, information = evidence(
                likelihood.trust, study, size, z, fitted, larger(rest, 0.0), explained
            )
            store(work.additions, (SCORE * count + study) * p + at, score)
            store(work.additions, (INFORMATION * count + study) * p + at, information)


@kernel
def _rough_square(work: Work, at: int) -> Lanes:
    """Near twice the log Bayes factor of eight additions, plus a constant, and far cheaper."""
    values, (_, count, p), best = work.measured.values, work.additions.shape, splat(0.0)
    chances = load(work.measured.chances, at)
    for row in range(WEIGHT, OWN_WEIGHT + 1):
        pull, held, apart = splat(0.0), splat(0.01), splat(-_APART)
        for study in range(count):
            weight = load(values, (row * count + study) * p + at)
            score = load(work.additions, (SCORE * count + study) * p + at) * weight
            information = load(work.additions, (INFORMATION * count + study) * p + at) * weight * weight
            pull, held = pull + score, held + information
            apart += larger(score * score / (information + 1e-4) - _PER_STUDY, 0.0)
        square = larger(pull * pull / held, apart + _PER_STUDY)
        if row == OWN_WEIGHT:
            return where(chances < 1.0, larger(best + 2.0 * log(chances), square), best)
        best = square
        if not some(chances < 1.0):
            break
    return best


@kernel
def studies_products(
    likelihood: Studies, batch: Batch, residuals: Residuals, columns32: np.ndarray, model: np.ndarray
) -> None:
    """Put the studies' own evidence in the place of the pooled gains of ``residuals``."""
    beside(likelihood, batch.workspace, model)
    for at in range(0, len(batch.workspace.logs), WIDTH):
        left = larger(load(residuals.residual_squares, at), 0.0)
        store(residuals.residual_products, at, sqrt(_rough_square(batch.workspace, at) * left))


@kernel
def studies_gain(likelihood: Studies, gain: Lanes, rss: float, trust: float) -> Lanes:
    return gain * (0.5 + 0.5 * trust)


@kernel
def _addition_factors(likelihood: Studies, work: Work, at: int) -> Lanes:
    values, (_, count, p) = work.measured.values, work.additions.shape
    for k in range(count):
        for row in range(2):
            store(work.signal, (row * count + k) * WIDTH, load(work.additions, (row * count + k) * p + at))
            weights = load(values, ((WEIGHT + row) * count + k) * p + at)
            store(work.signal, ((WEIGHTS + row) * count + k) * WIDTH, weights)
    return log_factor(likelihood, work, load(work.measured.chances, at))


@kernel
def weigh_additions(likelihood: Studies, work: Work, model: np.ndarray, depth: float) -> None:
    """Fill ``work.logs`` with each group's log Bayes factor, or −∞ if its χ² is ``depth`` under the best."""
    logs, best = work.logs, 0.0
    beside(likelihood, work, model)
    for at in range(0, len(logs), WIDTH):
        store(logs, at, _rough_square(work, at))
    for j in range(len(logs)):
        best = max(best, logs[j])
    for at in range(0, len(logs), WIDTH):
        is_near = some(load(logs, at) >= best - depth)
        store(logs, at, _addition_factors(likelihood, work, at) if is_near else splat(-np.inf))


@kernel
def redraw(
    likelihood: Studies,
    work: Work,
    log_weights: np.ndarray,
    models: np.ndarray,
    uniforms: np.ndarray,
    others: np.ndarray,
) -> None:
    """Draw each member of each model again, in place, given the rest.

    ``others`` has two rows. The second remembers the rest for which ``work.logs`` was filled last.
    """
    logs, known, mass = work.logs, -1, 0.0
    for place in range(models.shape[1] - 1, -1, -1):
        for row in range(len(models)):
            model, size, is_known = models[row], 0, True
            if model[place] < 0:
                continue
            for i in range(len(model)):
                if i != place and model[i] >= 0:
                    is_known &= others[1, size] == model[i]
                    others[0, size], size = model[i], size + 1
            if not (is_known and size == known):
                weigh_additions(likelihood, work, others[0, :size], _DEPTH)
                peak, mass, known = -1e300, 0.0, size
                for i in range(size):
                    others[1, i], logs[others[0, i]] = others[0, i], -np.inf
                for j in range(len(logs)):
                    logs[j] += log_weights[j]
                    peak = max(peak, logs[j])
                for at in range(0, len(logs), WIDTH):
                    own = load(logs, at) - peak
                    store(logs, at, where(own > -600.0, exp(larger(own, -600.0)), 0.0))
                for j in range(len(logs)):
                    mass += logs[j]
            left = mass * uniforms[row, place]
            for j in range(len(logs)):
                left -= logs[j]
                if left < 0:
                    model[place] = j
                    break


register(
    Studies,
    Operations(studies_log_marginals, studies_products, studies_gain, new_workspace, WIDTH, on_subset),
)
