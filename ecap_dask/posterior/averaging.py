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
_TOKEN = 1e-12  # the weight of a model that is only there to give a feature its effect
_MODELS, _FOR_MEANS, _FOR_INTERVALS = 512, 768, 256  # that stand for the whole posterior


class Thinned(NamedTuple):
    """Models of groups that stand for the whole posterior."""

    models: np.ndarray
    weights: np.ndarray
    terms: Terms

    @classmethod
    def of(cls, joint: Joint, models: np.ndarray, probabilities: np.ndarray, wanted: Any = ()) -> Thinned:
        """``models`` has the most probable first. Each of the ``wanted`` groups will be in some model."""
        kept, weights = thin(probabilities, _MODELS)
        if len(wanted):
            groups, places = np.unique(models, return_index=True)
            tokens = np.unique(places[np.isin(groups, wanted)] // models.shape[1])
            kept, weights = np.append(kept, tokens), np.append(weights, np.full(len(tokens), _TOKEN))
        return cls.scored(joint, trim(models[kept]), weights)

    @classmethod
    def scored(cls, joint: Joint, models: np.ndarray, weights: np.ndarray) -> Thinned:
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
    effects: np.ndarray  # of ``predictor.columns``, as from ``Copies.effects``
    intervals: np.ndarray  # (columns, 2): of the same coefficients
    residuals: np.ndarray  # (n,), with the background fitted
    background: np.ndarray  # (n,): the kinship times this is the fitted background
    variances: np.ndarray  # of the features' part, the background and the noise


class Copies(NamedTuple):
    """The members of the working set that share the terms' coefficients."""

    members: np.ndarray
    term: np.ndarray  # of each member
    term_weight: np.ndarray  # of each member
    term_loadings: np.ndarray  # (terms, basis)
    turns: np.ndarray  # of each member: its part in the models that hold its term

    @classmethod
    def of(cls, space: WorkingSet, groups: np.ndarray, only: np.ndarray | None) -> Copies:
        members = np.flatnonzero(np.isin(space.group, groups) & (True if only is None else only))
        term = np.searchsorted(groups, space.group[members])
        fraction = space.fraction[members] / np.bincount(term, space.fraction[members])[term]
        term_weight = space.sign[members] * fraction / space.scaling.norms[members]
        term_loadings = np.zeros((len(groups), len(space.response.basis)))
        np.add.at(term_loadings, term, space.scaling.loadings[members] * term_weight[:, None])
        # Over all models a copy is either in or out. Given a selection of copies, they split the effect.
        return cls(
            members, term, term_weight, term_loadings, fraction if only is None else np.ones(len(members))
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

    def effects(
        self,
        space: WorkingSet,
        terms: np.ndarray,
        weights: np.ndarray,
        means: np.ndarray,
        factors: np.ndarray,
    ) -> np.ndarray:
        """Shape (4, members): each one's column, mean coefficient, and mean and spread if included."""
        rows, places = np.nonzero(terms >= 0)
        own, variances = means[rows, places], (factors[rows, places] ** 2).sum(axis=1)

        def total(values: Any) -> np.ndarray:
            return np.bincount(terms[rows, places], weights[rows] * values, len(self.term_loadings))

        presence = np.maximum(total(1.0), 1e-300)
        centre = total(own) / presence
        spread = np.sqrt(total(variances + (own - centre[terms[rows, places]]) ** 2) / presence)
        alone = self.term_weight / self.turns
        coef = total(own)[self.term] * self.term_weight
        found = centre[self.term] * alone, spread[self.term] * np.abs(alone)
        return np.array(
            [space.members[self.members], np.where(presence[self.term] > 1e-9, coef, 0.0), *found]
        )

    def intervals(
        self, terms: np.ndarray, weights: np.ndarray, means: np.ndarray, factors: np.ndarray, dof: float
    ) -> np.ndarray:
        """Shape (members, 2)."""
        intervals, left = np.zeros((len(self.term), 2)), self.turns > (1 - LEVEL) / 2
        while left.any():  # more than once only for copies of unequal weight
            turns = np.zeros(len(self.term_loadings))
            np.maximum.at(turns, self.term[left], self.turns[left])
            now = left & (self.turns == turns[self.term])
            intervals[now] = _term_intervals(terms, weights, means, factors, turns, dof)[self.term[now]]
            left &= ~now
        return np.sort(intervals * (self.term_weight / self.turns)[:, None], axis=1) + 0.0


def by_term(means: np.ndarray, terms: np.ndarray, count: int) -> np.ndarray:
    coef = np.zeros((len(terms), count + 1))
    np.put_along_axis(coef, terms, means, axis=1)
    return coef[:, :-1]


class Triples(NamedTuple):
    """Places of a model, h and λ that stand for the posterior."""

    model: np.ndarray
    stratum: np.ndarray
    lam: np.ndarray
    weights: np.ndarray
    predictive: np.ndarray  # the weights under the prior on h that predictions use


def triples(thinned: Thinned, log_tilt: np.ndarray | None = None) -> Triples:
    """``log_tilt`` has that prior over the fit's own, for each h."""
    log_weights = thinned.log_weights()
    tilted = log_weights if log_tilt is None else log_weights + log_tilt[:, None]
    both = np.exp([log_weights.ravel(), tilted.ravel() - log_sum_exp(tilted.ravel())])
    mean = both.mean(axis=0)
    order = np.argsort(-mean.round(14), kind="stable")[: np.count_nonzero(mean > 1e-11)]
    kept, weights = thin(mean[order], _FOR_MEANS)
    by_model, tokens = log_weights.reshape(len(log_weights), -1), np.flatnonzero(thinned.weights == _TOKEN)
    chosen = np.append(order[kept], tokens * by_model.shape[1] + by_model[tokens].argmax(axis=1))
    own = np.hstack([both[:, order[kept]] * (weights / mean[order[kept]]), np.full((2, len(tokens)), _TOKEN)])
    model, stratum, lam = np.unravel_index(chosen, log_weights.shape)
    return Triples(model, stratum, lam, *own / own.sum(axis=1, keepdims=True))


def representatives(weights: np.ndarray, count: int = _FOR_INTERVALS) -> tuple[np.ndarray, np.ndarray]:
    """A few that stand for all, with their weights."""
    order = np.argsort(-weights.round(14), kind="stable")
    kept, weights = thin(weights[order], count)
    return order[kept], weights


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
