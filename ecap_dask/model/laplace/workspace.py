"""A likelihood as the solver takes it, the arrays of a fit, and the small linear algebra on them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, differs, item, load, padded, splat, store, where
from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.laplace.likelihood import ROWS


class Laplace(NamedTuple):
    """A likelihood beside its covariates, as null.py makes it. Vectors over samples are padded.

    The linear predictor is ``offset`` + θ @ ``terms`` + ``stretch`` times the features' part.
    """

    outcome: Any
    alpha: float
    g: GPrior  # on the scale of z-scores
    most_t: float  # the largest prior variance along a direction of unit length
    settled: float  # the squared length, in standard errors, of a Newton step that is not worth taking
    powers: np.ndarray  # of each sample's likelihood
    stretch: np.ndarray
    most_stretch: float
    shares: np.ndarray  # the working weights times these sum to a typical feature's information
    offset: np.ndarray
    terms: np.ndarray  # (q, n): those that every model fits again, the intercept first
    precisions: np.ndarray  # (q,): of their priors
    integrates: bool  # whether those terms are integrated out, or maximised
    start: np.ndarray  # (q,): the empty model's mode
    residuals: np.ndarray  # its residuals
    information: float  # a typical feature's beside it, before α
    log_empty: float  # its log m

    @property
    def phi(self) -> float:
        """An estimate to centre the prior on need not exist."""
        return 0.0

    @property
    def plain_terms(self) -> np.ndarray:
        """Without their stretch."""
        return self.terms * (self.powers / self.alpha)

    @property
    def linear(self) -> np.ndarray:
        """The empty model's linear predictor."""
        return self.offset + self.start @ self.terms


class Workspace(NamedTuple):
    """All that fitting a model reads and writes. It has m = q + s terms, padded to whole lanes."""

    columns: np.ndarray  # a standardised feature in each row
    design: np.ndarray  # Z', shape (m, n)
    samples: np.ndarray  # see likelihood.py
    places: np.ndarray  # 0, 1, 2 and so on
    precisions: np.ndarray  # the likelihood's own, and then 1 / w
    point: np.ndarray  # where the log likelihood was last expanded
    step: np.ndarray  # from there to the mode
    log_likelihood: np.ndarray  # at the point, shape (1,)
    gradient: np.ndarray
    information: np.ndarray
    linear: np.ndarray  # the expansion's gradient at θ = 0
    mode: np.ndarray
    covariance: np.ndarray
    partial: np.ndarray  # the posterior precision with the first q terms swept
    grid: np.ndarray  # (2, values): of t, and their log weights
    factor: np.ndarray  # a triangle of lanes: a copy of the batch's Gram matrices, or factors for each t
    vectors: np.ndarray  # (feature, direction, lane): the batch's eigenvectors
    scores: np.ndarray  # (2, columns): their scores beside a model, and the third cumulants of those


def new_workspace(likelihood: Laplace, columns: np.ndarray, max_size: int) -> Workspace:
    (q, length), m = likelihood.terms.shape, len(likelihood.terms) + max_size
    design = aligned(m, length)
    design[:q] = likelihood.terms
    precisions, point, step, gradient, linear, mode = aligned(6, padded(m))
    information, covariance, partial = aligned(3, padded(m), padded(m))
    precisions[:q], precisions[q:] = likelihood.precisions, 1.0
    return Workspace(
        columns,
        design,
        aligned(ROWS, length),
        np.arange(float(padded(m))),
        precisions,
        point,
        step,
        np.zeros(1),
        gradient,
        information,
        linear,
        mode,
        covariance,
        partial,
        aligned(2, padded(len(likelihood.g.values))),
        aligned((max_size + 1) * (max_size + 2) // 2, WIDTH),
        aligned(max_size, max_size, WIDTH),
        aligned(2, len(columns)),
    )


@kernel
def multiply(symmetric: np.ndarray, vector: np.ndarray, m: int, out: np.ndarray) -> None:
    for at in range(0, m, WIDTH):
        product = splat(0.0)
        for i in range(m):
            product += load(symmetric, i * len(symmetric) + at) * item(vector, i)
        store(out, at, product)


@kernel
def sweep(
    work: Workspace, source: np.ndarray, out: np.ndarray, m: int, first: int, stop: int, t: float
) -> float:
    """Add the priors of these terms to the information, and eliminate them (Gauss–Jordan).

    Returns their part of log det(I + V H). Once all terms are done, ``out`` is the covariance.
    """
    width, logarithm, product = len(out), 0.0, 1.0
    for k in range(first, stop):
        matrix, precision = source if k == first else out, item(work.precisions, k) / t
        pivot = max(item(matrix, k * width + k), 0.0) + precision
        product *= pivot / precision
        if product > 1e100:
            logarithm, product = logarithm + math.log(product), 1.0
        at = k & -WIDTH
        for _ in range(0, m, WIDTH):
            at = at + WIDTH if at + WIDTH < m else 0  # column k is overwritten last
            others = differs(load(work.places, at), k)
            row = where(others, load(matrix, k * width + at), 1.0) * (1.0 / pivot)
            for i in range(m):
                kept = where(others, load(matrix, i * width + at), 0.0)
                store(out, i * width + at, kept - row * item(matrix, i * width + k))
            store(out, k * width + at, row)
    if first == stop:
        for i in range(m):
            for at in range(0, m, WIDTH):
                store(out, i * width + at, load(source, i * width + at))
    return logarithm + math.log(product)
