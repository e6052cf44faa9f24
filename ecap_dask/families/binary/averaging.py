"""From weighted logistic models to log odds ratios and a predictor."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from ecap_dask.model.joint import Joint
from ecap_dask.model.logistic.coefficients import log_odds_posterior
from ecap_dask.model.subsets import compact
from ecap_dask.posterior.averaging import FOR_INTERVALS, Average, Copies, Thinned, by_term, triples
from ecap_dask.posterior.mixtures import pool_log_odds, thin
from ecap_dask.posterior.predictor import ClassPredictor


def average_log_odds(joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
    """Variances are those of the latent variable whose sign gives the class."""
    space, likelihood, n = joint.space, joint.prior.likelihood, len(joint.space.response.unit)
    weights, model, _, lam = triples(thinned)
    groups, terms = compact(thinned.models[model])
    columns, q = space.columns[groups], len(likelihood.basis)
    means, factors = log_odds_posterior(
        columns, terms, likelihood, joint.prior.lams[lam], thinned.terms.g[model, 0, lam]
    )
    coef, on_basis = by_term(means[:, q:], terms, len(groups)), weights @ means[:, :q]
    fits = coef @ columns[:, :n]
    fitted = expit(pool_log_odds((fits + means[:, :q] @ likelihood.basis[:, :n]).T, weights))
    copies, (few, few_weights) = Copies.of(space, groups, only), thin(weights, FOR_INTERVALS)
    predictor = ClassPredictor(
        **copies.linear_part(space, weights @ coef, on_basis[0] / np.sqrt(n), on_basis[1:]),
        models=terms[few],
        weights=few_weights,
        means=means[few],
        factors=factors[few],
        sigma2=np.zeros(0),
        dof=np.array(np.inf),
    )
    intervals = copies.intervals(terms, weights, means[:, q:], factors[:, q:], np.inf)
    variances = np.array([weights @ (fits**2).mean(axis=1), 0.0, np.pi**2 / 3])
    return Average(predictor, intervals, (likelihood.signs[:n] > 0) - fitted, np.zeros(n), variances)
