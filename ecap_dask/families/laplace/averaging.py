"""From weighted models, each normal around its mode, to coefficients and a predictor."""

from __future__ import annotations

import numpy as np

from ecap_dask.model.joint import Joint
from ecap_dask.model.laplace.coefficients import Modes, posterior_modes, with_covariates
from ecap_dask.model.subsets import compact
from ecap_dask.posterior.averaging import Average, Copies, Thinned, by_term, representatives, triples
from ecap_dask.posterior.links import LINKS, WhichLink
from ecap_dask.posterior.predictor import ClassPredictor, SharedError


def _components(joint: Joint, thinned: Thinned) -> tuple[np.ndarray, ...]:
    """The groups in use, and for each triple its terms, weight, mode and factor."""
    found = triples(thinned)
    groups, terms = compact(thinned.models[found.model])
    lams, g = joint.prior.lams[found.lam], thinned.terms.g[found.model, 0, found.lam]
    posterior = posterior_modes(joint.space.columns[groups], terms, joint.prior.likelihood, lams, g)
    return groups, terms, found.weights, *posterior


def mode_effects(joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
    groups, terms, weights, means, factors = _components(joint, thinned)
    copies, q = Copies.of(joint.space, groups, only), len(joint.prior.likelihood.terms)
    return copies.effects(joint.space, terms, weights, means[:, q:], factors[:, q:])


def average_modes(
    joint: Joint, thinned: Thinned, only: np.ndarray | None, link: str, noise: float
) -> Average:
    """Variances are on the scale of the linear predictor, where ``noise`` is that of the noise."""
    space, likelihood, n = joint.space, joint.prior.likelihood, len(joint.space.response.unit)
    groups, terms, weights, means, factors = _components(joint, thinned)
    basis, q = space.response.full_basis, len(space.response.basis) + 1
    coef = by_term(means[:, len(likelihood.terms) :], terms, len(groups))
    fits = coef @ space.columns[groups, :n]
    (means, factors), shared = with_covariates(
        likelihood, basis, Modes(means, factors), weights, weights @ fits
    )
    on_basis = weights @ means[:, :q]
    fitted = LINKS[link].inverse(LINKS[link].pool((fits + means[:, :q] @ basis).T, weights))
    copies, (few, few_weights) = Copies.of(space, groups, only), representatives(weights)
    predictor = ClassPredictor(
        **copies.linear_part(space, weights @ coef, on_basis[0] / np.sqrt(n), on_basis[1:]),
        models=terms[few],
        weights=few_weights,
        means=means[few],
        factors=factors[few],
        sigma2=np.zeros(0),
        dof=np.array(np.inf),
        shared=SharedError(shared),
        which_link=WhichLink.named(link),
    )
    intervals = copies.intervals(terms, weights, means[:, q:], factors[:, q:], np.inf)
    variances = np.array([weights @ (fits**2).mean(axis=1), 0.0, noise])
    effects = copies.effects(space, terms, weights, means[:, q:], factors[:, q:])
    return Average(predictor, effects, intervals, space.response.values - fitted, np.zeros(n), variances)
