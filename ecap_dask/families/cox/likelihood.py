"""Cox's partial likelihood. Its first derivatives are the martingale residuals."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.families.cox.times import risk_sets, strata_of
from ecap_dask.families.laplace.quadratic import QuadraticLikelihood

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.outcome import Outcome
    from ecap_dask.model.columns import Response
    from ecap_dask.model.laplace.workspace import Laplace

_EVEN = 0.1  # the coefficient of variation under which the weights are taken as equal


class CoxLikelihood(QuadraticLikelihood):
    link = "identity"
    latent_variance = np.pi**2 / 6

    def outcome(self, outcome: Outcome, covariates: np.ndarray) -> Any:
        from ecap_dask.model.cox import Cox

        return Cox(*risk_sets(outcome))

    def n_informative(self, outcome: Outcome) -> int:
        return int(outcome.columns["event"].sum())

    def response(self, dataset: Dataset) -> Response:
        """Strata are projected off the features as covariates are, but have no coefficients."""
        from ecap_dask.model.columns import project_response

        null = self.null_model(dataset.outcome, dataset.covariates)
        residuals, strata = self.stand_in(dataset.y, null), _indicators(dataset.outcome)
        response = project_response(residuals, dataset.covariates, dataset.response, strata)
        return replace(response, values=dataset.y, null_model=null)

    def expected_weights(self, null: Laplace, dataset: Dataset) -> np.ndarray:
        """Each sample's chance of an event, which is the variance of its martingale residual.

        Its cumulative hazard, the observed weight, would make a far outlier of every early event.
        """
        from ecap_dask.model.laplace.null import null_model
        from ecap_dask.model.logistic import Logistic

        event, entry = (dataset.outcome_columns.get(role) for role in ("event", "entry"))
        assert event is not None
        known = [null.linear[: len(event)].round(6), *([] if entry is None else [entry])]
        if event.all():
            return np.ones(len(event))
        design = np.column_stack([_indicators(dataset.outcome), *known, dataset.covariates])
        chances = np.exp(-np.logaddexp(0, -null_model(Logistic.of(event), design).linear[: len(event)]))
        return chances if chances.std() > _EVEN * chances.mean() else np.ones(len(event))

    def level(self, outcome: Any, linear: np.ndarray) -> float:
        """Hazard ratios are against the average training sample."""
        return -float(linear.mean())

    def findings(
        self, dataset: Dataset, response: Response, features: np.ndarray, names: Any
    ) -> dict[str, Any]:
        from ecap_dask.families.cox.proportionality import trend_tests

        tests = trend_tests(self.beside(response, features), len(features), risk_sets(dataset.outcome, False))
        return {
            "proportional_hazards": [
                {"feature": str(name), **test} for name, test in zip(names, tests, strict=True)
            ]
        }


def _indicators(outcome: Outcome) -> np.ndarray:
    strata = strata_of(outcome)
    return (strata[:, None] == np.arange(1, strata.max() + 1)).astype(float)
