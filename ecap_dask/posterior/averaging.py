"""What the families share in averaging coefficients over weighted models."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecap_dask.model.joint import Joint, Terms
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import trim
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.mixtures import central_intervals, thin
from ecap_dask.posterior.predictor import Predictor

LEVEL = 0.95
_MODELS, _FOR_MEANS, FOR_INTERVALS = 512, 768, 256  # that stand for the whole posterior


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


def by_term(means: np.ndarray, terms: np.ndarray, count: int) -> np.ndarray:
    coef = np.zeros((len(terms), count + 1))
    np.put_along_axis(coef, terms, means, axis=1)
    return coef[:, :-1]


def triples(thinned: Thinned) -> tuple[np.ndarray, ...]:
    """The weights of those that stand for the posterior, and the places of their model, h and λ."""
    weights = np.exp(thinned.log_weights()).ravel()
    order = np.argsort(-weights.round(14), kind="stable")[: np.count_nonzero(weights > 1e-14)]
    kept, weights = thin(weights[order], _FOR_MEANS)
    return weights, *np.unravel_index(order[kept], thinned.terms.g.shape)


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
