"""Predictions for new samples, in the user's units. Needs no compiled code, so it loads quickly."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.posterior.kriging import GivenKinship, Kriging, MarkerKinship, NewKinship, Relatedness
from ecap_dask.posterior.links import LINKS, LinkFunction, WhichLink
from ecap_dask.posterior.mixtures import central_intervals
from ecap_dask.posterior.new_errors import NewErrors

_READ_CELLS = 2**25  # of new samples by columns, held at a time
_CELLS = 2**20  # of samples by model terms, handled at a time


class Link(NamedTuple):
    """Marks a predictor whose mean is on the scale of a link, such as log odds."""

    logit: np.ndarray


class SharedError(NamedTuple):
    """The doubt about the covariates' coefficients that is the same in every model."""

    factor: np.ndarray  # F, of the covariance F F' on the basis of the intercept and covariates


class ScaleError(NamedTuple):
    """Doubt about the scale of the whole linear predictor, which a working response does not show."""

    relative: np.ndarray


_PARTS: dict[str, Any] = {
    "scale_error": ScaleError,
    "shared": SharedError,
    "link": Link,
    "which_link": WhichLink,
    "kriging": Kriging,
    "marker_kinship": MarkerKinship,
    "given_kinship": GivenKinship,
    "new_errors": NewErrors,
}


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
    term: np.ndarray  # of each column; −1 for one that is only in the background
    term_weight: np.ndarray  # of each column
    term_loadings: np.ndarray  # (terms, basis)
    models: np.ndarray  # terms, padded with −1
    weights: np.ndarray
    means: np.ndarray  # (models, width)
    factors: np.ndarray  # (models, width, width)
    sigma2: np.ndarray
    dof: np.ndarray
    kriging: Kriging | None = None  # for weights or a background
    marker_kinship: MarkerKinship | None = None
    given_kinship: GivenKinship | None = None
    link: Link | None = None
    new_errors: NewErrors | None = None  # where they are not normal, or not equal
    shared: SharedError | None = None
    which_link: WhichLink | None = None  # None in older results, where any link is the logit
    scale_error: ScaleError | None = None

    @property
    def takes_kinship(self) -> bool:
        return self.given_kinship is not None

    @property
    def intercept(self) -> float:
        return float(
            self.response_mean - self.column_means @ self.coef - self.covariate_means @ self.covariate_coef
        )

    def predict(
        self, values: np.ndarray, covariates: np.ndarray, kinship: NewKinship | None = None
    ) -> np.ndarray:
        """``values`` holds ``columns`` of the new samples; NaN takes the training mean."""
        from_covariates = (covariates - self.covariate_means) @ self.covariate_coef
        mean = self.response_mean + self._centred(values) @ self.coef + from_covariates
        return mean + kinship[0] @ self.given_kinship.coef if kinship and self.given_kinship else mean

    def interval(
        self,
        values: np.ndarray,
        covariates: np.ndarray,
        level: float = 0.95,
        kinship: NewKinship | None = None,
        weights: np.ndarray | None = None,
    ) -> np.ndarray:
        """Equal-tailed predictive intervals, shape (samples, 2). ``weights`` default to a typical one."""
        if not 0 < level < 1:
            raise EcapError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        out = np.empty((len(values), 2))
        for part in self._parts(len(values)):
            inputs = values[part], covariates[part], kinship and (kinship[0][part], kinship[1][part])
            precisions = None if weights is None else weights[part]
            if self.new_errors:
                out[part] = self._with_new_errors(*inputs, precisions, level) - self.response_mean
                continue
            centres, scales = self._mixture(*inputs, precisions)
            owner, shares = (
                np.repeat(np.arange(len(centres)), len(self.weights)),
                np.tile(self.weights, len(centres)),
            )
            out[part] = central_intervals(
                owner, shares, centres.ravel(), scales.ravel(), float(self.dof), level
            )
        return self.response_mean + out

    def _with_new_errors(
        self,
        values: np.ndarray,
        covariates: np.ndarray,
        kinship: NewKinship | None,
        precisions: np.ndarray | None,
        level: float,
    ) -> np.ndarray:
        """The models' doubt about the mean is taken as normal, and added to errors like the training ones."""
        assert self.new_errors
        centres, scales = self._mixture(values, covariates, kinship, np.full(len(values), np.inf))
        mean = centres @ self.weights
        uncertainty = (scales**2 + (centres - mean[:, None]) ** 2) @ self.weights
        variance = float(self.weights @ (self.sigma2 * (1 - self.kriging.shares if self.kriging else 1)))
        mean = self.response_mean + mean
        return self.new_errors.intervals(mean, uncertainty, variance, covariates, precisions, level)

    def _mixture(
        self,
        values: np.ndarray,
        covariates: np.ndarray,
        kinship: NewKinship | None,
        precisions: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centres, less the mean response, and the scales; each of shape (samples, models)."""
        centred = self._centred(values)
        basis, terms = self._inputs(centred, covariates)
        centres = np.tile((basis[:, 1:] @ self.response_loadings)[:, None], len(self.models))
        own = 1.0 if precisions is None else 1 / precisions
        inputs, variances = terms[self.models], np.outer(own + (basis**2).sum(axis=1), self.sigma2)
        if self.kriging:
            for models, weights, variance in self.kriging.by_h(
                self._relate(centred, basis, kinship), basis, precisions
            ):
                inputs[models] -= np.pad(self.kriging.terms @ weights.T, ((0, 1), (0, 0)))[
                    self.models[models]
                ]
                centres[:, models] += (weights @ self.kriging.response)[:, None]
                variances[:, models] = np.outer(variance, self.sigma2[models])
        centres += np.einsum("mwn,mw->nm", inputs, self.means)
        variances += ((self.factors.swapaxes(1, 2) @ inputs) ** 2).sum(axis=1).T
        if self.kriging:  # it holds only the leading contrasts of a large kinship, and the mean holds all
            centres += (
                Predictor.predict(self, values, covariates, kinship)
                - self.response_mean
                - centres @ self.weights
            )[:, None]
        return centres, np.sqrt(variances)

    def _inputs(self, centred: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basis with the intercept, shape (samples, q), and the terms, with a last row for padding."""
        basis, own = (covariates - self.covariate_means) @ self.to_basis, self.term >= 0
        terms = np.zeros((len(self.term_loadings) + 1, len(centred)))
        np.add.at(terms, self.term[own], (centred[:, own] * self.term_weight[own]).T)
        terms[:-1] -= self.term_loadings @ basis.T
        return np.column_stack([np.full(len(centred), self.n_samples**-0.5), basis]), terms

    def _parts(self, count: int) -> Iterator[slice]:
        step = max(_CELLS // max(self.means.size, len(self.columns)), 1)
        return (slice(start, start + step) for start in range(0, count, step))

    def _relate(self, centred: np.ndarray, basis: np.ndarray, kinship: NewKinship | None) -> Relatedness:
        if self.marker_kinship:
            return self.marker_kinship.relate(centred, basis)
        if self.given_kinship:
            return self.given_kinship.relate(kinship, basis)
        return Relatedness(np.zeros((len(basis), 0)), 1 + (basis**2).sum(axis=1))

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), 0.0, values - self.column_means)

    def is_too_wide(self, count: int) -> bool:
        """For the values of so many samples to be held. A kinship's own columns are needed for intervals."""
        return count * len(self.columns) > _READ_CELLS and not self.marker_kinship

    def condensed(self, read: Callable[[np.ndarray], np.ndarray], count: int) -> tuple[Predictor, np.ndarray]:
        """With one last column, −1, for all that are only in the background; and its values in the samples.

        ``read`` gives those columns, a few at a time.
        """
        rest, total, kept = np.flatnonzero(self.term < 0), np.zeros(count), self.term >= 0
        for part in np.array_split(rest, len(rest) * count // _READ_CELLS + 1) if len(rest) else ():
            values = read(self.columns[part]) - self.column_means[part]
            total += np.nan_to_num(values, copy=False) @ self.coef[part]
        last = {"columns": -1, "column_means": 0.0, "coef": 1.0, "term": -1, "term_weight": 0.0}
        own: dict[str, Any] = {
            name: np.append(getattr(self, name)[kept], value) for name, value in last.items()
        }
        return replace(self, **own), total

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: value for name, value in vars(self).items() if name not in _PARTS}
        for name in _PARTS:
            if part := getattr(self, name):
                arrays |= {f"{name}/{key}": value for key, value in part._asdict().items()}
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Predictor:
        values: dict[str, Any] = {
            field.name: np.asarray(arrays[field.name]) for field in fields(cls) if field.name not in _PARTS
        }
        for name, kind in _PARTS.items():
            if f"{name}/{kind._fields[0]}" in arrays:
                stored = (key for key in kind._fields if f"{name}/{key}" in arrays)
                values[name] = kind(**{key: np.asarray(arrays[f"{name}/{key}"]) for key in stored})
        if "link" in values:
            return LinearisedPredictor(**values)
        return (Predictor if len(values["sigma2"]) else ClassPredictor)(**values)


