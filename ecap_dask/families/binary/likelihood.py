"""Logistic regression."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.families.laplace import LaplaceLikelihood

if TYPE_CHECKING:
    from ecap_dask.data.outcome import Outcome
    from ecap_dask.model.joint import Joint
    from ecap_dask.posterior.averaging import Thinned

_MOST_STEEPER = 4.0  # where features separate the classes


class LogisticLikelihood(LaplaceLikelihood):
    link = "logit"
    latent_variance = np.pi**2 / 3

    def outcome(self, outcome: Outcome, covariates: np.ndarray) -> Any:
        from ecap_dask.model.logistic import Logistic

        return Logistic.of(outcome.y)

    def stand_in(self, y: np.ndarray, null: Any) -> np.ndarray:
        return y

    def rescaled(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Joint:
        """The working response is scaled up, so that its effects become log odds ratios.

        One step from the expansion gives the slope of the probability, which the logistic curve flattens. As
        in discriminant analysis, the log odds are steeper by the variance before the fit over that after it.
        """
        from ecap_dask.families.gaussian.averaging import linear_effects

        space, response, effects = joint.space, joint.space.response, linear_effects(joint, thinned, only)
        members, m = np.searchsorted(space.members, effects[0].astype(int)), len(space.contrasts.eigenvalues)
        groups = space.group[members]
        coef = effects[1] * space.sign[members] * space.scaling.norms[members] * space.lengths[groups]
        y = space.y[:m] * space.y_length * response.norm
        known = space.contrasts.apply(response.working.null.plain_terms[:, : len(response.unit)])
        known = known[np.linalg.norm(known, axis=1) > 1e-3].T  # the features that the expansion holds
        before, after = y - known @ np.linalg.lstsq(known, y)[0], y - coef @ space.columns[groups, :m]
        scale = float(np.clip(before @ before / max(after @ after, 1e-300), 1.0, _MOST_STEEPER))
        values = response.mean + scale * (response.values - response.mean)
        scaled = replace(
            response, values=values, norm=scale * response.norm, loadings=scale * response.loadings
        )
        return replace(joint, space=replace(space, response=scaled))
