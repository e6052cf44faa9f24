"""For each credible set, every feature's log Bayes factor for standing in for the set's member."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import first_occurrences, in_order
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.mixtures import thin

_CONTEXTS, _DIFFUSE_CONTEXTS = 4, 16  # that stand for the rest of the posterior
_SPANNED = 1e-6
_MOST_FOR_OTHERS = 1.0  # the log Bayes factor of another set's member


class Beside(NamedTuple):
    """The least-squares fit of a *context*, which is a model less a set's member, and what it leaves."""

    context: np.ndarray
    members: np.ndarray
    gram: np.ndarray  # (context, groups)
    products: np.ndarray  # of each group with the residual
    squares: np.ndarray  # left of each group
    rss: float


Factors = Callable[[WorkingSet, Beside], tuple[np.ndarray, np.ndarray]]
"""Gives each group's log Bayes factor and z."""


def linear_factors(space: WorkingSet, beside: Beside) -> tuple[np.ndarray, np.ndarray]:
    """Under a g-prior on the added effect, with the g that suits the set's best member."""
    dof, spanned = space.response.dof - len(beside.context), beside.squares < _SPANNED
    r = np.where(spanned, 0.0, beside.products) / np.sqrt(np.maximum(beside.squares, _SPANNED) * beside.rss)
    squares = np.minimum(r * r, 1 - 1e-13)
    z = r * np.sqrt(max(dof - 1, 1) / (1 - squares))
    g = max(float((z[beside.members] ** 2).max()) - 1, 1.0)
    return -0.5 * (np.log1p(g) + dof * np.log1p(-squares * (g / (1 + g)))), z


def signal_factors(
    space: WorkingSet, models: np.ndarray, weights: np.ndarray, sets: list[np.ndarray], factors: Factors
) -> np.ndarray:
    """The log Bayes factors and the z-scores, shape (2, sets, groups).

    Each context splits the signal among the features, and it is these splits that are averaged.
    """
    p, found = space.n_groups, np.zeros((2, len(sets), space.n_groups))
    settings = [_contexts(models, weights, members) for members in sets]
    used = np.unique([group for contexts, _ in settings for group in contexts[contexts >= 0]]).astype(int)
    correlations = space.correlations_of(used)
    for number, (members, (contexts, own)) in enumerate(zip(sets, settings, strict=True)):
        parts = []
        for context in (row[row >= 0] for row in contexts):
            gram = correlations[used.searchsorted(context)]
            inverse, xy = np.linalg.inv(gram[:, context] + 1e-12 * np.eye(len(context))), space.xy[context]
            solved = inverse @ gram
            squares = 1 - np.einsum("ij,ij->j", gram, solved)
            rss = max(1 - xy @ inverse @ xy, 1e-13)
            parts.append(
                factors(space, Beside(context, members, gram, space.xy[:p] - xy @ solved, squares, rss))
            )
        logs, z = np.swapaxes(parts, 0, 1)
        # A context that lacks another set's best member lets it in here, though it carries that set's signal.
        for others in sets[:number] + sets[number + 1 :]:
            logs[:, others] = np.minimum(logs[:, others].min(axis=0), _MOST_FOR_OTHERS)
        totals = log_sum_exp(logs, 1)
        # In a context that holds a proxy, the member is a passenger, and would split the signal evenly.
        usual = totals[own.argmax()]
        carried = totals >= min(usual / 2, usual)
        logs, z, totals, own = logs[carried], z[carried], totals[carried], own[carried] / own[carried].sum()
        averaged = log_sum_exp(logs + (np.log(own) - totals)[:, None]) + own @ totals
        # A context with a low total is scaled up, which must not give evidence to a feature that has none.
        found[:, number] = np.minimum(averaged, 2 * logs.max(axis=0).clip(0)), own @ z
    return found


def _contexts(models: np.ndarray, weights: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    held = np.isin(models, members)
    rows = held.any(axis=1)
    contexts = in_order(np.where(held[rows], -1, models[rows]))
    sums = np.bincount(first_occurrences(contexts)[0], weights[rows])
    order = np.argsort(-sums.round(14), kind="stable")[: np.count_nonzero(sums)]
    first = sums[order[0]] / sums.sum()
    kept, own = thin(sums[order], _CONTEXTS if first > 0.1 else _DIFFUSE_CONTEXTS)
    return contexts[order[kept]], own / own.sum()
