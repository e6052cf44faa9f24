"""From weighted models to coefficients and a predictor, in the user's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.gaussian.coefficients import Coefficients, coefficient_posterior, degrees_of_freedom
from ecap_dask.model.prior import Prior
from ecap_dask.model.subsets import trim
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.mixtures import central_intervals, thin
from ecap_dask.posterior.predictor import Predictor

LEVEL = 0.95
_FOR_MEANS, _FOR_INTERVALS = 512, 256  # models that stand for the whole record


class Average(NamedTuple):
    predictor: Predictor
    intervals: np.ndarray  # of the coefficients of ``predictor.columns``
    sigma2: float


def average_models(
    space: WorkingSet,
    prior: Prior,
    models: np.ndarray,
    probabilities: np.ndarray,
    only: np.ndarray | None = None,
) -> Average:
    """``models`` holds groups, the most probable first. A group's columns share its coefficient equally.

    ``only`` marks the members that take part, for a selection that holds one of several copies.
    """
    kept, weights = thin(probabilities, _FOR_MEANS)
    models = trim(models[kept])
    posterior = coefficient_posterior(space.columns, space.xy, models, prior)
    groups = np.unique(models[models >= 0])
    terms = np.where(models >= 0, np.searchsorted(groups, models), -1)
    term_coef = np.bincount(terms[terms >= 0], (weights[:, None] * posterior.means)[terms >= 0], len(groups))

    members = np.flatnonzero(np.isin(space.group, groups) & (True if only is None else only))
    term = np.searchsorted(groups, space.group[members])
    copies = np.bincount(term, minlength=len(groups))
    term_weight = space.sign[members] / (space.scaling.norms[members] * copies[term])
    term_loadings = np.zeros((len(groups), len(space.response.basis)))
    np.add.at(term_loadings, term, space.scaling.loadings[members] * term_weight[:, None])

    response, norm = space.response, space.response.norm
    few, few_weights = thin(weights, _FOR_INTERVALS)
    mixture = Coefficients(
        posterior.means[few] * norm, posterior.factors[few] * norm, posterior.sigma2[few] * norm**2
    )
    predictor = Predictor(
        columns=space.members[members],
        column_means=space.scaling.means[members],
        coef=norm * term_coef[term] * term_weight,
        covariate_means=response.covariate_means,
        covariate_coef=response.to_basis @ (response.loadings - norm * term_coef @ term_loadings),
        response_mean=np.array(response.mean),
        n_samples=np.array(len(response.unit)),
        to_basis=response.to_basis,
        response_loadings=response.loadings,
        term=term,
        term_weight=term_weight,
        term_loadings=term_loadings,
        models=terms[few],
        weights=few_weights,
        means=mixture.means,
        factors=mixture.factors,
        sigma2=mixture.sigma2,
        dof=np.array(degrees_of_freedom(prior)),
    )
    # Over all models a copy is either in or out. Given a selection of copies, they split the effect.
    rivals = copies if only is None else np.ones(len(groups))
    intervals = _term_intervals(predictor, 1 / rivals)[term] * (term_weight * rivals[term])[:, None]
    return Average(predictor, np.sort(intervals, axis=1) + 0.0, float(weights @ posterior.sigma2) * norm**2)


def _term_intervals(predictor: Predictor, share: np.ndarray) -> np.ndarray:
    """Each term's interval, when it holds ``share`` of the weight of its models and is otherwise zero."""
    rows, places = np.nonzero(predictor.models >= 0)
    terms = predictor.models[rows, places]
    weights = predictor.weights[rows] * share[terms]
    presence = np.bincount(terms, weights, len(share))
    wide = np.flatnonzero(presence > (1 - LEVEL) / 2)
    zeros = np.zeros(len(wide))
    components = np.array(
        [
            np.concatenate([weights, np.maximum(1 - presence[wide], 0)]),
            np.concatenate([predictor.means[rows, places], zeros]),
            np.concatenate([np.linalg.norm(predictor.factors[rows, places], axis=1), zeros]),
        ]
    )
    terms = np.concatenate([terms, wide])
    order = np.flatnonzero(np.isin(terms, wide))
    order = order[np.argsort(terms[order], kind="stable")]
    weights, centres, scales = components[:, order]
    owner, intervals = np.searchsorted(wide, terms[order]), np.zeros((len(share), 2))
    intervals[wide] = central_intervals(owner, weights, centres, scales, float(predictor.dof), LEVEL)
    return intervals
