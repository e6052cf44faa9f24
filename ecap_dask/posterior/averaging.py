"""From weighted models to coefficients and a predictor, in the user's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ecap_dask.model.gaussian.coefficients import Coefficients, coefficient_posterior, degrees_of_freedom
from ecap_dask.model.joint import Joint, Terms
from ecap_dask.model.logistic.coefficients import log_odds_posterior
from ecap_dask.model.logistic.laplace import Logistic
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import compact, trim
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.kriging import Kriging
from ecap_dask.posterior.mixtures import central_intervals, pool_log_odds, thin
from ecap_dask.posterior.predictor import ClassPredictor, Predictor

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


class Copies(NamedTuple):
    """The members of the working set that share the terms' coefficients."""

    members: np.ndarray
    term: np.ndarray  # of each member
    term_weight: np.ndarray  # of each member
    term_loadings: np.ndarray  # (terms, basis)
    rivals: np.ndarray  # of each term: how many copies take turns in the models

    @classmethod
    def of(cls, space: WorkingSet, groups: np.ndarray, only: np.ndarray | None) -> Copies:
        members = np.flatnonzero(np.isin(space.group, groups) & (True if only is None else only))
        term = np.searchsorted(groups, space.group[members])
        copies = np.bincount(term, minlength=len(groups))
        term_weight = space.sign[members] / (space.scaling.norms[members] * copies[term])
        term_loadings = np.zeros((len(groups), len(space.response.basis)))
        np.add.at(term_loadings, term, space.scaling.loadings[members] * term_weight[:, None])
        # Over all models a copy is either in or out. Given a selection of copies, they split the effect.
        return cls(
            members, term, term_weight, term_loadings, copies if only is None else np.ones(len(groups))
        )

    def linear_part(
        self, space: WorkingSet, term_coef: np.ndarray, mean: float, on_basis: np.ndarray
    ) -> dict[str, Any]:
        """The fields of a ``Predictor`` that do not go by model."""
        response = space.response
        return {
            "columns": space.members[self.members],
            "column_means": space.scaling.means[self.members],
            "coef": term_coef[self.term] * self.term_weight,
            "covariate_means": response.covariate_means,
            "covariate_coef": response.to_basis @ (on_basis - term_coef @ self.term_loadings),
            "response_mean": np.array(mean),
            "n_samples": np.array(len(response.unit)),
            "to_basis": response.to_basis,
            "response_loadings": response.loadings,
            "term": self.term,
            "term_weight": self.term_weight,
            "term_loadings": self.term_loadings,
        }

    def intervals(
        self, terms: np.ndarray, weights: np.ndarray, means: np.ndarray, factors: np.ndarray, dof: float
    ) -> np.ndarray:
        """Shape (members, 2)."""
        intervals = _term_intervals(terms, weights, means, factors, 1 / self.rivals, dof)[self.term]
        return np.sort(intervals * (self.term_weight * self.rivals[self.term])[:, None], axis=1) + 0.0


def average_models(joint: Joint, thinned: Thinned, only: np.ndarray | None = None) -> Average:
    """A group's columns share its coefficient equally.

    ``only`` marks the members that take part, for a selection that holds one of several copies.
    """
    if isinstance(joint.prior.likelihood, Logistic):
        return _average_log_odds(joint, thinned, only)
    space, contrasts, response = joint.space, joint.space.contrasts, joint.space.response
    groups, terms, weights, h, posterior = _components(joint, thinned)
    coef, m = _by_term(posterior.means, terms, len(groups)), len(contrasts.eigenvalues)
    term_coef = weights @ coef

    y, columns = (
        space.y[:m] * space.y_length * response.norm,
        space.columns[groups, :m] * space.lengths[groups, None],
    )
    by_h = (h == joint.h_grid[:, None]) * weights
    scaled = np.outer(by_h.sum(axis=1), y) - by_h @ coef @ columns
    scaled /= np.outer(joint.h_grid, contrasts.eigenvalues - 1) + 1
    background, noise = joint.h_grid @ scaled, (1 - joint.h_grid) @ scaled
    few, few_weights = thin(weights, _FOR_INTERVALS)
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


def _average_log_odds(joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
    """Variances are those of the latent variable whose sign gives the class."""
    space, likelihood, n = joint.space, joint.prior.likelihood, len(joint.space.response.unit)
    weights, model, _, lam = _triples(thinned)
    groups, terms = compact(thinned.models[model])
    columns, q = space.columns[groups], len(likelihood.basis)
    means, factors = log_odds_posterior(
        columns, terms, likelihood, joint.prior.lams[lam], thinned.terms.g[model, 0, lam]
    )
    coef, on_basis = _by_term(means[:, q:], terms, len(groups)), weights @ means[:, :q]
    fits = coef @ columns[:, :n]
    fitted = expit(pool_log_odds((fits + means[:, :q] @ likelihood.basis[:, :n]).T, weights))
    copies, (few, few_weights) = Copies.of(space, groups, only), thin(weights, _FOR_INTERVALS)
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


def _by_term(means: np.ndarray, terms: np.ndarray, count: int) -> np.ndarray:
    coef = np.zeros((len(terms), count + 1))
    np.put_along_axis(coef, terms, means, axis=1)
    return coef[:, :-1]


def _triples(thinned: Thinned) -> tuple[np.ndarray, ...]:
    """The weights of those that stand for the posterior, and the places of their model, h and λ."""
    weights = np.exp(thinned.log_weights()).ravel()
    order = np.argsort(-weights.round(14), kind="stable")[: np.count_nonzero(weights > 1e-14)]
    kept, weights = thin(weights[order], _FOR_MEANS)
    return weights, *np.unravel_index(order[kept], thinned.terms.g.shape)


def _components(
    joint: Joint, thinned: Thinned
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Coefficients]:
    """Triples of a model, h and λ: the groups in use, and each triple's terms, weight, h and coefficients.

    Coefficients are in the units of y, for standardised columns.
    """
    space, (weights, model, stratum, lam) = joint.space, _triples(thinned)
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


def _term_intervals(
    models: np.ndarray,
    probabilities: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    fraction: np.ndarray,
    dof: float,
) -> np.ndarray:
    """Each term's interval, when it holds ``fraction`` of the weight of its models and is otherwise zero."""
    rows, places = np.nonzero(models >= 0)
    terms = models[rows, places]
    weights = probabilities[rows] * fraction[terms]
    presence = np.bincount(terms, weights, len(fraction))
    wide = np.flatnonzero(presence > (1 - LEVEL) / 2)
    zeros = np.zeros(len(wide))
    components = np.array(
        [
            np.concatenate([weights, np.maximum(1 - presence[wide], 0)]),
            np.concatenate([means[rows, places], zeros]),
            np.concatenate([np.linalg.norm(factors[rows, places], axis=1), zeros]),
        ]
    )
    terms = np.concatenate([terms, wide])
    order = np.flatnonzero(np.isin(terms, wide))
    order = order[np.argsort(terms[order], kind="stable")]
    weights, centres, scales = components[:, order]
    owner, intervals = np.searchsorted(wide, terms[order]), np.zeros((len(fraction), 2))
    intervals[wide] = central_intervals(owner, weights, centres, scales, dof, LEVEL)
    return intervals
