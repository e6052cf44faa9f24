"""Logistic fits and tests of one column at a time, beside the covariates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.errors import NotConverged
from ecap_dask.model.logistic.laplace import COVARIATE_SPREAD, MOST_SPREAD

_NORMAL = 2.0  # the |z| up to which a score counts as normal
_SMALL, _FIRST_STEP = 0.5, 4.0  # the largest change in a sample's log odds
_MOST_STEPS = 200
_CELLS = 2**16


def _expit(odds: np.ndarray) -> np.ndarray:
    """NumPy's exponential is vectorised, and several times quicker than SciPy's function."""
    return 1 / (1 + np.exp(np.minimum(-odds, 700.0)))


def _softplus(odds: np.ndarray) -> np.ndarray:
    return np.maximum(odds, 0) + np.log(1 + np.exp(-np.abs(odds)))


def _parts(columns: np.ndarray, n: int) -> list[np.ndarray]:
    step = max(_CELLS // n, 32)
    return [columns[start : start + step] for start in range(0, len(columns), step)]


def modes(
    labels: np.ndarray, forced: np.ndarray, columns: np.ndarray, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the coefficients of ``forced`` and then its own; and the variance of its own.

    Rows have unit length. The priors, which only matter under separation, are those of a fit at their widest.
    """
    (q, n), count = forced.shape, len(columns)
    precisions = np.append(np.full(q, COVARIATE_SPREAD**-2.0), MOST_SPREAD**-2.0) / n
    theta = np.zeros((count, q + 1))
    theta[:] = 0.0 if start is None else start
    pairs, signs = (forced[:, None] * forced).reshape(q * q, n).T, 2.0 * labels - 1.0
    found, variances, todo = np.empty_like(theta), np.empty(count), np.arange(count)

    def objective(theta: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds = theta[:, :q] @ forced + theta[:, q:] * columns
        return odds, -_softplus(-signs * odds).sum(axis=1) - 0.5 * theta**2 @ precisions

    odds, value = objective(theta, columns)
    for _ in range(_MOST_STEPS):
        fitted = _expit(odds)
        residuals, weights = labels - fitted, fitted * (1 - fitted)
        gradient = np.column_stack([residuals @ forced.T, np.einsum("ij,ij->i", residuals, columns)])
        gradient -= theta * precisions
        information, weighted = np.empty((len(todo), q + 1, q + 1)), weights * columns
        information[:, :q, :q] = (weights @ pairs).reshape(len(todo), q, q)
        information[:, q, :q] = information[:, :q, q] = weighted @ forced.T
        information[:, q, q] = np.einsum("ij,ij->i", weighted, columns)
        covariance = np.linalg.inv(information + np.diag(precisions))
        step = (covariance @ gradient[:, :, None])[:, :, 0]
        found[todo], variances[todo], gain = theta + step, covariance[:, q, q], (step * gradient).sum(axis=1)
        if not (going := ~(gain < 1e-7)).any():
            return found, variances
        todo, theta, step, gain, value, columns = (
            each[going] for each in (todo, theta, step, gain, value, columns)
        )
        odds, reached = objective(theta + step, columns)
        fraction = np.ones(len(todo))
        for _ in range(40):
            if not (short := reached - value < 0.25 * fraction * gain - 1e-9).any():
                break
            fraction[short] *= 0.5
            odds[short], reached[short] = objective((theta + fraction[:, None] * step)[short], columns[short])
        theta, value = theta + fraction[:, None] * step, reached
    raise NotConverged("A logistic fit of one feature")


class NullFit(NamedTuple):
    """A logistic fit, against which columns are tested."""

    labels: np.ndarray
    design: np.ndarray  # (terms, n), each of unit length
    coef: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, design: np.ndarray) -> NullFit:
        return cls(labels, design, modes(labels, design, np.zeros((1, len(labels))))[0][0, :-1])

    @property
    def log_odds(self) -> np.ndarray:
        return self.coef @ self.design

    def scores(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each column: its score, that score's variance, and a z that also holds for rare ones."""
        fitted = _expit(self.log_odds)
        weights = fitted * (1 - fitted)
        solver = np.linalg.pinv((self.design * weights) @ self.design.T, 1e-12, hermitian=True)
        adjusted = columns - (columns @ (self.design * weights).T) @ solver @ self.design
        scores, variances = adjusted @ (self.labels - fitted), np.maximum(adjusted**2 @ weights, 1e-12)
        z = scores / np.sqrt(variances)
        far = np.flatnonzero(np.abs(z) > _NORMAL)
        for part in _parts(far, len(fitted)):
            z[part] = self._saddlepoint(adjusted[part] * np.sign(z[part, None]), np.abs(scores[part]))
        return scores, variances, np.copysign(z, scores)

    def associations(self, columns: np.ndarray) -> np.ndarray:
        """Coefficients, standard errors and z, shape (3, columns). One Newton step serves the small ones."""
        scores, variances, z = self.scores(columns)
        coef, variances = scores / variances, 1 / variances
        far = np.flatnonzero(np.abs(coef) * np.abs(columns).max(axis=1) > _SMALL)
        for part in _parts(far, columns.shape[1]):
            bound = _FIRST_STEP / np.abs(columns[part]).max(axis=1)
            start = np.column_stack([np.tile(self.coef, (len(part), 1)), coef[part].clip(-bound, bound)])
            theta, variances[part] = modes(self.labels, self.design, columns[part], start)
            coef[part] = theta[:, -1]
        return np.array([coef, np.sqrt(variances), z])

    def _saddlepoint(self, columns: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Barndorff-Nielsen's r* for a positive score, as used for rare variants by Dey et al. (2017)."""
        odds = self.log_odds
        fitted = _expit(odds)
        centre, low, high = columns @ fitted, np.zeros(len(scores)), np.full(len(scores), np.inf)
        t = scores / (columns**2 @ (fitted * (1 - fitted)))
        for _ in range(_MOST_STEPS):
            tilted = _expit(odds + t[:, None] * columns)
            gap = scores + centre - (tilted * columns).sum(axis=1)
            curvature = np.maximum((tilted * (1 - tilted) * columns**2).sum(axis=1), 1e-300)
            # Under separation t has no finite root, but the gap times t, about what r² lacks, vanishes.
            if (settled := np.abs(gap * t) < 1e-4).all():
                break
            low, high = np.where(gap > 0, t, low), np.where(gap > 0, high, t)
            newton = np.minimum(t + gap / curvature, 3 * t)
            t = np.where(settled, t, np.where((low < newton) & (newton < high), newton, 0.5 * (low + high)))
        else:
            raise NotConverged("A saddlepoint approximation")
        cumulant = (_softplus(odds + t[:, None] * columns) - _softplus(odds)).sum(axis=1)
        r = np.sqrt(np.maximum(2 * (t * (scores + centre) - cumulant), 1e-12))
        # Near the largest possible score the correction grows without bound.
        return np.maximum(r + np.clip(np.log(t * np.sqrt(curvature) / r) / r, -0.5, 0.5), 0.0)
