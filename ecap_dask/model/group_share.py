"""The groups' share γ of the noise variance, by restricted maximum likelihood. noise.py has the notation."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.noise import NoiseCovariance

MOST_SHARE = 0.9999
_STEP = 1.2  # between the variances of a group's mean that γ can give, so that traits share decompositions


def rounded(noise: NoiseCovariance, groups: np.ndarray, share: float) -> NoiseCovariance:
    """The noise with about this share for these groups, or with none."""
    size, share = np.bincount(groups)[groups].mean(), min(max(share, 0.0), MOST_SHARE)
    ratio = (_STEP ** round(np.log(1 + size * share / (1 - share)) / np.log(_STEP)) - 1) / size
    return replace(noise, groups=groups if ratio else None, group_share=float(ratio / (1 + ratio)))


class GroupsAlone:
    """y and some features, with groups and no kinship. Nothing here is larger than groups by columns."""

    def __init__(
        self,
        noise: NoiseCovariance,
        groups: np.ndarray,
        forced: np.ndarray,
        features: np.ndarray,
        y: np.ndarray,
    ) -> None:
        independent = replace(noise, groups=None, group_share=0.0)
        rows, self._q = independent.whiten(np.vstack([forced, features, y])), len(forced)
        self._totals, self._dof = np.bincount(groups, noise.root_weights**2), len(y) - len(forced)
        self._sums = np.array([np.bincount(groups, row * noise.root_weights) for row in rows])
        self._products = rows @ rows.T

    def deviance(self, share: float, features: list[int]) -> float:
        ratio, kept = share / (1 - share), [*range(self._q), *(self._q + j for j in features), -1]
        sums = self._sums[kept]
        products = self._products[np.ix_(kept, kept)] - (sums * ratio / (1 + ratio * self._totals)) @ sums.T
        products[np.diag_indices(len(kept))] += 1e-12 * self._products.diagonal()[kept]
        logs = 2 * np.log(np.linalg.cholesky(products).diagonal())
        return float(np.log1p(ratio * self._totals).sum() + logs[: self._q].sum() + self._dof * logs[-1])

    def best(self, features: list[int]) -> tuple[float, float]:
        """The share, and its deviance."""
        from scipy.optimize import minimize_scalar

        found = minimize_scalar(
            lambda log_rest: self.deviance(-np.expm1(log_rest), features),
            bounds=(np.log(1 - MOST_SHARE), 0.0),
            options={"xatol": 0.01},
        )
        return float(-np.expm1(found.x)), float(found.fun)

    def standing(self, threshold: float) -> list[int]:
        """The features that lower the deviance by the threshold, with γ estimated with and without each.

        Wald's test at one γ would count a feature that marks a few groups as if it had explained them.
        """
        kept = list(range(len(self._products) - self._q - 1))
        whole = self.best(kept)[1] if kept else 0.0
        while kept:
            without = [self.best([k for k in kept if k != j])[1] for j in kept]
            if min(without) - whole > threshold:
                break
            whole = min(without)
            kept.pop(int(np.argmin(without)))
        return kept


class Solution(NamedTuple):
    """A mixed model near its best h. Rows are contrasts."""

    h: float
    vectors: np.ndarray  # y, and then the features
    probes: np.ndarray  # random rows z whose covariances sum to I, and V⁻¹z: they give the trace of V⁻¹G
    slope: float = 0.0  # of the log likelihood in h
    inherited: np.ndarray | None = None  # K V⁻¹ times the residual, where the contrasts only approximate K


def beside_kinship(
    contrasts: Contrasts, groups: np.ndarray, solution: Solution, dof: int
) -> tuple[float, float]:
    """A step of average-information REML (Gilmour et al. 1995): a new γ, and its gain in log likelihood."""
    h, vectors, probes, slope, inherited = solution
    noise, variances, y, features = contrasts.noise, contrasts.variances(h), vectors[0], vectors[1:]
    inverse = np.linalg.pinv((features / variances) @ features.T, 1e-9, hermitian=True)

    def projected(rows: np.ndarray) -> np.ndarray:
        rows = rows / variances
        return rows - rows @ features.T @ inverse @ (features / variances)

    def times_groups(rows: np.ndarray) -> np.ndarray:
        spread = contrasts.transposed(rows) * noise.sizes
        return contrasts.apply(np.array([np.bincount(groups, row)[groups] for row in spread]) * noise.sizes)

    residual = projected(y)
    inherited = contrasts.eigenvalues * residual if inherited is None else inherited
    products = np.vstack([inherited, times_groups(residual[None]), residual])
    rss = contrasts.response_length(y / np.sqrt(variances)) ** 2 - y @ (y / variances - residual)
    sigma2, solved = rss / (dof - len(features)), features / variances
    trace = np.vdot(times_groups(probes[0]), probes[1])
    trace -= np.vdot(inverse, times_groups(solved) @ solved.T) if len(features) else 0.0
    scores = np.array([(1 - h) * slope, (residual @ products[1] / sigma2 - trace) / 2, -h * slope])
    covariance = np.linalg.pinv(projected(products) @ products.T / (2 * sigma2), 1e-9, hermitian=True)
    step = covariance @ scores  # in the variances of K, G and C
    gain, scale = float(step[1] ** 2 / (2 * covariance[1, 1])), max(1 - h + step[2], 0.1 * (1 - h))
    shared, own = scale * noise.group_share + step[1], scale * (1 - noise.group_share)
    return float(max(shared, 0.0) / (max(shared, 0.0) + own)), gain
