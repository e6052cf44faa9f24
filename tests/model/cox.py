"""Cox's partial likelihood on the shared solver, against plain formulas. test_laplace.py runs this.

It has no intercept and couples its samples, so it tries what the logistic likelihood leaves untried.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ecap_dask.kernels.jit import kernel
from ecap_dask.model.columns import covariate_basis, pad_rows, standardise
from ecap_dask.model.laplace.likelihood import LINEAR, RESIDUALS, SPARE, WEIGHTS, register
from ecap_dask.model.laplace.null import null_model
from ecap_dask.model.laplace.single import associations


class Cox(NamedTuple):
    """Without ties."""

    order: np.ndarray  # the latest time first
    events: np.ndarray


@kernel
def _derivatives(outcome, powers, samples):
    """The spare rows keep each sample's risk, and the sum over its risk set."""
    value, at_risk, hazard, top = 0.0, 1e-300, 0.0, -np.inf
    for i in outcome.order:
        top = max(top, samples[LINEAR, i])
    for i in outcome.order:
        samples[SPARE, i] = powers[i] * math.exp(max(samples[LINEAR, i] - top, -300.0))
        samples[SPARE + 1, i] = at_risk = at_risk + samples[SPARE, i]
        value += (
            powers[i]
            * outcome.events[i]
            * (samples[LINEAR, i] - top - math.log(at_risk / (powers[i] + 1e-300)))
        )
    for i in outcome.order[::-1]:
        hazard += powers[i] * outcome.events[i] / samples[SPARE + 1, i]
        samples[WEIGHTS, i] = samples[SPARE, i] * hazard
        samples[RESIDUALS, i] = powers[i] * outcome.events[i] - samples[WEIGHTS, i]
        samples[SPARE + 2, i] = powers[i] * outcome.events[i] / samples[SPARE + 1, i] ** 2
    return value


@kernel
def _coupling(outcome, samples, vectors, row, out):
    in_set, later = 0.0, 0.0
    for i in outcome.order:
        samples[SPARE + 3, i] = in_set = in_set + samples[SPARE, i] * vectors[row, i]
    for i in outcome.order[::-1]:
        later += samples[SPARE + 2, i] * samples[SPARE + 3, i]
        samples[out, i] -= samples[SPARE, i] * later


register(Cox, _derivatives, _coupling)


def plain_fit(design, time, event):
    """The last column's coefficient and standard error, and the maximum."""
    at_risk = time >= time[event, None]

    def loss(coef):
        return (logsumexp(design @ coef, b=at_risk, axis=1) - design[event] @ coef).sum()

    best = minimize(loss, np.zeros(design.shape[1]))
    shares = at_risk * np.exp(design @ best.x)
    shares /= shares.sum(axis=1, keepdims=True)
    information = (design.T * shares.sum(axis=0)) @ design - (shares @ design).T @ (shares @ design)
    return best.x[-1], np.linalg.inv(information)[-1, -1] ** 0.5, -best.fun


def main():
    rng, n = np.random.default_rng(0), 400
    covariates = np.column_stack([rng.normal(size=n), rng.random(n) < 0.5])
    X = rng.normal(size=(n, 3)) + covariates[:, :1]
    time, censoring = rng.exponential(size=(2, n))
    time /= np.exp(covariates @ [0.8, 0.5] + X[:, :2] @ [0.5, -0.2])
    time, event = np.minimum(time, censoring), time < censoring
    columns = pad_rows(X.T)
    norms = standardise(columns, covariate_basis(covariates)[0]).norms
    coef, errors, z = associations(
        null_model(Cox(np.argsort(-time), 1.0 * event), covariates), columns[:, :n]
    )
    plain = np.array([plain_fit(np.column_stack([covariates, x]), time, event) for x in X.T]).T
    np.testing.assert_allclose(errors / norms, plain[1], rtol=0.03)
    assert (np.abs(coef / norms - plain[0]) < 0.15 * plain[1]).all()
    ratios = 2 * (plain[2] - plain_fit(covariates, time, event)[2])
    np.testing.assert_allclose(np.abs(z), np.sqrt(ratios), rtol=0.05, atol=0.05)


if __name__ == "__main__":
    main()
