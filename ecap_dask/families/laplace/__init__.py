"""All that the likelihoods of model/laplace share. A family supplies ``outcome`` and names its link."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.families.likelihood import Likelihood, Noise
from ecap_dask.posterior.links import LINKS
from ecap_dask.settings import FAMILIES

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.outcome import Outcome
    from ecap_dask.families.gaussian.averaging import Components
    from ecap_dask.model.columns import Response
    from ecap_dask.model.contrasts import Contrasts
    from ecap_dask.model.joint import Joint
    from ecap_dask.model.laplace.workspace import Laplace
    from ecap_dask.model.working_set import WorkingSet
    from ecap_dask.posterior.averaging import Average, Thinned
    from ecap_dask.posterior.signals import Beside
    from ecap_dask.settings import Settings

_EXACT = 48  # features of a signal
# Times the threshold, for a feature to be in the expansion. There its test is Wald's, which would cost a
# doubtful one its place.
_FAR_BEYOND = 4.0


@dataclass(frozen=True)
class LaplaceLikelihood(Likelihood):
    has_noise = False
    link: ClassVar[str]  # a key of ``posterior.links.LINKS``
    latent_variance: ClassVar[
        float
    ]  # of the noise, on the scale of the linear predictor; for an exact search

    @abstractmethod
    def outcome(self, outcome: Outcome, covariates: np.ndarray) -> Any:
        """The named tuple whose derivatives are registered with ``model.laplace.likelihood``."""

    def stand_in(self, y: np.ndarray, null: Laplace) -> np.ndarray:
        """For y, wherever least squares only ranks or screens. These are the covariates' residuals."""
        return (null.residuals * null.stretch)[: len(y)]

    def level(self, outcome: Any, linear: np.ndarray) -> float:
        """The intercept beside this linear predictor. ``outcome`` is the solver's."""
        from ecap_dask.model.laplace.coefficients import best_level

        return best_level(outcome, linear)

    def fitted(self, outcome: Any, linear: np.ndarray) -> np.ndarray:
        return self.inverse_link(linear)

    def expanded(
        self, response: Response, leading: np.ndarray, threshold: float
    ) -> tuple[Laplace, np.ndarray]:
        """The model at which a working response is taken, and those of ``leading`` that it holds."""
        from ecap_dask.model.laplace.null import with_features
        from ecap_dask.model.laplace.single import score_tests

        null, held = response.null_model, list[int]()
        for number, column in enumerate(leading[:, None]):
            if score_tests(null, column).z[0] ** 2 > _FAR_BEYOND * threshold:
                null, held = with_features(null, column), [*held, number]
        return null, leading[held]

    def expected_weights(self, null: Laplace, dataset: Dataset) -> np.ndarray | None:
        """For a working response, up to scale. None if the weights do not depend on the outcome."""
        return None

    def rescaled(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Joint:
        """With the scale of the working response put right for these models."""
        return joint

    def refined(self, joint: Joint, found: Components) -> tuple[np.ndarray, np.ndarray]:
        """The working response's coefficients as they are reported; see ``gaussian.averaging.Refine``."""
        from ecap_dask.families.gaussian.averaging import as_they_are

        return as_they_are(joint, found)

    def null_model(self, outcome: Outcome, covariates: np.ndarray) -> Laplace:
        from ecap_dask.model.laplace.null import null_model

        return null_model(self.outcome(outcome, covariates), covariates)

    def response(self, dataset: Dataset) -> Response:
        from ecap_dask.model.columns import project_response

        null = self.null_model(dataset.outcome, dataset.covariates)
        response = project_response(self.stand_in(dataset.y, null), dataset.covariates, dataset.response)
        return replace(response, values=dataset.y, null_model=null)

    def for_search(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        from ecap_dask.model.g_prior import GPrior, prior_on_g
        from ecap_dask.model.laplace.null import with_prior

        likelihood = with_prior(response.null_model, settings.alpha, prior_on_g(settings))
        if settings.g is None:
            return likelihood
        if settings.g > likelihood.most_t:
            raise EcapError(
                f"g must be at most {likelihood.most_t:g} for {FAMILIES[settings.family].called} in "
                f"{len(response.unit):,} samples; got {settings.g:g}. A wider prior would reward features "
                "that fit perfectly by chance."
            )
        # A given g is a variance of the linear predictor, and the solver takes that of a z-score.
        return likelihood._replace(g=GPrior.fixed(settings.g * likelihood.information))

    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        from ecap_dask.families.laplace.averaging import average_modes

        return average_modes(joint, thinned, only, self.link, self.latent_variance)

    def effects(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
        from ecap_dask.families.laplace.averaging import mode_effects

        return mode_effects(joint, thinned, only)

    def working_responses(
        self, likelihood: Any, contrasts: Contrasts, h: float, y: np.ndarray, leaders: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Each model's residual is its efficient score."""
        from ecap_dask.inference.rss_gains import with_residual
        from ecap_dask.model.columns import pad_rows
        from ecap_dask.model.laplace.ranking import efficient_residuals

        return [
            with_residual(
                y,
                np.linalg.lstsq(leader.T, y)[0] @ leader,
                contrasts.project(efficient_residuals(likelihood, pad_rows(leader))[: len(y)]),
            )
            for leader in leaders
        ]

    def covariates_alone(self, dataset: Dataset) -> np.ndarray:
        """As a whole fit does it, or the features would get the credit for a better fit of the covariates."""
        from ecap_dask.model.columns import covariate_basis
        from ecap_dask.model.laplace.coefficients import covariate_fit

        n, (basis, means, to_basis) = len(dataset.y), covariate_basis(dataset.covariates)
        null = self.null_model(dataset.outcome, dataset.covariates)
        coef = covariate_fit(null, np.vstack([np.full(n, n**-0.5), basis]), np.zeros(n))[0][1:]
        slopes = to_basis @ coef
        return np.append(self.level(null.outcome, coef @ basis) - means @ slopes, slopes)

    def inverse_link(self, linear: np.ndarray) -> np.ndarray:
        return LINKS[self.link].inverse(linear)

    def signal_factors(
        self, joint: Joint, space: WorkingSet, beside: Beside
    ) -> tuple[np.ndarray, np.ndarray]:
        """Least squares ranks the features. The best are scored exactly, and the rest stay below them."""
        logs, z = super().signal_factors(joint, space, beside)
        best = np.setdiff1d(np.union1d(beside.members, np.argsort(-logs)[:_EXACT]), beside.context)
        models = np.column_stack([np.tile(beside.context, (len(best) + 1, 1)), np.append(best, -1)])
        exact = np.logaddexp.reduce(joint.terms(models).log_joint[:, 0], axis=1)
        exact = np.maximum(exact[:-1] - exact[-1], logs.min())
        logs = np.minimum(logs, np.median(exact))
        logs[best] = exact
        return logs, z

    def single_features(self, response: Response, is_mixed: bool) -> Any:
        from ecap_dask.model.laplace.single import associations

        return partial(associations, response.null_model)

    def linearised(self, statistics: Any, leading: np.ndarray, threshold: float) -> Any:
        from ecap_dask.families.laplace.working import linearise

        return linearise(self, statistics, leading, threshold)
