"""The negative binomial likelihood, with its dispersion estimated beside whatever the model holds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.families.count.predictions import offsets_of
from ecap_dask.families.laplace.quadratic import QuadraticLikelihood

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.outcome import Outcome
    from ecap_dask.model.columns import Response
    from ecap_dask.model.laplace.workspace import Laplace

_ROUNDS = 3  # of the dispersion and the coefficients in turn. They are nearly independent, so few suffice.


class CountLikelihood(QuadraticLikelihood):
    link = "log"

    def outcome(self, outcome: Outcome, covariates: np.ndarray) -> Any:
        from ecap_dask.model.negative_binomial import NegativeBinomial

        return NegativeBinomial.of(outcome.y, offsets_of(outcome.columns, len(outcome.y)))

    def n_informative(self, outcome: Outcome) -> int:
        return int(np.count_nonzero(outcome.y))

    def null_model(self, outcome: Outcome, covariates: np.ndarray) -> Laplace:
        null, (n, count) = super().null_model(outcome, covariates), covariates.shape
        for _ in range(_ROUNDS):
            null = self.beside_covariates(
                null.outcome.resized(null.linear[:n], 1 + count), outcome, covariates
            )
        return null

    def beside(self, response: Response, features: np.ndarray) -> Laplace:
        from ecap_dask.model.laplace.null import with_outcome

        null, n = super().beside(response, features), len(response.unit)
        for _ in range(_ROUNDS):
            null = with_outcome(null, null.outcome.resized(null.linear[:n], n - response.dof + len(features)))
        return null

    def expected_weights(self, null: Laplace, dataset: Dataset) -> np.ndarray:
        n = len(dataset.y)
        return null.outcome.weights(null.linear[:n]) * null.stretch[:n]

    def level(self, outcome: Any, linear: np.ndarray) -> float:
        return super().level(outcome, linear) + outcome.level

    def fitted(self, outcome: Any, linear: np.ndarray) -> np.ndarray:
        return outcome.means(linear - outcome.level)

    def findings(
        self, dataset: Dataset, response: Response, features: np.ndarray, names: Any
    ) -> dict[str, Any]:
        """In blocks, the expansion has the sum of more signals than these."""
        return {
            "dispersion": 1
            / max(self.beside(response, features).outcome.size, response.working.null.outcome.size)
        }
