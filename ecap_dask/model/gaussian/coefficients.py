"""The posterior of the coefficients given a model (the paper's Section 6), on the standardised scale.

In the eigenbasis, with θ the least-squares estimate, the mean is θ (g w + φ) / (1 + g w) and the variance
is σ² g w / (α d (1 + g w)). With σ² integrated out, it is t on α (n − q) degrees of freedom, and
Q / (n − q) takes the place of σ².
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.gaussian.score import RSS_FLOOR, score_models
from ecap_dask.model.prior import CONDITION_LIMIT, Prior
from ecap_dask.model.subsets import model_sizes


class Coefficients(NamedTuple):
    """For each model, padded with zeros as the models are with −1."""

    means: np.ndarray
    factors: np.ndarray  # F F' is the scale matrix
    sigma2: np.ndarray


def degrees_of_freedom(prior: Prior) -> float:
    return np.inf if prior.sigma2 > 0 else prior.alpha * prior.dof


def coefficient_posterior(
    columns: np.ndarray, xy: np.ndarray, models: np.ndarray, prior: Prior
) -> Coefficients:
    """A selection rule can pick a model that the prior rules out. It gets least squares if singular."""
    count, width = models.shape
    sizes = model_sizes(models)
    scores = score_models(columns, xy, models, prior._replace(log_size=np.zeros(width + 1)))
    means, factors, q = np.zeros((count, width)), np.zeros((count, width, width)), np.ones(count)
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        features = models[rows, :size]
        d, vectors = np.linalg.eigh(_grams(columns, features))
        spanned = d * CONDITION_LIMIT > d[:, -1:]
        d = np.where(spanned, d, 1.0)
        theta = spanned * np.einsum("mij,mi->mj", vectors, xy[features]) / d
        k = (1 / d).sum(axis=1, keepdims=True) / (d**prior.lam).sum(axis=1, keepdims=True)
        to_prior = 1 / (1 + scores.g[rows] * prior.alpha * k * d ** (prior.lam + 1))
        to_prior *= np.isfinite(scores.log_posterior[rows])
        z2 = theta**2 * d
        q[rows] = np.maximum(1 - z2.sum(axis=1), RSS_FLOOR) + (1 - prior.phi) ** 2 * (z2 * to_prior).sum(
            axis=1
        )
        means[rows, :size] = np.einsum("mij,mj->mi", vectors, theta * (1 - (1 - prior.phi) * to_prior))
        factors[rows, :size, :size] = vectors * np.sqrt(spanned * (1 - to_prior) / (prior.alpha * d))[:, None]
    sigma2 = np.full(count, prior.sigma2) if prior.sigma2 > 0 else q / prior.dof
    return Coefficients(means, factors * np.sqrt(sigma2)[:, None, None], sigma2)


def _grams(columns: np.ndarray, models: np.ndarray) -> np.ndarray:
    used, places = np.unique(models, return_inverse=True)
    if len(used) ** 2 > 16 * models.size * models.shape[1]:  # the models share too little to share a product
        return np.concatenate([_grams(columns, half) for half in np.array_split(models, 2)])
    places, values = places.reshape(models.shape), columns[used]
    return (values @ values.T)[places[:, :, None], places[:, None, :]]
