"""The posterior of the coefficients given a model (the paper's Section 6), on the standardised scale.

In the eigenbasis, with θ the least-squares estimate, the mean is θ (g w + φ) / (1 + g w) and the variance
is σ² g w / (α d (1 + g w)). With σ² integrated out, it is t on α (n − q) degrees of freedom, and
Q / (n − q) takes the place of σ².
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.gaussian.score import RSS_FLOOR, Gaussian
from ecap_dask.model.prior import CONDITION_LIMIT, ESTIMATE
from ecap_dask.model.subsets import first_occurrences, model_sizes


class Coefficients(NamedTuple):
    """For each model, padded with zeros as the models are with −1."""

    means: np.ndarray
    factors: np.ndarray  # F F' is the scale matrix
    sigma2: np.ndarray


def degrees_of_freedom(likelihood: Gaussian) -> float:
    return np.inf if likelihood.sigma2 != ESTIMATE else likelihood.alpha * likelihood.dof


def coefficient_posterior(
    columns: np.ndarray,
    xy: np.ndarray,
    models: np.ndarray,
    likelihood: Gaussian,
    lams: np.ndarray,
    g: np.ndarray,
    gram: np.ndarray | None = None,
) -> Coefficients:
    """Each model has its own λ and g. A selection rule can pick a singular one: give it an infinite g.

    ``gram`` is that of ``columns``, if it is at hand.
    """
    count, width = models.shape
    sizes = model_sizes(models)
    means, factors, q = np.zeros((count, width)), np.zeros((count, width, width)), np.ones(count)
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        features, lam = np.ascontiguousarray(models[rows, :size], np.int32), lams[rows, None]
        first = first_occurrences(features)[0]  # a model comes once for each λ
        distinct, places = np.unique(first, return_inverse=True)
        own = features[distinct]
        grams = _grams(columns, own) if gram is None else gram[own[:, :, None], own[:, None, :]]
        d, vectors = (part[places] for part in np.linalg.eigh(grams))
        spanned = d * CONDITION_LIMIT > d[:, -1:]
        d = np.where(spanned, d, 1.0)
        theta = spanned * np.einsum("mij,mi->mj", vectors, xy[features]) / d
        k = (1 / d).sum(axis=1, keepdims=True) / (d**lam).sum(axis=1, keepdims=True)
        to_prior = 1 / (1 + g[rows, None] * likelihood.alpha * k * d ** (lam + 1))
        z2 = theta**2 * d
        q[rows] = np.maximum(1 - z2.sum(axis=1), RSS_FLOOR) + (1 - likelihood.phi) ** 2 * (z2 * to_prior).sum(
            axis=1
        )
        means[rows, :size] = np.einsum("mij,mj->mi", vectors, theta * (1 - (1 - likelihood.phi) * to_prior))
        factors[rows, :size, :size] = (
            vectors * np.sqrt(spanned * (1 - to_prior) / (likelihood.alpha * d))[:, None]
        )
    sigma2 = np.full(count, likelihood.sigma2) if likelihood.sigma2 != ESTIMATE else q / likelihood.dof
    return Coefficients(means, factors * np.sqrt(sigma2)[:, None, None], sigma2)


def _grams(columns: np.ndarray, models: np.ndarray) -> np.ndarray:
    used, places = np.unique(models, return_inverse=True)
    if len(used) ** 2 > 16 * models.size * models.shape[1]:  # the models share too little to share a product
        return np.concatenate([_grams(columns, half) for half in np.array_split(models, 2)])
    places, values = places.reshape(models.shape), columns[used]
    gram = values @ values.T
    np.fill_diagonal(gram, 1.0)  # also for a damped column
    return gram[places[:, :, None], places[:, None, :]]
