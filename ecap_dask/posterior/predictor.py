"""Predictions for new samples, in the user's units. Needs no compiled code, so it loads quickly."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.posterior.mixtures import central_intervals

_CELLS = 2**20  # of samples by model terms, handled at a time


@dataclass(frozen=True)
class Predictor:
    """A linear mean, and a mixture over models of t distributions around it.

    Models are made of *terms*: standardised features, each the average of its identical columns.
    """

    columns: np.ndarray  # indices in X
    column_means: np.ndarray
    coef: np.ndarray
    covariate_means: np.ndarray
    covariate_coef: np.ndarray
    response_mean: np.ndarray
    n_samples: np.ndarray
    to_basis: np.ndarray  # from centred covariates to their orthonormal basis
    response_loadings: np.ndarray  # on that basis
    term: np.ndarray  # of each column
    term_weight: np.ndarray  # of each column
    term_loadings: np.ndarray  # (terms, basis)
    models: np.ndarray  # terms, padded with −1
    weights: np.ndarray
    means: np.ndarray  # (models, width)
    factors: np.ndarray  # (models, width, width)
    sigma2: np.ndarray
    dof: np.ndarray

    @property
    def intercept(self) -> float:
        return float(
            self.response_mean - self.column_means @ self.coef - self.covariate_means @ self.covariate_coef
        )

    def predict(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """``values`` holds ``columns`` of the new samples; NaN takes the training mean."""
        from_covariates = (covariates - self.covariate_means) @ self.covariate_coef
        return self.response_mean + self._centred(values) @ self.coef + from_covariates

    def interval(self, values: np.ndarray, covariates: np.ndarray, level: float = 0.95) -> np.ndarray:
        """Equal-tailed predictive intervals, shape (samples, 2)."""
        if not 0 < level < 1:
            raise EcapError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        out, step = np.empty((len(values), 2)), max(_CELLS // self.models.size, 1)
        for start in range(0, len(values), step):
            part = slice(start, start + step)
            out[part] = self._interval(values[part], covariates[part], level)
        return self.response_mean + out

    def _interval(self, values: np.ndarray, covariates: np.ndarray, level: float) -> np.ndarray:
        basis = (covariates - self.covariate_means) @ self.to_basis
        terms = np.zeros((len(self.term_loadings) + 1, len(values)))  # the last row is for padding
        np.add.at(terms, self.term, (self._centred(values) * self.term_weight).T)
        terms[:-1] -= self.term_loadings @ basis.T
        inputs = terms[self.models]
        centres = np.einsum("mwn,mw->nm", inputs, self.means) + (basis @ self.response_loadings)[:, None]
        leverage = 1 + 1 / self.n_samples + (basis**2).sum(axis=1)
        variances = (
            np.outer(leverage, self.sigma2) + ((self.factors.swapaxes(1, 2) @ inputs) ** 2).sum(axis=1).T
        )
        owner, weights = (
            np.repeat(np.arange(len(values)), len(self.weights)),
            np.tile(self.weights, len(values)),
        )
        return central_intervals(
            owner, weights, centres.ravel(), np.sqrt(variances).ravel(), float(self.dof), level
        )

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), 0.0, values - self.column_means)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Predictor:
        return cls(**{field.name: np.asarray(arrays[field.name]) for field in fields(cls)})
