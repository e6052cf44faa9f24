"""A numeric response with normal errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ecap_dask.families.family import Family
from ecap_dask.families.likelihood import Likelihood, Noise
from ecap_dask.families.prose import Prose
from ecap_dask.families.validation import Validation

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.samples.classes import Classes
    from ecap_dask.model.columns import Response
    from ecap_dask.model.contrasts import Contrasts
    from ecap_dask.model.joint import Joint
    from ecap_dask.posterior.averaging import Average, Thinned
    from ecap_dask.settings import Settings

_UNITS = {
    None: "in the units of the data",
    "log": "changes in the natural logarithm of the response",
    "rank": "changes in the normal score of the response's rank",
}


@dataclass(frozen=True)
class GaussianLikelihood(Likelihood):
    has_noise = True

    def response(self, dataset: Dataset) -> Response:
        from ecap_dask.model.columns import project_response

        return project_response(dataset.y, dataset.covariates, dataset.response)

    def for_search(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        from ecap_dask.model.g_prior import prior_on_g
        from ecap_dask.model.gaussian.score import Gaussian
        from ecap_dask.model.prior import ESTIMATE

        assert noise is not None
        return Gaussian(
            phi=noise.phi,
            alpha=settings.alpha,
            g=prior_on_g(settings),
            sigma2=ESTIMATE if noise.sigma2 is None else noise.sigma2,
            dof=float(response.dof),
        )

    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        from ecap_dask.families.gaussian.averaging import average_coefficients

        return average_coefficients(joint, thinned, only)

    def effects(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
        from ecap_dask.families.gaussian.averaging import linear_effects

        return linear_effects(joint, thinned, only)

    def working_responses(
        self, likelihood: Any, contrasts: Contrasts, h: float, y: np.ndarray, leaders: list[np.ndarray]
    ) -> list[np.ndarray]:
        """The residual on the best model points along V⁻¹ times the true one.

        Columns then rank nearly as whitened ones would (as in GRAMMAR: Aulchenko et al. 2007), and a pass
        need not whiten them, which would cost n² each.
        """
        from ecap_dask.inference.rss_gains import with_residual

        if contrasts.is_identity:
            return [y]
        scales = contrasts.variances(h) ** -0.5
        white_y, white = contrasts.of_response(y) * scales, contrasts.apply(leaders[0]) * scales
        coef = np.linalg.lstsq(white.T, white_y)[0]
        return [with_residual(y, coef @ leaders[0], contrasts.transposed((white_y - coef @ white) * scales))]

    def covariates_alone(self, dataset: Dataset) -> np.ndarray:
        from ecap_dask.model.columns import covariate_basis

        basis, means, to_basis = covariate_basis(dataset.covariates)
        root = np.ones(len(dataset.y)) if dataset.weights is None else np.sqrt(dataset.weights)
        coef = np.linalg.lstsq((np.vstack([np.ones(len(root)), basis]) * root).T, dataset.y * root)[0]
        slopes = to_basis @ coef[1:]
        return np.append(coef[0] - means @ slopes, slopes)


class GaussianProse(Prose):
    regression = "linear"
    coefficient = "Coefficient"
    fit_checks: ClassVar = {
        "residuals": "A curve, a funnel or a far outlier casts doubt on a linear model with Gaussian noise."
    }
    cv_checks: ClassVar = {
        "cross_validation": "Each sample is predicted by a model that never saw it, in screening or in "
        "tuning."
    }

    def coefficients_are(self, settings: Settings, classes: Classes | None) -> str:
        return f"Coefficients are {_UNITS[settings.transform]}"

    def warnings(self, dataset: Dataset) -> list[str]:
        if len(np.unique(dataset.y)) != 2:
            return []
        return [
            f"The response {dataset.response!r} has only two values, but the model is linear and Gaussian. "
            "For a logistic one, give --family binary (ECAPClassifier in Python)."
        ]


FAMILY = Family(GaussianLikelihood(), Validation(), GaussianProse())
