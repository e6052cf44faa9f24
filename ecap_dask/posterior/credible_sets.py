"""Groups of correlated features that stand in for each other, each of which holds one signal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.model.subsets import inclusion_probabilities

PURITY = 0.5  # the least absolute correlation within a set, as in SuSiE (Wang et al. 2020)
_LEAST_PROBABILITY = 1e-5
_ANCHORS = 200
_EXCLUSION = 0.25


class Signal(NamedTuple):
    features: np.ndarray
    probability: float  # that the model holds at least one of them
    purity: float


class _Entries(NamedTuple):
    """The pairs of a model and one of its features."""

    model: np.ndarray
    feature: np.ndarray

    def among(self, features: np.ndarray) -> _Entries:
        kept = features[self.feature]
        return _Entries(self.model[kept], self.feature[kept])


class _Correlations:
    """Absolute ones among some features, looked up if their Gram matrix is at hand."""

    def __init__(self, columns: np.ndarray, gram: np.ndarray | None, features: np.ndarray) -> None:
        self._gram, self._features = gram, features
        self._values = columns[features if gram is None else features[:0]]

    def roughly_close(self, count: int) -> np.ndarray:
        """For the first ``count`` features, with a margin for rounding."""
        if self._gram is not None:
            return self.against(slice(None))(slice(count)) >= PURITY
        coarse = self._values.astype(np.float32)
        return np.abs(coarse[:count] @ coarse.T) >= PURITY - 1e-4

    def against(self, others: Any) -> Callable[[Any], np.ndarray]:
        """A function that gives any features' correlations with these."""
        if (gram := self._gram) is not None:
            features = self._features[others]
            return lambda rows: np.abs(gram[self._features[rows]].take(features, axis=-1))
        values = self._values[others].T
        return lambda rows: np.abs(self._values[rows] @ values)


def find_signals(
    columns: np.ndarray,
    models: np.ndarray,
    probabilities: np.ndarray,
    gram: np.ndarray | None = None,
    coverage: float = 0.95,
) -> list[Signal]:
    """Disjoint sets, each grown from the most probable feature that is in none yet."""
    pips = inclusion_probabilities(models, probabilities, len(columns))
    features = np.flatnonzero(pips > _LEAST_PROBABILITY)
    features = features[np.argsort(-pips[features].round(9), kind="stable")]
    rank = np.full(len(columns) + 1, -1)
    rank[features] = np.arange(len(features))
    ranks = rank[models]
    entries = _Entries(np.nonzero(ranks >= 0)[0], ranks[ranks >= 0])
    correlations, pips = _Correlations(columns, gram, features), pips[features]
    close = correlations.roughly_close(_ANCHORS)
    free, tried = np.ones(len(features), bool), np.zeros(len(features), bool)
    signals = []
    for anchor in np.flatnonzero(close @ pips >= coverage).tolist():
        allowed = free & close[anchor]
        if tried[anchor] or pips[allowed].sum() < coverage:
            continue
        members, probability, purity = [anchor], float(pips[anchor]), 1.0
        if probability < coverage:
            nearby = entries.among(allowed)
            members = _grow(anchor, allowed, nearby, probabilities, pips, correlations, coverage)
            tried[members] = True
            if pips[members].sum() < coverage:
                continue
            members, probability = _prune(members, nearby, probabilities, coverage)
            purity = float(correlations.against(members)(members).min())
        if probability >= coverage:
            free[members] = False
            entries = entries.among(free)
            signals.append(Signal(features[sorted(members)], min(probability, 1.0), min(purity, 1.0)))
    return signals


def _grow(
    anchor: int,
    allowed: np.ndarray,
    entries: _Entries,
    probabilities: np.ndarray,
    pips: np.ndarray,
    correlations: _Correlations,
    coverage: float,
) -> list[int]:
    """Add whichever stand-in covers most of the models not yet covered. Stops if too few can be."""
    uncovered, members, near = probabilities.copy(), [anchor], np.flatnonzero(allowed)
    with_near = correlations.against(near)
    while True:
        uncovered[entries.model[entries.feature == members[-1]]] = 0.0
        left = uncovered.sum()
        if left <= 1 - coverage:
            return members
        allowed[near] &= with_near(members[-1]) >= PURITY
        if 2 * np.count_nonzero(kept := allowed[near]) < len(near):
            near, entries = near[kept], entries.among(allowed)
            with_near = correlations.against(near)
        gains = np.bincount(entries.feature, uncovered[entries.model], len(pips)) * allowed
        if left - gains.sum() > 1 - coverage:
            return members
        # A feature of another signal appears as often with the set as without it; a stand-in, without.
        gains[gains <= pips * (left + _EXCLUSION * (1 - left))] = 0.0
        if not gains.any():
            return members
        members.append(int(gains.argmax()))


def _prune(
    members: list[int], entries: _Entries, probabilities: np.ndarray, coverage: float
) -> tuple[list[int], float]:
    """Drop members that later ones made unnecessary."""
    holders = np.bincount(entries.model[np.isin(entries.feature, members)], minlength=len(probabilities))
    held, kept = float(probabilities[holders > 0].sum()), []
    for member in reversed(members):
        own = entries.model[entries.feature == member]
        loss = float(probabilities[own[holders[own] == 1]].sum())
        if held - loss >= coverage:
            held -= loss
            holders[own] -= 1
        else:
            kept.append(member)
    return kept, held
