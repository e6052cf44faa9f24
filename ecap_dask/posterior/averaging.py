"""From weighted models to coefficients and a predictor, in the user's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.gaussian.coefficients import Coefficients, coefficient_posterior, degrees_of_freedom
from ecap_dask.model.joint import Joint, Terms
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import compact, trim
from ecap_dask.posterior.kriging import Kriging
from ecap_dask.posterior.mixtures import central_intervals, thin
from ecap_dask.posterior.predictor import Predictor

LEVEL = 0.95
_MODELS, _FOR_MEANS, _FOR_INTERVALS = 512, 768, 256  # that stand for the whole posterior


class Thinned(NamedTuple):
    """Models of groups that stand for the whole posterior."""

    models: np.ndarray
    weights: np.ndarray
    terms: Terms

    @classmethod
    def of(cls, joint: Joint, models: np.ndarray, probabilities: np.ndarray) -> Thinned:
        """``models`` has the most probable first."""
        kept, weights = thin(probabilities, _MODELS)
        models = trim(models[kept])
        log_joint, g = joint.terms(models)
        singular = ~np.isfinite(log_joint).any(axis=(1, 2))  # a selection rule can pick such a model
        log_joint[singular, 0], g[singular] = 0.0, np.inf
        return cls(models, weights, Terms(log_joint, g))

    def log_weights(self) -> np.ndarray:
        """The posterior of (model, h, λ)."""
        log_joint = self.terms.log_joint
        return (
            log_joint
            + (np.log(self.weights) - log_sum_exp(log_joint.reshape(len(log_joint), -1), 1))[:, None, None]
        )


class Average(NamedTuple):
    predictor: Predictor  # without the background's part of the mean
    intervals: np.ndarray  # (columns, 2): of the coefficients of ``predictor.columns``
    residuals: np.ndarray  # (n,), with the background fitted
    background: np.ndarray  # (n,): the kinship times this is the fitted background
    variances: np.ndarray  # of the features' part, the background and the noise


def average_models(joint: Joint, thinned: Thinned, only: np.ndarray | None = None) -> Average:
    """A group's columns share its coefficient equally.

    ``only`` marks the members that take part, for a selection that holds one of several copies.
    """
    space, contrasts, response = joint.space, joint.space.contrasts, joint.space.response
    groups, terms, weights, shares, posterior = _components(joint, thinned)
    coef = np.zeros((len(terms), len(groups) + 1))
    np.put_along_axis(coef, terms, posterior.means, axis=1)
    coef, m = coef[:, :-1], len(contrasts.eigenvalues)
    term_coef = weights @ coef

    y, columns = (
        space.y[:m] * space.y_length * response.norm,
        space.columns[groups, :m] * space.lengths[groups, None],
    )
    fits = coef @ columns
    scaled = (y - fits) / (np.outer(shares, contrasts.eigenvalues - 1) + 1)
    background, noise = (weights * shares) @ scaled, (weights * (1 - shares)) @ scaled
    variances = weights @ np.column_stack(
        [(fits**2).sum(axis=1) / response.dof, shares * posterior.sigma2, (1 - shares) * posterior.sigma2]
    )

    members = np.flatnonzero(np.isin(space.group, groups) & (True if only is None else only))
    term = np.searchsorted(groups, space.group[members])
    copies = np.bincount(term, minlength=len(groups))
    term_weight = space.sign[members] / (space.scaling.norms[members] * copies[term])
    term_loadings = np.zeros((len(groups), len(response.basis)))
    np.add.at(term_loadings, term, space.scaling.loadings[members] * term_weight[:, None])

    few, few_weights = thin(weights, _FOR_INTERVALS)
    kriging, on_basis = None, np.zeros(len(response.basis) + 1)
    if not contrasts.is_identity:
        weighted_basis = response.full_basis / contrasts.root_weights**2
        kriging = Kriging(
            shares[few],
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
        columns=space.members[members],
        column_means=space.scaling.means[members],
        coef=term_coef[term] * term_weight,
        covariate_means=response.covariate_means,
        covariate_coef=response.to_basis @ (response.loadings + on_basis[1:] - term_coef @ term_loadings),
        response_mean=np.array(response.mean + shift),
        n_samples=np.array(len(response.unit)),
        to_basis=response.to_basis,
        response_loadings=response.loadings,
        term=term,
        term_weight=term_weight,
        term_loadings=term_loadings,
        models=terms[few],
        weights=few_weights,
        means=posterior.means[few],
        factors=posterior.factors[few],
        sigma2=posterior.sigma2[few],
        dof=np.array(degrees_of_freedom(joint.prior.likelihood)),
        kriging=kriging,
    )
    # Over all models a copy is either in or out. Given a selection of copies, they split the effect.
    rivals = copies if only is None else np.ones(len(groups))
    intervals = _term_intervals(terms, weights, posterior, 1 / rivals, float(predictor.dof))
    intervals = np.sort(intervals[term] * (term_weight * rivals[term])[:, None], axis=1) + 0.0
    residuals = contrasts.transposed(noise) / contrasts.root_weights**2
    return Average(predictor, intervals, residuals, contrasts.transposed(background), variances)


def _components(
    joint: Joint, thinned: Thinned
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Coefficients]:
    """Triples of a model, h and λ: the groups in use, and each triple's terms, weight, h and coefficients.

    Coefficients are in the units of y, for standardised columns.
    """
    space, weights = joint.space, np.exp(thinned.log_weights()).ravel()
    order = np.argsort(-weights.round(14), kind="stable")[: np.count_nonzero(weights > 1e-14)]
    kept, weights = thin(weights[order], _FOR_MEANS)
    model, stratum, lam = np.unravel_index(order[kept], thinned.terms.g.shape)
    groups, terms = compact(thinned.models[model])
    found = Coefficients(
        np.zeros(terms.shape), np.zeros((*terms.shape, terms.shape[1])), np.zeros(len(terms))
    )
    for k in np.unique(stratum):
        (share, prior, _), rows = joint.strata[k], np.flatnonzero(stratum == k)
        columns, lengths, xy = space.whiten(share, groups)
        g = thinned.terms.g[model[rows], k, lam[rows]]
        own = coefficient_posterior(columns, xy, terms[rows], prior.likelihood, prior.lams[lam[rows]], g)
        unit = space.whiten_response(share)[1] * space.response.norm
        scales = unit / np.append(lengths, 1.0)[terms[rows]]
        found.means[rows], found.factors[rows] = own.means * scales, own.factors * scales[:, :, None]
        found.sigma2[rows] = own.sigma2 * unit**2
    return groups, terms, weights, joint.shares[stratum], found


def _term_intervals(
    models: np.ndarray, probabilities: np.ndarray, posterior: Coefficients, share: np.ndarray, dof: float
) -> np.ndarray:
    """Each term's interval, when it holds ``share`` of the weight of its models and is otherwise zero."""
    rows, places = np.nonzero(models >= 0)
    terms = models[rows, places]
    weights = probabilities[rows] * share[terms]
    presence = np.bincount(terms, weights, len(share))
    wide = np.flatnonzero(presence > (1 - LEVEL) / 2)
    zeros = np.zeros(len(wide))
    components = np.array(
        [
            np.concatenate([weights, np.maximum(1 - presence[wide], 0)]),
            np.concatenate([posterior.means[rows, places], zeros]),
            np.concatenate([np.linalg.norm(posterior.factors[rows, places], axis=1), zeros]),
        ]
    )
    terms = np.concatenate([terms, wide])
    order = np.flatnonzero(np.isin(terms, wide))
    order = order[np.argsort(terms[order], kind="stable")]
    weights, centres, scales = components[:, order]
    owner, intervals = np.searchsorted(wide, terms[order]), np.zeros((len(share), 2))
    intervals[wide] = central_intervals(owner, weights, centres, scales, dof, LEVEL)
    return intervals
