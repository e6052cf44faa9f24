"""What columns outside the working set would do for the leading models, from their correlations alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.gaussian.score import RSS_FLOOR
from ecap_dask.model.prior import CONDITION_LIMIT


class LeastSquares(NamedTuple):
    """A model's least-squares fit."""

    places: np.ndarray  # of its features among the vectors
    inverse_gram: np.ndarray
    coef: np.ndarray
    rss: float
    response: int  # the place of its y


def least_squares(vectors: np.ndarray, places: np.ndarray, response: int = 0) -> LeastSquares:
    values = vectors[places]
    inverse, xy = np.linalg.inv(values @ values.T), values @ vectors[response]
    return LeastSquares(places, inverse, inverse @ xy, max(float(1 - xy @ inverse @ xy), RSS_FLOOR), response)


def rss_gains(leader: LeastSquares, correlations: np.ndarray, swaps: bool) -> np.ndarray:
    """The share of the leader's RSS that each column would remove, if added or in its best swap."""
    with_features = correlations[leader.places]
    regressions = leader.inverse_gram @ with_features
    squares = 1 - np.einsum("ij,ij->j", with_features, regressions)
    products = correlations[leader.response] - leader.coef @ with_features
    if not swaps:
        return _gains(products, squares) / leader.rss
    released = 1 / leader.inverse_gram.diagonal()[:, None]  # what the others leave of each feature
    coef = leader.coef[:, None]
    gains = _gains(products + regressions * (coef * released), squares + regressions**2 * released)
    return (gains - coef**2 * released).max(axis=0, initial=-np.inf) / leader.rss


def _gains(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return products**2 / np.where(squares * CONDITION_LIMIT > 1, squares, np.inf)


def with_residual(y: np.ndarray, fitted: np.ndarray, score: np.ndarray) -> np.ndarray:
    """A unit vector like y, whose residual on a model's columns points along ``score``."""
    working = fitted + score * (np.linalg.norm(y - fitted) / max(float(np.linalg.norm(score)), 1e-300))
    return working / np.linalg.norm(working)


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the ``count`` largest values, the largest first, and the earlier of equals."""
    cutoff = np.partition(values, -count)[-count] if len(values) > count else -np.inf
    places = np.flatnonzero(values >= cutoff)
    return places[np.argsort(-values[places], kind="stable")[:count]]
