"""Models in which a pair of features replaces one or two. Single additions, deletions and swaps miss them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ecap_dask.inference.rss_gains import largest
from ecap_dask.model.subsets import stack_models
from ecap_dask.model.working_set import WorkingSet

_MOST_TRIED, _NEAR, _PAIRS = 16, 80, 3  # replacements; the features closest to each; the pairs kept of those
_LEADERS = 3  # models whose features are tried, unless the best is empty
_LINKED, _PROXY = 0.2, 0.9  # the |r| from which two members are replaced together, and a swap is enough
_LEAST_LEFT = 0.02  # the determinant of a pair's partial covariances
_NEARLY = 0.8  # of what two members explain, that another pair must


def with_pairs(space: WorkingSet, leaders: np.ndarray, max_size: int) -> np.ndarray:
    """Each of the best leaders' features, replaced alone and with a linked one.

    A marker that tags two causal ones can beat either alone, and then hides both.
    """
    held = leaders[: _LEADERS * (leaders[0] >= 0).any()]
    features, tried = np.unique(held[held >= 0]), set[tuple[int, ...]]()
    correlations, found = space.correlations_of(features), [np.zeros((0, 1), np.int32)]
    for padded in held:
        model = padded[padded >= 0]
        own = correlations[features.searchsorted(model)]
        for places in _replaceable(own[:, model], len(model) < max_size):
            # Proxies of what was tried have the same pairs.
            key = tuple((np.abs(own[places][:, features]) > _PROXY).argmax(axis=1).tolist())
            if key not in tried and len(tried) < _MOST_TRIED:
                tried.add(key)
                found.extend(_replaced(space, model, places, own))
    return stack_models(found)


def _replaceable(correlations: np.ndarray, may_grow: bool) -> list[list[int]]:
    linked = np.argwhere(np.triu(np.abs(correlations) > _LINKED, 1)).tolist()
    return [*([place] for place in range(len(correlations) * may_grow)), *linked]


def _replaced(
    space: WorkingSet, model: np.ndarray, places: list[int], correlations: np.ndarray
) -> Iterator[np.ndarray]:
    """``correlations`` are those of the model's features with all."""
    closeness, rest = np.abs(correlations[places]).max(axis=0), np.delete(model, places)
    closeness[model] = 1.0
    near = largest(np.where(closeness < _PROXY, closeness, -1.0), _NEAR)
    count = len(near := near[closeness[near] < _PROXY])
    near = np.append(near, model[places])
    plain = space.columns[near] @ space.columns[near].T if space.gram is None else space.gram[near][:, near]
    np.fill_diagonal(plain, 1.0)
    others = np.delete(correlations, places, axis=0)
    regressions = np.linalg.solve(others[:, rest] + 1e-9 * np.eye(len(rest)), others[:, near])
    gram, products = plain - others[:, near].T @ regressions, space.xy[near] - space.xy[rest] @ regressions
    own = np.linalg.solve(gram[count:, count:] + 1e-9 * np.eye(len(places)), products[count:])
    least = products[count:] @ own * (_NEARLY if len(places) > 1 else 1.0)
    gram, products = gram[:count, :count], products[:count]
    left = gram.diagonal()
    determinants, halves = np.outer(left, left) - gram**2, np.outer(products**2, left)
    gains = (halves + halves.T - 2 * np.outer(products, products) * gram) / determinants.clip(_LEAST_LEFT)
    gains = np.where(determinants > _LEAST_LEFT, gains.round(12), 0.0)
    for _ in range(_PAIRS):
        if gains.max(initial=0) <= least:
            return
        pair = list(divmod(int(gains.argmax()), count))
        yield np.append(rest, near[pair])[None]
        alike = (np.abs(plain[pair, :count]) > _PROXY).any(axis=0)
        gains[alike] = gains[:, alike] = 0.0
