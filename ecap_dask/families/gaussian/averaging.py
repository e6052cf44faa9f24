"""From weighted linear models to coefficients and a predictor, in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecap_dask.model.gaussian.coefficients import Coefficients, coefficient_posterior, degrees_of_freedom
from ecap_dask.model.joint import Joint
from ecap_dask.model.subsets import compact
from ecap_dask.posterior.averaging import Average, Copies, Thinned, Triples, by_term, representatives, triples
from ecap_dask.posterior.kriging import Kriging
from ecap_dask.posterior.predictor import Predictor

_AT_ZERO = 0.003  # the prior of h = 0 in predictions, where that of the others is h


class Components(NamedTuple):
    """Of the posterior: the groups in use, and for each triple its terms, g and coefficients."""

    groups: np.ndarray
    terms: np.ndarray
    triples: Triples
    g: np.ndarray
    coefficients: Coefficients  # in the units of y, for standardised columns


Refine = Callable[[Joint, Components], tuple[np.ndarray, np.ndarray]]
"""Gives the means and scales of the coefficients as they are reported, each of the shape of ``terms``."""


def as_they_are(joint: Joint, found: Components) -> tuple[np.ndarray, np.ndarray]:
    return found.coefficients.means, np.linalg.norm(found.coefficients.factors, axis=2)


def _log_tilt(joint: Joint) -> np.ndarray | None:
    """Selection needs a prior that doubts the background, and predictions one that favours it."""
    return None if len(joint.h_grid) == 1 else np.log(np.maximum(joint.h_grid, _AT_ZERO) / joint.h_prior)


def linear_effects(
    joint: Joint, thinned: Thinned, only: np.ndarray | None, refine: Refine = as_they_are
) -> np.ndarray:
    found = _components(joint, thinned)
    copies, (means, spreads) = Copies.of(joint.space, found.groups, only), refine(joint, found)
    return copies.effects(joint.space, found.terms, found.triples.weights, means, spreads[..., None])


def average_coefficients(
    joint: Joint, thinned: Thinned, only: np.ndarray | None, refine: Refine = as_they_are
) -> Average:
    """A group's columns share its coefficient equally."""
    space, contrasts, response = joint.space, joint.space.contrasts, joint.space.response
    groups, terms, found, _, posterior = components = _components(joint, thinned)
    means, spreads = refine(joint, components)
    weights, h = found.weights, joint.h_grid[found.stratum]
    coef, m = by_term(means, terms, len(groups)), len(contrasts.eigenvalues)
    term_coef = found.predictive @ coef
    y, columns = (
        space.y[:m] * space.y_length * response.norm,
        space.columns[groups, :m] * space.lengths[groups, None],
    )
    by_h = (h == joint.h_grid[:, None]) * found.predictive
    scaled = np.outer(by_h.sum(axis=1), y) - by_h @ coef @ columns
    scaled /= np.outer(joint.h_grid, contrasts.eigenvalues - 1) + 1
    background, noise = joint.h_grid @ scaled, (1 - joint.h_grid) @ scaled
    few, few_weights = representatives(found.predictive)
    some, some_weights = representatives(weights, 96)
    fitted = some_weights @ np.square(coef[some] @ columns).sum(axis=1) / response.dof
    variances = np.array([fitted, *(weights * posterior.sigma2) @ np.column_stack([h, 1 - h])])
    copies = Copies.of(space, groups, only)
    kriging, on_basis = None, np.zeros(len(response.basis) + 1)
    if not contrasts.is_identity:
        weighted_basis = contrasts.noise.times(response.full_basis)
        on_background, on_noise = map(contrasts.apply, (contrasts.kinship_times_basis, weighted_basis))
        exact = slice(contrasts.n_exact)
        kriging = Kriging(
            h[few],
            contrasts.eigenvalues[exact],
            y[exact],
            columns[:, exact].astype(np.float32),
            on_background[:, exact],
            on_noise[:, exact],
            weighted_basis @ response.full_basis.T,
            np.array(contrasts.noise.typical_weight),
            np.array(contrasts.noise.group_share),
        )
        # Generalised least squares moves the covariates' coefficients from the ordinary ones.
        on_basis = -on_background @ background - on_noise @ noise
    shift = on_basis[0] / np.sqrt(len(response.unit))
    predictor = Predictor(
        **copies.linear_part(space, term_coef, response.mean + shift, response.loadings + on_basis[1:]),
        models=terms[few],
        weights=few_weights,
        means=means[few],
        factors=posterior.factors[few],
        sigma2=posterior.sigma2[few],
        dof=np.array(degrees_of_freedom(joint.prior.likelihood)),
        kriging=kriging,
    )
    intervals = copies.intervals(terms, weights, means, spreads[..., None], float(predictor.dof))
    residuals = contrasts.noise.times(contrasts.transposed(noise))
    effects = copies.effects(space, terms, weights, means, spreads[..., None])
    return Average(predictor, effects, intervals, residuals, contrasts.transposed(background), variances)


def _components(joint: Joint, thinned: Thinned) -> Components:
    space, chosen = joint.space, triples(thinned, _log_tilt(joint))
    model, stratum, lam = chosen[:3]
    groups, terms = compact(thinned.models[model])
    found = Coefficients(
        np.zeros(terms.shape), np.zeros((*terms.shape, terms.shape[1])), np.zeros(len(terms))
    )
    for k in np.unique(stratum):
        (h, prior, _), rows = joint.strata[k], np.flatnonzero(stratum == k)
        given = prior.likelihood, prior.lams[lam[rows]], thinned.terms.g[model[rows], k, lam[rows]]
        if h == 0:
            lengths, models = space.lengths[groups], np.append(groups, -1)[terms[rows]]
            own = coefficient_posterior(space.columns, space.xy, models, *given, space.gram)
        else:
            columns, lengths, xy = space.whiten(h, groups)
            own = coefficient_posterior(columns, xy, terms[rows], *given)
        unit = space.whiten_response(h)[1] * space.response.norm
        scales = unit / np.append(lengths, 1.0)[terms[rows]]
        found.means[rows], found.factors[rows] = own.means * scales, own.factors * scales[:, :, None]
        found.sigma2[rows] = own.sigma2 * unit**2
    return Components(groups, terms, chosen, thinned.terms.g[model, stratum, lam], found)
