"""From weighted linear models to coefficients and a predictor, in the user's units."""

from __future__ import annotations

import numpy as np

from ecap_dask.model.gaussian.coefficients import Coefficients, coefficient_posterior, degrees_of_freedom
from ecap_dask.model.joint import Joint
from ecap_dask.model.subsets import compact
from ecap_dask.posterior.averaging import FOR_INTERVALS, Average, Copies, Thinned, by_term, triples
from ecap_dask.posterior.kriging import Kriging
from ecap_dask.posterior.mixtures import thin
from ecap_dask.posterior.predictor import Predictor


def average_coefficients(joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
    """A group's columns share its coefficient equally."""
    space, contrasts, response = joint.space, joint.space.contrasts, joint.space.response
    groups, terms, weights, h, posterior = _components(joint, thinned)
    coef, m = by_term(posterior.means, terms, len(groups)), len(contrasts.eigenvalues)
    term_coef = weights @ coef

    y, columns = (
        space.y[:m] * space.y_length * response.norm,
        space.columns[groups, :m] * space.lengths[groups, None],
    )
    by_h = (h == joint.h_grid[:, None]) * weights
    scaled = np.outer(by_h.sum(axis=1), y) - by_h @ coef @ columns
    scaled /= np.outer(joint.h_grid, contrasts.eigenvalues - 1) + 1
    background, noise = joint.h_grid @ scaled, (1 - joint.h_grid) @ scaled
    few, few_weights = thin(weights, FOR_INTERVALS)
    fitted = few_weights @ np.square(coef[few] @ columns).sum(axis=1) / response.dof
    variances = np.array([fitted, *(weights * posterior.sigma2) @ np.column_stack([h, 1 - h])])

    copies = Copies.of(space, groups, only)
    kriging, on_basis = None, np.zeros(len(response.basis) + 1)
    if not contrasts.is_identity:
        weighted_basis = response.full_basis / contrasts.root_weights**2
        kriging = Kriging(
            h[few],
            contrasts.eigenvalues,
            y,
            columns.astype(np.float32),
            contrasts.apply(contrasts.kinship_times_basis),
            contrasts.apply(weighted_basis),
            weighted_basis @ response.full_basis.T,
            np.array(contrasts.typical_weight),
        )
        # Generalised least squares moves the covariates' coefficients from the ordinary ones.
        on_basis = -kriging.background_basis @ background - kriging.noise_basis @ noise
    shift = on_basis[0] / np.sqrt(len(response.unit))
    predictor = Predictor(
        **copies.linear_part(space, term_coef, response.mean + shift, response.loadings + on_basis[1:]),
        models=terms[few],
        weights=few_weights,
        means=posterior.means[few],
        factors=posterior.factors[few],
        sigma2=posterior.sigma2[few],
        dof=np.array(degrees_of_freedom(joint.prior.likelihood)),
        kriging=kriging,
    )
    intervals = copies.intervals(terms, weights, posterior.means, posterior.factors, float(predictor.dof))
    residuals = contrasts.transposed(noise) / contrasts.root_weights**2
    return Average(predictor, intervals, residuals, contrasts.transposed(background), variances)


def _components(
    joint: Joint, thinned: Thinned
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Coefficients]:
    """Triples of a model, h and λ: the groups in use, and each triple's terms, weight, h and coefficients.

    Coefficients are in the units of y, for standardised columns.
    """
    space, (weights, model, stratum, lam) = joint.space, triples(thinned)
    groups, terms = compact(thinned.models[model])
    found = Coefficients(
        np.zeros(terms.shape), np.zeros((*terms.shape, terms.shape[1])), np.zeros(len(terms))
    )
    for k in np.unique(stratum):
        (h, prior, _), rows = joint.strata[k], np.flatnonzero(stratum == k)
        columns, lengths, xy = space.whiten(h, groups)
        g = thinned.terms.g[model[rows], k, lam[rows]]
        own = coefficient_posterior(columns, xy, terms[rows], prior.likelihood, prior.lams[lam[rows]], g)
        unit = space.whiten_response(h)[1] * space.response.norm
        scales = unit / np.append(lengths, 1.0)[terms[rows]]
        found.means[rows], found.factors[rows] = own.means * scales, own.factors * scales[:, :, None]
        found.sigma2[rows] = own.sigma2 * unit**2
    return groups, terms, weights, joint.h_grid[stratum], found
