"""Likelihoods that are always searched through their working response, at the Gaussian fit's speed.

The expansion is taken at the exact fit of the covariates and the sure features, where it is nearly exact for
any model that matters. The exact likelihood then gives each model's coefficients, and the tests.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.families.laplace import LaplaceLikelihood

if TYPE_CHECKING:
    from ecap_dask.data.outcome import Outcome
    from ecap_dask.families.gaussian.averaging import Components
    from ecap_dask.model.columns import Response
    from ecap_dask.model.joint import Joint
    from ecap_dask.model.laplace.workspace import Laplace

_MOST_REFITTED, _FOR_EACH = 12, 15  # covariates that every model fits again, and the events that each needs
_SMALL, _HEAVY = 0.5, 0.01  # a model is refitted if it moves some sample this far, or has this weight


@dataclass(frozen=True)
class QuadraticLikelihood(LaplaceLikelihood):
    is_quadratic = True
    sure = 1.5

    @abstractmethod
    def n_informative(self, outcome: Outcome) -> int:
        """The samples that tell of an effect, such as those with an event."""

    def null_model(self, outcome: Outcome, covariates: np.ndarray) -> Laplace:
        return self.beside_covariates(self.outcome(outcome, covariates), outcome, covariates)

    def beside_covariates(self, own: Any, outcome: Outcome, covariates: np.ndarray) -> Laplace:
        from ecap_dask.model.laplace.null import null_model, refitting_model

        is_few = covariates.shape[1] <= min(_MOST_REFITTED, self.n_informative(outcome) / _FOR_EACH)
        return (refitting_model if is_few else null_model)(own, covariates)

    def beside(self, response: Response, features: np.ndarray) -> Laplace:
        """The null model with these standardised columns."""
        from ecap_dask.model.laplace.null import with_features

        return with_features(response.null_model, features)

    def expanded(
        self, response: Response, leading: np.ndarray, threshold: float
    ) -> tuple[Laplace, np.ndarray]:
        """By backward elimination: alone, each of several strong features can look doubtful."""
        from ecap_dask.model.laplace.null import losses_without

        features = leading[: response.dof // 4]
        while len(features):
            null = self.beside(response, features)
            losses = losses_without(null, len(features))
            if losses.min() > self.sure * threshold:
                return null, features
            features = np.delete(features, losses.argmin(), axis=0)
        return response.null_model, features

    def refined(self, joint: Joint, found: Components) -> tuple[np.ndarray, np.ndarray]:
        """Exact, for the models with neither a background nor groups."""
        from ecap_dask.model.columns import pad_rows
        from ecap_dask.model.g_prior import GPrior
        from ecap_dask.model.laplace.coefficients import posterior_modes
        from ecap_dask.model.laplace.null import with_prior

        space, response, (means, spreads) = joint.space, joint.space.response, super().refined(joint, found)
        contrasts, working = space.contrasts, response.working
        spreads = np.hypot(spreads, working.scale_error * means)
        if contrasts.noise.group_share or not len(found.groups):
            return means, spreads
        rows = space.columns[found.groups, : len(contrasts.eigenvalues)] * space.lengths[found.groups, None]
        columns = contrasts.noise.colour(contrasts.rotate_back(rows))
        columns -= columns @ response.full_basis.T @ response.full_basis
        left = columns - np.linalg.lstsq(working.features.T, columns.T)[0].T @ working.features
        reach = (np.abs(means) * np.append(np.abs(left).max(axis=1), 0.0)[found.terms]).sum(axis=1)
        matters = (reach > _SMALL) | (found.triples.weights > _HEAVY)
        chosen = np.flatnonzero(matters & (joint.h_grid[found.triples.stratum] == 0))
        null = response.null_model._replace(outcome=working.null.outcome)
        null, q = with_prior(null, joint.prior.likelihood.alpha, GPrior.fixed(0.0)), len(null.terms)
        lams = joint.prior.lams[found.triples.lam[chosen]]
        modes = posterior_modes(pad_rows(columns), found.terms[chosen], null, lams, found.g[chosen])
        means = means.copy()
        means[chosen], spreads[chosen] = modes.means[:, q:], np.linalg.norm(modes.factors[:, q:], axis=2)
        return means, spreads
