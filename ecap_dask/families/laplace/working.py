"""Under a background, a likelihood's working response goes through the Gaussian fit (quasi-likelihood)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from ecap_dask.families.gaussian import GaussianLikelihood
from ecap_dask.families.likelihood import Noise
from ecap_dask.model.columns import Response, project_response
from ecap_dask.model.joint import Joint
from ecap_dask.model.laplace.coefficients import best_level
from ecap_dask.model.laplace.working import working_response
from ecap_dask.posterior.averaging import Average, Thinned
from ecap_dask.posterior.links import LINKS, WhichLink
from ecap_dask.posterior.predictor import LinearisedPredictor, Link, Predictor
from ecap_dask.settings import Settings

# Times the threshold, for a feature to be in the expansion. There its test is Wald's, which would cost a
# doubtful one its place.
_FAR_BEYOND = 4.0


class Linearisable(Protocol):
    link: ClassVar[str]

    def rescaled(self, joint: Joint, effects: np.ndarray) -> Joint: ...


@dataclass(frozen=True)
class WorkingLikelihood(GaussianLikelihood):
    exact: Linearisable
    has_noise = False

    def for_search(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        return super().for_search(settings, response, Noise(0.0, None))

    def effects(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
        return super().effects(
            self.exact.rescaled(joint, super().effects(joint, thinned, only)), thinned, only
        )

    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        joint = self.exact.rescaled(joint, super().effects(joint, thinned, only))
        average = super().average(joint, thinned, only)
        predictor, residuals = self.linked(average.predictor, joint.space.response, average.residuals)
        return average._replace(predictor=predictor, residuals=residuals)

    def linked(
        self, predictor: Predictor, response: Response, residuals: np.ndarray
    ) -> tuple[Predictor, np.ndarray]:
        """The intercept is fitted again by the exact likelihood, since the link is not straight."""
        linear, link = response.values - residuals, self.exact.link
        shift = best_level(response.null_model.outcome, linear)
        own = replace(
            predictor,
            link=Link(np.array(True)),
            which_link=WhichLink.named(link),
            response_mean=predictor.response_mean + shift,
        )
        return LinearisedPredictor(**vars(own)), response.observed - LINKS[link].inverse(linear + shift)


def linearise(statistics: Any, leading: np.ndarray, threshold: float) -> Any:
    dataset, exact, family = statistics.dataset, statistics.response, statistics.family
    working = working_response(exact.null_model, exact.full_basis, leading, _FAR_BEYOND * threshold)
    response = project_response(working.values, dataset.covariates)
    return replace(
        statistics,
        dataset=replace(dataset, weights=working.weights),
        family=replace(family, likelihood=WorkingLikelihood(family.likelihood)),
        response=replace(response, null_model=working.null, observed=dataset.y),
    )
