"""The strong features, which must be in the mean while the errors are learnt.

Left out, a large effect would pass for outliers and be shrunk. But among many features one always fits a real
outlier. So a feature counts only if it beats the other explanation, which is errors with heavy tails.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ecap_dask.model.error_model.covariance import Covariance
from ecap_dask.model.error_model.shape import normal_scores, robust_residuals, student_log_likelihood

_MOST_ADDED = 8
_BY_RANKS = 0.6  # of the threshold, that ranks alone must give. They understate the evidence of few carriers.
_OVER_ONE = 1.4  # times the most that a single sample could give by its rank
_PROXY, _PROXIES = 0.6, 6  # the least correlation of a feature that may take another's place, and how many


class Regression:
    """On the covariates and some features, with each sample divided by its error's standard deviation."""

    def __init__(self, covariance: Covariance, sizes: np.ndarray | None = None) -> None:
        self.covariance, forced = covariance, covariance.forced
        self.spreads = covariance.spreads if sizes is None else covariance.spreads * sizes
        is_equal = self.spreads.min() == self.spreads.max()
        self._forced = forced if is_equal else np.linalg.qr((forced / self.spreads).T)[0].T

    @cached_property
    def _leverage(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self._forced, self._forced)

    def left(self, rows: np.ndarray) -> np.ndarray:
        """What the covariates leave of them."""
        rows = rows / self.spreads
        return rows - (rows @ self._forced.T) @ self._forced

    def basis(self, features: np.ndarray) -> np.ndarray:
        return np.vstack([self._forced, _orthonormal(self.left(features))])

    def residuals(self, y: np.ndarray, features: np.ndarray) -> np.ndarray:
        """By least squares."""
        own, left = _orthonormal(self.left(features)), self.left(y)
        return left - (own @ left) @ own

    def studentised(self, residuals: np.ndarray) -> np.ndarray:
        """Samples in a small batch have smaller residuals, though their errors are no smaller."""
        return residuals / np.sqrt(np.maximum(1 - self._leverage, 0.1))

    def robust(self, y: np.ndarray, features: np.ndarray) -> np.ndarray:
        return robust_residuals(y / self.spreads, self.basis(features))

    def rank_tests(self, y: np.ndarray, features: np.ndarray, left: np.ndarray) -> np.ndarray:
        """The χ² of further columns, as from ``left``, with the normal scores of the residuals."""
        basis = self.basis(features)
        scores, own = normal_scores(robust_residuals(y / self.spreads, basis)), basis[len(self._forced) :]
        scores -= (basis @ scores) @ basis
        squares = np.einsum("ij,ij->i", left, left)
        rest = squares - np.square(left @ own.T).sum(axis=1)
        shares = np.square(left @ scores) / np.where(rest > 1e-3 * squares, rest, np.inf)
        return -(len(y) - len(basis)) * np.log(np.maximum(1 - shares / max(scores @ scores, 1e-30), 1e-12))

    def deviance(self, y: np.ndarray, features: np.ndarray) -> float:
        """Under Student's t. Matched pairs have each residual twice, which the factor undoes."""
        return -2 * student_log_likelihood(self.robust(y, features)) * self.covariance.dof / len(y)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    if not len(rows):
        return rows
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > 1e-9 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def pruned(regression: Regression, y: np.ndarray, features: np.ndarray, threshold: float) -> np.ndarray:
    """By backward elimination. Several can share the fit of an outlier, so the whole path is tried."""
    costs = threshold / regression.covariance.information(features)
    least = np.maximum(_BY_RANKS * costs, _OVER_ONE * ndtri(0.5 / len(y)) ** 2)
    while len(features):
        ranked = [
            regression.rank_tests(y, np.delete(features, j, axis=0), regression.left(features[[j]]))[0]
            for j in range(len(features))
        ]
        if ranked[worst := np.argmin(ranked / least)] > least[worst]:
            break
        features, costs, least = (np.delete(each, worst, axis=0) for each in (features, costs, least))
    if not len(features):
        return features
    whole = regression.deviance(y, features)
    without = [regression.deviance(y, np.delete(features, j, axis=0)) for j in range(len(features))]
    order = np.argsort((whole - np.array(without)) / costs, kind="stable")
    path = [regression.deviance(y, features[order[:size]]) for size in range(len(order) - 1)]
    penalised = np.array([*path, without[order[-1]], whole]) + np.append(0, np.cumsum(costs[order]))
    return features[order[: penalised.argmin()]]


def completed(
    regression: Regression, y: np.ndarray, features: np.ndarray, candidates: np.ndarray, threshold: float
) -> np.ndarray:
    """With the candidates that the ranks of the residuals call for, and each feature's best proxy."""
    left, dof = regression.left(candidates), regression.covariance.dof
    for _ in range(min(_MOST_ADDED, dof // 8 - len(features))):
        chi2 = regression.rank_tests(y, features, left)
        best = candidates[[chi2.argmax()]]
        if chi2.max() * regression.covariance.information(best)[0] < threshold:
            break
        features = np.vstack([features, best])
    features = features.copy()
    for j, feature in enumerate(features):
        likeness = np.abs(candidates @ feature)
        near = np.flatnonzero((likeness > _PROXY) & (likeness < 1 - 1e-9))
        near = near[np.unique(-likeness[near].round(9), return_index=True)[1][:_PROXIES]]
        if len(near):
            others, options = np.delete(features, j, axis=0), np.vstack([feature, candidates[near]])
            deviances = [regression.deviance(y, np.vstack([others, each])) for each in options]
            features[j] = options[np.argmin(deviances)]
    return features
