"""The negative binomial likelihood with a log link. A count of mean μ has the variance μ + μ² / size.

For a given size it is the logistic likelihood of y successes in y + size trials, at the odds μ / size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, exp, fabs, larger, load, smaller, splat, store, total, where
from ecap_dask.model.columns import pad_rows
from ecap_dask.model.laplace.likelihood import LINEAR, RESIDUALS, SKEWS, WEIGHTS, register
from ecap_dask.model.logistic import log_and_inverse

_SIZES = 1e-3, 1e5  # the largest stands for Poisson counts


class NegativeBinomial(NamedTuple):
    """Vectors are padded."""

    counts: np.ndarray
    offsets: np.ndarray  # with ``level`` added, so that the intercept is near its prior's centre
    saturated: np.ndarray  # each sample's greatest log likelihood
    level: float  # the logarithm of the overall rate
    size: float

    @classmethod
    def of(cls, counts: np.ndarray, offsets: np.ndarray, size: float = 1.0) -> NegativeBinomial:
        level = float(np.log(counts.sum()) - np.logaddexp.reduce(offsets))
        counts, offsets = pad_rows(np.array([counts, offsets + level]))
        return cls(counts, offsets, counts, level, size).with_size(size)

    def with_size(self, size: float) -> NegativeBinomial:
        y = self.counts
        saturated = -y * np.log1p(size / np.maximum(y, 1e-9)) - size * np.log1p(y / size)
        return self._replace(saturated=saturated, size=size)

    def means(self, linear: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(linear + self.offsets[: len(linear)], 200.0))

    def weights(self, linear: np.ndarray) -> np.ndarray:
        """Each sample's expected information."""
        return 1 / (1 / np.maximum(self.means(linear), 1e-200) + 1 / self.size)

    def resized(self, linear: np.ndarray, fitted_terms: int) -> NegativeBinomial:
        """With the size that suits this fit, by Cox and Reid's (1987) adjustment for the terms that it has.

        Where the counts vary clearly more than that size allows, their variance sets it.
        """
        from scipy.optimize import brentq, minimize_scalar
        from scipy.special import betaln

        y, means = self.counts[: len(linear)], np.maximum(self.means(linear), 1e-12)
        positive, bounds, dof = y[y > 0], np.log(_SIZES), max(len(y) - fitted_terms, 1)

        def loss(log_size: float) -> float:
            size = np.exp(log_size)
            misfit = (
                y @ np.log1p(size / means)
                + (size - 0.5 * fitted_terms / len(y)) * np.log1p(means / size).sum()
            )
            return misfit + betaln(positive, size).sum()

        def excess(log_size: float) -> float:
            return np.sum((y - means) ** 2 / (means + means**2 / np.exp(log_size))) - dof

        best = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4}).x
        spread = np.sum(2 + 6 / np.exp(best) + 1 / (means + means**2 / np.exp(best)).clip(0.1)) ** 0.5
        # That is the error at a known size. At the fitted one Pearson's statistic varies far less.
        if excess(best) > spread and excess(bounds[0]) < 0:
            best = brentq(excess, bounds[0], best, xtol=1e-4)
        return self.with_size(float(np.exp(best)))


@kernel
def _derivatives(outcome: NegativeBinomial, powers: np.ndarray, samples: np.ndarray) -> float:
    misfit, length, size = splat(0.0), len(powers), outcome.size
    log_size = np.log(size)
    for at in range(0, length, WIDTH):
        y, power = load(outcome.counts, at), load(powers, at)
        odds = load(samples, LINEAR * length + at) + load(outcome.offsets, at) - log_size
        tail = exp(0.0 - smaller(fabs(odds), 200.0))
        softened, likelier = log_and_inverse(tail)
        straight = size * larger(odds, 0.0) + y * larger(0.0 - odds, 0.0)
        misfit += power * ((y + size) * softened + straight + load(outcome.saturated, at))
        success = where(odds > 0.0, likelier, tail * likelier)
        failure = where(odds > 0.0, tail * likelier, likelier)
        weight = power * (y + size) * success * failure
        store(samples, RESIDUALS * length + at, power * (y * failure - size * success))
        store(samples, WEIGHTS * length + at, weight)
        store(samples, SKEWS * length + at, weight * (failure - success))
    return -total(misfit)


register(NegativeBinomial, _derivatives)