class ClassPredictor(Predictor):
    """A prediction through a link, such as the probability of a case from its log odds, over all models.

    ``sigma2`` is empty. Each model's ``means`` and ``factors`` begin with the intercept and covariates.
    """

    @property
    def _link(self) -> LinkFunction:
        return self.which_link.function if self.which_link else LINKS["logit"]

    def linear(self, values: np.ndarray, covariates: np.ndarray, kinship: Any = None) -> np.ndarray:
        out = np.empty(len(values))
        for part in self._parts(len(values)):
            odds = np.einsum("mwn,mw->nm", self._design(values[part], covariates[part]), self.means)
            out[part] = self._link.pool(odds, self.weights)
        return out

    def predict(self, values: np.ndarray, covariates: np.ndarray, kinship: Any = None) -> np.ndarray:
        return self._link.inverse(self.linear(values, covariates, kinship))

    def interval(self, *arguments: Any, **options: Any) -> np.ndarray:
        """For the mean itself, such as a probability."""
        return self._link.inverse(super().interval(*arguments, **options))

    def _mixture(
        self, values: np.ndarray, covariates: np.ndarray, kinship: Any, precisions: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        design = self._design(values, covariates)
        scales = np.linalg.norm(self.factors.swapaxes(1, 2) @ design, axis=1).T
        if self.shared:
            forced = design[0, : len(self.shared.factor)]
            scales = np.hypot(scales, np.linalg.norm(self.shared.factor.T @ forced, axis=0)[:, None])
        return np.einsum("mwn,mw->nm", design, self.means) - self.response_mean, scales

    def _design(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Shape (models, q + width, samples)."""
        basis, terms = self._inputs(self._centred(values), covariates)
        forced = np.broadcast_to(basis.T, (len(self.models), *basis.T.shape))
        return np.concatenate([forced, terms[self.models]], axis=1)


class LinearisedPredictor(ClassPredictor):
    """The same, from a Gaussian fit of the working response."""

    def linear(self, values: np.ndarray, covariates: np.ndarray, kinship: Any = None) -> np.ndarray:
        return Predictor.predict(self, values, covariates, kinship)

    def _mixture(
        self, values: np.ndarray, covariates: np.ndarray, kinship: Any, precisions: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Without the noise."""
        centres, scales = Predictor._mixture(self, values, covariates, kinship, np.full(len(values), np.inf))
        return centres, np.hypot(scales, self.scale_error.relative * centres) if self.scale_error else scales
