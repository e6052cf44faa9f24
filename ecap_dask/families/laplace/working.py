"""A likelihood's working response goes through the Gaussian fit, which can give it a background."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.families.gaussian import GaussianLikelihood
from ecap_dask.families.gaussian.averaging import average_coefficients, linear_effects
from ecap_dask.families.likelihood import Noise
from ecap_dask.model.columns import Response
from ecap_dask.model.joint import Joint
from ecap_dask.model.laplace.working import working_response
from ecap_dask.posterior.averaging import Average, Thinned
from ecap_dask.posterior.links import WhichLink
from ecap_dask.posterior.predictor import LinearisedPredictor, Link, Predictor, ScaleError
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset


@dataclass(frozen=True)
class WorkingLikelihood(GaussianLikelihood):
    exact: Any  # a LaplaceLikelihood, whose module imports this one
    has_noise = False

    @property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        return self.exact.is_quadratic

    def for_search(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        return super().for_search(settings, response, Noise(0.0, None))

    def effects(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
        return linear_effects(self.exact.rescaled(joint, thinned, only), thinned, only, self.exact.refined)

    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        joint = self.exact.rescaled(joint, thinned, only)
        average = average_coefficients(joint, thinned, only, self.exact.refined)
        predictor, residuals = self.linked(average.predictor, joint.space.response, average.residuals)
        return average._replace(predictor=predictor, residuals=residuals)

    def linked(
        self, predictor: Predictor, response: Response, residuals: np.ndarray
    ) -> tuple[Predictor, np.ndarray]:
        """The intercept is fitted again by the exact likelihood, since the link is not straight."""
        linear, outcome = response.values - residuals, response.working.null.outcome
        shift, error = self.exact.level(outcome, linear), response.working.scale_error
        own = replace(
            predictor,
            link=Link(np.array(True)),
            which_link=WhichLink.named(self.exact.link),
            response_mean=predictor.response_mean + shift,
            scale_error=ScaleError(np.array(error)) if error else None,
        )
        return LinearisedPredictor(**vars(own)), response.observed - self.exact.fitted(
            outcome, linear + shift
        )

    def single_features(self, response: Response, is_mixed: bool) -> Any:
        return None if is_mixed else self.exact.single_features(response, is_mixed)

    def covariates_alone(self, dataset: Dataset) -> np.ndarray:
        return self.exact.covariates_alone(dataset)

    def findings(
        self, dataset: Dataset, response: Response, features: np.ndarray, names: Any
    ) -> dict[str, Any]:
        return self.exact.findings(dataset, response, features, names)

    def linearised(self, statistics: Any, leading: np.ndarray, threshold: float) -> Any:
        """The same statistics, unless these columns fit clearly better than those of the expansion."""
        working = statistics.response.working

        def gain(features: np.ndarray) -> float:
            roots, basis = np.sqrt(working.weights), statistics.response.full_basis
            design, y = (np.vstack([basis, features]) * roots).T, working.values * roots
            misfit = np.square(y - design @ np.linalg.lstsq(design, y)[0]).sum()
            return -statistics.response.dof * float(np.log(misfit + 1e-300))

        if gain(leading) < gain(working.features) + threshold:
            return statistics
        found = linearise(self.exact, statistics, leading, threshold)
        return found if gain(found.response.working.features) > gain(working.features) + 1 else statistics


def linearise(exact: Any, statistics: Any, leading: np.ndarray, threshold: float) -> Any:
    dataset, response = statistics.dataset, statistics.response
    null, features = exact.expanded(response, leading, threshold)
    working = working_response(null, response.full_basis, features, exact.expected_weights(null, dataset))
    return replace(
        statistics,
        dataset=replace(dataset, weights=working.weights if np.ptp(working.weights) else None),
        family=replace(statistics.family, likelihood=WorkingLikelihood(exact)),
        response=replace(response.for_values(working.values), working=working, observed=dataset.y),
    )
