"""Restricted maximum likelihood for the background's share h, beside a few features with free effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.prior import log_sum_exp

MOST_H = 0.99
INTERVAL = 1.92  # half of the 95% point of χ² on one degree of freedom
_POINTS = 64


class Mixed(NamedTuple):
    """y and some features, in the eigenbasis of K: the exact one, or that of a Lanczos run."""

    eigenvalues: np.ndarray
    multiplicities: np.ndarray  # with which they count in log det V
    vectors: np.ndarray  # (1 + features, eigenvalues), y first
    dof: int

    def only(self, features: list[int]) -> Mixed:
        return self._replace(vectors=self.vectors[[0, *(1 + j for j in features)]])

    def products(self, h: float) -> np.ndarray:
        """Under V⁻¹."""
        return (self.vectors / (h * self.eigenvalues + 1 - h)) @ self.vectors.T

    def least_squares(self, h: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Generalised: the coefficients, their covariance over σ², and the residual sum of squares."""
        products = self.products(h)
        inverse = np.linalg.pinv(products[1:, 1:], 1e-9, hermitian=True)
        coef = inverse @ products[1:, 0]
        return coef, inverse, max(float(products[0, 0] - coef @ products[1:, 0]), 1e-13 * products[0, 0])

    def log_likelihood(self, grid: np.ndarray) -> np.ndarray:
        variances, size = np.outer(grid, self.eigenvalues - 1) + 1, len(self.vectors)
        pairs = (self.vectors[:, None] * self.vectors).reshape(size * size, -1)
        products = ((1 / variances) @ pairs.T).reshape(-1, size, size)
        products *= 1 + 1e-12 * np.eye(size)
        both, features = (np.linalg.slogdet(each)[1] for each in (products, products[:, 1:, 1:]))
        misfit = (self.dof - size + 1) * (both - features)
        return -0.5 * (np.log(variances) @ self.multiplicities + features + misfit)

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of h, as fine as the peak is narrow, and the log likelihood less its maximum."""
        coarse = np.linspace(0, MOST_H, _POINTS)
        values = self.log_likelihood(coarse)
        near = coarse[values > values.max() - 4 * INTERVAL]
        grid = np.linspace(max(near[0] - coarse[1], 0), min(near[-1] + coarse[1], MOST_H), 2 * _POINTS)
        values = self.log_likelihood(grid)
        return grid, values - values.max()

    def estimate(self) -> float:
        grid, values = self.curve()
        return float(grid[values.argmax()])

    def log_bayes_factor(self) -> float:
        """For a uniform h against h = 0."""
        grid, values = self.curve()
        at_peak, at_zero = self.log_likelihood(np.array([grid[values.argmax()], 0.0]))
        return float(at_peak - at_zero + log_sum_exp(values) + np.log(grid[1] - grid[0]))

    def pruned(self, threshold: float) -> list[int]:
        """The features whose χ² exceeds the threshold beside each other, with h estimated beside them."""
        kept = list(range(len(self.vectors) - 1))
        while kept:
            h, before = self.only(kept).estimate(), len(kept)
            while kept:
                coef, inverse, rss = self.only(kept).least_squares(h)
                squares = coef**2 / np.maximum(inverse.diagonal(), 1e-300) * (self.dof - len(kept)) / rss
                if squares.min() > threshold:
                    break
                kept.pop(int(squares.argmin()))
            if len(kept) == before:
                break
        return kept

    def heritability(self) -> dict[str, float]:
        """The share of the features and the background together, with a 95% interval.

        The interval is that of the likelihood ratio in h, widened by the doubt about the features' effects.
        """
        grid, values = self.curve()
        inside, plain = grid[values >= -INTERVAL], self.products(0.0)[1:, 1:] / self.dof

        def share(h: float) -> tuple[float, float]:
            coef, inverse, rss = self.least_squares(h)
            sigma2, slope = rss / (self.dof - len(coef)), plain @ coef
            features = max(coef @ slope - sigma2 * np.vdot(inverse, plain), 0.0)
            spread = 2 * np.sqrt(sigma2 * slope @ inverse @ slope + features**2 / (2 * self.dof))
            total = features + sigma2
            return (features + h * sigma2) / total, 1.96 * spread * (1 - h) * sigma2 / total**2

        (estimate, margin), low, high = (
            share(grid[values.argmax()]),
            share(inside[0])[0],
            share(inside[-1])[0],
        )
        lower, upper = (
            estimate - np.hypot(estimate - low, margin),
            estimate + np.hypot(high - estimate, margin),
        )
        upper = 1.0 if inside[-1] == MOST_H else min(upper, 1.0)
        return {"estimate": float(estimate), "lower": float(max(lower, 0.0)), "upper": float(upper)}
