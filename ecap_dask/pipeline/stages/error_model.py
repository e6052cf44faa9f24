"""The errors of a fit: learning them, and the working response and weights that the search then takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.model.error_model.covariance import Covariance
from ecap_dask.model.error_model.learning import LearntErrors, learn_errors, looks_plain
from ecap_dask.model.error_model.outliers import Kin
from ecap_dask.pipeline.background.choice import expanded, refitted
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.stages.leading import (
    entry_threshold,
    leading_columns,
    read_standardised,
)
from ecap_dask.pipeline.stages.size_predictors import SizePredictors
from ecap_dask.pipeline.stages.statistics import Statistics, with_response
from ecap_dask.posterior.new_errors import NewErrors
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.settings import Settings

_SEEN_ALONE = 1 / 8  # a feature with this share of the variance must stand out with no search
_BETTER = 0.85  # of the residual sum of squares, under which a model's errors are learnt afresh
TELLING = 200  # degrees of freedom, under which errors that pass for normal may well have heavy tails


@dataclass(frozen=True)
class ErrorModel:
    """The response as it was observed, and as it is searched. With normal errors the two are one."""

    observed: Statistics
    observed_background: Background
    statistics: Statistics
    background: Background
    estimating: Background
    """Under which y gives the coefficients. Sizes that were learnt from its ranks do not hold for y."""
    learnt: LearntErrors | None = None
    beside: np.ndarray | None = None
    """The standardised columns beside which the errors were tested, if they were."""

    @classmethod
    def before_search(
        cls, statistics: Statistics, background: Background, settings: Settings, runner: Runner
    ) -> ErrorModel:
        """Among few samples only a search finds the features, and until then y says little of its errors."""
        wanted = is_wanted(statistics, settings)
        if (wanted or statistics.response.working) and statistics.response.effective_dof < TELLING:
            statistics = _wary(statistics, background)
        plain = cls(statistics, background, statistics, background, background)
        if not wanted:
            return plain
        if statistics.response.dof * _SEEN_ALONE < entry_threshold(statistics):
            return plain
        nothing, response = np.zeros((0, len(statistics.dataset.rows))), statistics.response
        if looks_plain(response.values, plain._covariance(nothing), SizePredictors(statistics, background)):
            return replace(plain, beside=nothing)
        return plain._learn(leading_columns(statistics), np.zeros(0, np.int64), settings, runner)

    def after_search(self, models: np.ndarray, settings: Settings, runner: Runner) -> ErrorModel:
        """``models`` has the best first. The search must be repeated if ``statistics`` is another object."""
        if self.statistics.family.likelihood.is_quadratic:
            best = read_standardised(self.statistics, np.sort(models[0][models[0] >= 0]))
            statistics, background = expanded(self.statistics, self.background, best, runner)
            return ErrorModel(statistics, background, statistics, background, background)
        if not is_wanted(self.observed, settings) or not (models[0, 0] >= 0 or self.beside is None):
            return self
        best = read_standardised(self.observed, np.sort(models[0][models[0] >= 0]))
        if self.beside is not None and self._misfit(best) >= _BETTER * self._misfit(self.beside):
            return self
        return self._learn(best, np.unique(models[models >= 0]), settings, runner)

    def _misfit(self, features: np.ndarray) -> float:
        y = self.statistics.response.unit
        return float(np.square(y - np.linalg.lstsq(features.T, y)[0] @ features).sum()) + 1e-12

    def _covariance(self, features: np.ndarray) -> Covariance:
        response, background = self.observed.response, self.observed_background
        return Covariance(
            background.contrasts,
            background.likeliest_share(response, features),
            response.full_basis,
            background.has_kinship and self.observed.has_relatives,
            background.groups.labels if background.groups else None,
        )

    def _learn(
        self, features: np.ndarray, found: np.ndarray, settings: Settings, runner: Runner
    ) -> ErrorModel:
        observed, background = self.observed, self.observed_background
        known = SizePredictors(self.statistics, background, found)
        learnt = learn_errors(observed.response.values, features, self._covariance(features), known)
        if learnt is None:
            return ErrorModel(observed, background, observed, background, background, None, features)
        statistics, noise = replace(observed), background.contrasts.noise
        if learnt.working is not None:
            statistics = with_response(observed, learnt.working, settings, runner)
        statistics = _wary(statistics, background)
        if learnt.sizes:
            noise = noise.scaled(np.exp(learnt.sizes.log_variances / 2))
        working = refitted(background, statistics, noise, learnt.features, runner)
        estimating = working if learnt.working is None else background
        if learnt.sizes and learnt.is_reshaped and not learnt.is_ranked:
            estimating = working.refitted(observed, working.contrasts.noise, runner)
        return ErrorModel(observed, background, statistics, working, estimating, learnt, learnt.features)

    @property
    def look_normal(self) -> bool:
        """Whether the errors were tested, and found normal and equal."""
        return self.learnt is None and self.beside is not None

    @property
    def described(self) -> dict[str, Any] | None:
        """As in ``Result.errors``."""
        if self.learnt is None:
            return None
        sizes = self.learnt.sizes
        return {
            "response_ranked": bool(self.learnt.is_ranked),
            "residuals_ranked": self.learnt.is_reshaped,
            "variance_by": list(sizes.kinds) if sizes else [],
            "spread_ratio": float(np.exp(np.ptp(sizes.log_variances) / 2)) if sizes else 1.0,
        }

    def for_new_samples(self, predictor: Predictor, residuals: np.ndarray) -> Predictor:
        """With intervals that follow the shape and sizes of these residuals of y."""
        if self.learnt is None:
            return predictor
        dataset = self.observed.dataset
        errors = NewErrors.of(residuals, dataset.y - residuals, dataset.covariates, dataset.weights)
        return replace(predictor, new_errors=errors)


def _wary(statistics: Statistics, background: Background) -> Statistics:
    """With the evidence of variants in few families discounted, if there are any families."""
    if not (statistics.has_genotypes and (background.has_kinship or background.groups)):
        return statistics
    kin = Kin(background.contrasts.noise.groups, background.has_kinship and statistics.has_relatives)
    if kin.groups is None and not kin.by_kinship:
        return statistics
    return replace(statistics, response=replace(statistics.response, kin=kin))


def is_wanted(statistics: Statistics, settings: Settings) -> bool:
    if not statistics.family.has_noise or resolve(settings).errors == "normal":
        return False
    y = statistics.response.values
    return bool(((y != y.min()) & (y != y.max())).any())  # two values have no shape to mend
