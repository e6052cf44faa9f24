"""What the training samples' residuals say of a new sample, when errors are related or unequal.

Given a model and a share h, the error of least squares for a new sample has covariance c with the contrasts
of y, whose own variances are d = h κ + 1 − h. The best linear prediction adds (c / d) times the contrasts of
the residuals, and its variance falls by c'(c / d). See model/contrasts.py for the notation.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

NewKinship = tuple[np.ndarray, np.ndarray]
"""Of new samples with the training ones, shape (new, n), and with themselves, (new,); NaN if unknown."""


class Relatedness(NamedTuple):
    """Of new samples with the training ones, on the scale of the fit."""

    contrasts: np.ndarray  # (new, leading contrasts)
    variance: np.ndarray  # (new,): of the background, less its least-squares fit by the covariates


class MarkerKinship(NamedTuple):
    """K from the columns of X. All arrays go by the predictor's columns."""

    inverse_norms: np.ndarray  # zero for a column that K does not use
    loadings: np.ndarray  # (columns, q − 1)
    components: np.ndarray  # (columns, leading contrasts), in half precision
    scale: np.ndarray

    def relate(self, centred: np.ndarray, basis: np.ndarray) -> Relatedness:
        values = (centred - basis[:, 1:] @ self.loadings.T) * self.inverse_norms
        return Relatedness(self.scale * (values @ self.components), self.scale * (values**2).sum(axis=1))


class GivenKinship(NamedTuple):
    """K from the user."""

    scale: np.ndarray
    coef: np.ndarray  # (n,): of a new sample's kinship with each training one
    components: np.ndarray  # (leading contrasts, n)
    basis: np.ndarray  # (q, n)
    among_basis: np.ndarray  # (q, q), scaled
    typical: np.ndarray  # a sample's kinship with itself

    def relate(self, kinship: NewKinship | None, basis: np.ndarray) -> Relatedness:
        if kinship is None:
            return Relatedness(np.zeros((len(basis), 0)), 1 + (basis**2).sum(axis=1))
        cross, own = (
            kinship[0] * float(self.scale),
            self.scale * np.where(np.isnan(kinship[1]), self.typical, kinship[1]),
        )
        fitted = ((basis @ self.among_basis - 2 * cross @ self.basis.T) * basis).sum(axis=1)
        return Relatedness(cross @ self.components.T, own + fitted)


class Kriging(NamedTuple):
    shares: np.ndarray  # h, for each of the predictor's models
    eigenvalues: np.ndarray  # (m,)
    response: np.ndarray  # (m,): the contrasts of y
    terms: np.ndarray  # (terms, m): and of each term
    background_basis: np.ndarray  # (q, m): B'K N', for the intercept and covariates' basis B
    noise_basis: np.ndarray  # (q, m): B'C N'
    noise_among_basis: np.ndarray  # (q, q): B'C B
    typical_weight: np.ndarray
    group_share: np.ndarray = np.array(0.0)  # of the noise. A new sample is taken to be of a new group.

    def by_h(
        self, related: Relatedness, basis: np.ndarray, precisions: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each h: its models, the weights c / d, shape (new, m), and the variance over σ², (new,)."""
        background, noise = -basis @ self.background_basis, -basis @ self.noise_basis
        background[:, : related.contrasts.shape[1]] += related.contrasts
        own = np.ones(1) if precisions is None else self.typical_weight / precisions
        own = own + self.group_share * np.where(own > 0, 1 - own, 0.0)  # 0 asks for no noise at all
        noise_variance = own + ((basis @ self.noise_among_basis) * basis).sum(axis=1)
        for h in np.unique(self.shares):
            covariances = h * background + (1 - h) * noise
            weights = covariances / (h * self.eigenvalues + 1 - h)
            variance = h * related.variance + (1 - h) * noise_variance - (weights * covariances).sum(axis=1)
            yield np.flatnonzero(self.shares == h), weights, np.maximum(variance, (1 - h) * own)
