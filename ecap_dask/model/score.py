"""The score of a model: its marginal likelihood, averaged over λ, times its prior; as a logarithm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Lanes, dot, exp, larger, load, log, splat, store, where
from ecap_dask.model.batch import LOG_DETERMINANT, USABLE, Batch, clear, triangle
from ecap_dask.model.likelihoods import batch_for, log_marginals
from ecap_dask.model.prior import RIDGE, Prior, log_model_prior
from ecap_dask.model.subsets import model_sizes


@kernel
def mean_log_marginal(batch: Batch, size: int, prior: Prior) -> Lanes:
    """The score without log π(S), for the models whose features, Gram matrices and X'y are in ``batch``."""
    log_marginals(prior.likelihood, batch, size, prior.lams)
    tilt = load(batch.out, LOG_DETERMINANT * WIDTH) * (prior.models.paper / (2 * size))
    peak, total = splat(-1e300), splat(0.0)
    for k in range(len(prior.lams)):
        term = load(batch.log_marginals, k * WIDTH) + prior.log_lam_weights[k] - prior.lams[k] * tilt
        store(batch.log_marginals, k * WIDTH, term)
        peak = larger(term, peak)
    if len(prior.lams) > 1:
        for k in range(len(prior.lams)):
            total += exp(larger(load(batch.log_marginals, k * WIDTH) - peak, -600.0))
        peak += log(total)
    return where(load(batch.out, USABLE * WIDTH) > 0.0, peak, -np.inf)


@kernel
def score_batch(batch: Batch, size: int, prior: Prior) -> Lanes:
    """The whole score, with D(S) taken from the same Gram matrices."""
    log_marginal, log_determinant = mean_log_marginal(batch, size, prior), splat(0.0)
    if prior.models.etas[0] != 0:
        for i in range(0, size * WIDTH, WIDTH):
            log_determinant += log((load(batch.eigenvalues, i) + RIDGE) * (1.0 / (1.0 + RIDGE)))
    return log_marginal + log_model_prior(prior.models, size, log_determinant)


class Marginals(NamedTuple):
    log_joint: np.ndarray  # (models, λ): log m(y | S, λ), λ's prior and the paper's factor; −∞ if singular
    g: np.ndarray  # (models, λ)
    log_determinant: np.ndarray  # (models,), of the correlation matrix


class Scorer:
    """Scores these models, on ``columns`` as they are at each call."""

    def __init__(self, columns: np.ndarray, models: np.ndarray, prior: Prior) -> None:
        self._columns, self._models = columns, np.ascontiguousarray(models, np.int32)
        self._sizes = model_sizes(models)
        self._order = np.argsort(self._sizes, kind="stable")[np.count_nonzero(self._sizes == 0) :]
        self._batch = batch_for(prior, columns, models.shape[1])

    def __call__(self, xy: np.ndarray, prior: Prior) -> Marginals:
        shape = len(self._models), len(prior.lams)
        found = Marginals(np.zeros(shape) + prior.log_lam_weights, np.zeros(shape), np.zeros(shape[0]))
        _in_order(self._columns, xy, self._models, self._sizes, self._order, prior, self._batch, found)
        return found


def marginals(columns: np.ndarray, xy: np.ndarray, models: np.ndarray, prior: Prior) -> Marginals:
    """``columns`` has one standardised feature in each padded row, and ``models`` holds indices into it."""
    return Scorer(columns, models, prior)(xy, prior)


@kernel
def _in_order(
    columns: np.ndarray,
    xy: np.ndarray,
    models: np.ndarray,
    sizes: np.ndarray,
    order: np.ndarray,
    prior: Prior,
    batch: Batch,
    found: Marginals,
) -> None:
    first = 0
    while first < len(order):
        size, count = sizes[order[first]], 1
        while count < WIDTH and first + count < len(order) and sizes[order[first + count]] == size:
            count += 1
        clear(batch, size)
        for lane in range(count):
            model = order[first + lane]
            for i in range(size):
                batch.xy[i, lane], batch.features[i, lane] = xy[models[model, i]], models[model, i]
                for j in range(i):
                    # Neighbours in the order mostly share all features but one.
                    known = lane > 0 and batch.features[i, lane - 1] == models[model, i]
                    if known and batch.features[j, lane - 1] == models[model, j]:
                        batch.gram[triangle(i, j), lane] = batch.gram[triangle(i, j), lane - 1]
                    else:
                        batch.gram[triangle(i, j), lane] = dot(columns, models[model, i], models[model, j])
        mean_log_marginal(batch, size, prior)
        for lane in range(count):
            model, usable = order[first + lane], batch.out[USABLE, lane] > 0
            found.log_determinant[model] = batch.out[LOG_DETERMINANT, lane]
            for k in range(len(prior.lams)):
                found.log_joint[model, k] = batch.log_marginals[k, lane] if usable else -np.inf
                found.g[model, k] = batch.g[k, lane]
        first += count
