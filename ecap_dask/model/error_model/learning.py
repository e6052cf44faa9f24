"""From a response to a working response and weights under which the errors are normal and equal.

Each step is behind a test, so errors that are normal and equal already are left as they are:

1. the strong features are put in the mean (mean.py);
2. each sample's variance is predicted (sizes.py);
3. if the errors are still not normal, the response goes by its ranks, if its effects add up better so;
4. what is left of their shape is removed by normal scores of the residuals (shape.py).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ecap_dask.model.error_model import shape
from ecap_dask.model.error_model.covariance import Covariance
from ecap_dask.model.error_model.mean import Regression, completed, pruned
from ecap_dask.model.error_model.sizes import Sizes, dependence, find_sizes

_FEWEST = 12  # degrees of freedom, under which no test could tell
_FEW_SAMPLES = 0.1  # a standardised column's sum of fourth powers, which is 1 over its number of carriers
_EXACT = 1e-12  # of the sum of squares, under which a fit leaves only rounding
_PREFERENCE = 3.0  # in χ²: for the ranks of a skewed response, and against those of any other


class Setting(Protocol):
    """What is known beside the response. Reading X is costly, so it is left until it is needed."""

    @property
    def threshold(self) -> float:
        """The χ² that a feature needs."""

    @property
    def candidates(self) -> np.ndarray:
        """Standardised columns that may be strong."""

    def predictors(self, errors: np.ndarray, thorough: bool) -> dict[str, np.ndarray]:
        """Of the sizes of these errors, by kind."""


class LearntErrors(NamedTuple):
    working: np.ndarray | None  # None: y itself
    is_ranked: bool
    is_reshaped: bool
    sizes: Sizes | None
    features: np.ndarray  # those in the mean


@dataclass(frozen=True)
class _Fit:
    y: np.ndarray
    features: np.ndarray
    regression: Regression
    sizes: Sizes | None = None
    is_robust: bool = False

    @cached_property
    def residuals(self) -> np.ndarray:
        """Each over its standard deviation."""
        regression = self.regression
        return (regression.robust if self.is_robust else regression.residuals)(self.y, self.features)

    @property
    def mean(self) -> np.ndarray:
        mean = self.y - self.residuals * self.regression.spreads
        # The rounding errors of a constant go with the size of y.
        return mean if np.ptp(mean) > 1e-9 * np.ptp(self.y) else np.full(len(mean), mean[0])

    @cached_property
    def errors(self) -> np.ndarray:
        """The residuals, made independent."""
        covariance, residuals = self.regression.covariance, self.residuals
        if not covariance.is_diagonal:
            residuals = covariance.independent(residuals * covariance.spreads)
        return self.regression.studentised(residuals)

    @property
    def robust(self) -> _Fit:
        """Not for tests of shape: Huber's residuals have heavy tails even where the errors have none."""
        return replace(self, is_robust=True)

    def has_normal_errors(self) -> bool:
        """Related samples can be outliers together, or one can stand out from its relatives."""
        covariance = self.regression.covariance
        return shape.looks_normal(self.errors, covariance.dof) and (
            covariance.is_diagonal or shape.looks_normal(self.residuals, covariance.effective_count)
        )

    def found_sizes(self, setting: Setting, thorough: bool) -> Sizes | None:
        errors = self.errors
        predictors = {"mean": self.mean[None]} | setting.predictors(errors, thorough)
        return find_sizes(errors, predictors, self.regression.covariance.dof)

    def is_exact(self) -> bool:
        return bool(np.square(self.residuals).sum() < _EXACT * np.square(self.regression.left(self.y)).sum())


def looks_plain(y: np.ndarray, covariance: Covariance, setting: Setting) -> bool:
    """Whether y is normal and of equal variance beside its covariates alone."""
    fit = _Fit(y - y.mean(), np.zeros((0, len(y))), Regression(covariance))
    return fit.has_normal_errors() and not fit.found_sizes(setting, thorough=False)


def learn_errors(
    y: np.ndarray, features: np.ndarray, covariance: Covariance, setting: Setting
) -> LearntErrors | None:
    """None for errors that look normal and equal. ``features`` are standardised columns that fit y well."""
    fit = _Fit(y - y.mean(), features, Regression(covariance))
    if covariance.dof - len(features) < _FEWEST or fit.is_exact():
        return None
    # A feature that fits an outlier hides it.
    if len(features) and (
        np.square(features * features).sum(axis=1).max() > _FEW_SAMPLES
        or not replace(fit, features=features[:0]).has_normal_errors()
    ):
        fit = replace(fit, features=pruned(fit.regression, fit.y, features, setting.threshold))
    if fit.has_normal_errors() and not fit.found_sizes(setting, thorough=False):
        return None
    fit = _completed(fit, setting)
    sized = _sized(fit, setting)
    if fit.is_exact() or sized.has_normal_errors():
        return LearntErrors(None, False, False, sized.sizes, fit.features) if sized.sizes else None
    ranked, is_tied = _ranked(fit, setting), shape.has_many_ties(y)
    misfits = [dependence(each.errors, each.mean, covariance.dof) for each in (fit.robust, ranked.robust)]
    is_skewed = shape.has_skewed_bulk(fit.robust.residuals)
    is_ranked = is_tied or misfits[1] < misfits[0] + (_PREFERENCE if is_skewed else -_PREFERENCE)
    fit = _sized(ranked, setting) if is_ranked else sized
    # Normal scores of the residuals would tear tied values apart.
    if is_tied or fit.has_normal_errors():
        return LearntErrors(fit.y, is_ranked, False, fit.sizes, fit.features)
    return LearntErrors(_reshaped(fit), is_ranked, True, fit.sizes, fit.features)


def _completed(fit: _Fit, setting: Setting) -> _Fit:
    return replace(
        fit, features=completed(fit.regression, fit.y, fit.features, setting.candidates, setting.threshold)
    )


def _sized(fit: _Fit, setting: Setting) -> _Fit:
    if (sizes := fit.robust.found_sizes(setting, thorough=True)) is None:
        return fit
    regression = Regression(fit.regression.covariance, np.exp(sizes.log_variances / 2))
    return _Fit(fit.y, fit.features, regression, sizes)


def _ranked(fit: _Fit, setting: Setting) -> _Fit:
    """On the scale where the errors are normal around the mean. With no mean, that is the normal scores."""
    ranked = _completed(_Fit(shape.normal_scores(fit.y), fit.features[:0], fit.regression), setting)
    for _ in range(4):
        mean = ranked.mean
        spread = max(float(np.std(ranked.y - mean)), 0.02 * mean.std())
        ranked = replace(ranked, y=shape.by_rank(fit.y, shape.quantiles_around(mean, spread)))
    return ranked


def _reshaped(fit: _Fit) -> np.ndarray:
    regression, covariance = fit.regression, fit.regression.covariance
    residuals, working = regression.robust(fit.y, fit.features), fit.y
    if covariance.is_diagonal or not shape.looks_normal(fit.residuals, covariance.effective_count):
        for _ in range(3):  # each time around a better mean
            working = fit.y + regression.spreads * (shape.made_normal(residuals) - residuals)
            residuals = (fit.y - replace(fit, y=working).mean) / regression.spreads
    if covariance.is_diagonal or shape.looks_normal(errors := replace(fit, y=working).errors, covariance.dof):
        return working
    change = covariance.correlated(shape.made_normal(errors) - errors)
    return working + change * regression.spreads / covariance.spreads
