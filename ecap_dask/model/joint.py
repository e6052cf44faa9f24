"""The exact posterior density of a model S, the background's share h and the exponent λ, up to a constant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.lanes import Arena
from ecap_dask.model.prior import ESTIMATE, RIDGE, Prior, log_sum_exp, nested_log_determinants
from ecap_dask.model.score import Scorer, marginals
from ecap_dask.model.subsets import compact, model_sizes
from ecap_dask.model.working_set import WorkingSet


class Stratum(NamedTuple):
    """One value of h."""

    h: float
    prior: Prior  # on the scale of the whitened response
    log_weight: float  # the posterior of h, given the empty model


class Terms(NamedTuple):
    log_joint: np.ndarray  # (models, h, λ): the posterior without the prior on models
    g: np.ndarray  # (models, h, λ)


@dataclass(frozen=True)
class Joint:
    """Models are of groups. In ``prior``, a given σ² is the noise's, relative to ``space.response.unit``."""

    space: WorkingSet
    prior: Prior
    h_grid: np.ndarray
    h_prior: np.ndarray

    @cached_property
    def strata(self) -> list[Stratum]:
        # With one h there is nothing to weigh, and only a given noise variance needs rescaling.
        if len(self.h_grid) == 1 and getattr(self.prior.likelihood, "sigma2", ESTIMATE) == ESTIMATE:
            return [Stratum(float(self.h_grid[0]), self.prior, 0.0)]
        likelihood, priors, evidence = self.prior.likelihood, [], np.log(self.h_prior)
        for k, h in enumerate(self.h_grid):
            square, own = self.space.whiten_response(h)[1] ** 2, likelihood
            if likelihood.sigma2 != ESTIMATE:
                own = likelihood._replace(sigma2=likelihood.sigma2 / (1 - h) / square)
                misfit = 1 / own.sigma2 - likelihood.dof * math.log(1 - h)
            else:
                misfit = likelihood.dof * math.log(square)
            evidence[k] -= likelihood.alpha / 2 * (misfit + self.space.contrasts.log_determinant(h))
            priors.append(self.prior._replace(likelihood=own))
        return list(map(Stratum, self.h_grid.tolist(), priors, evidence - log_sum_exp(evidence)))

    def terms(self, models: np.ndarray) -> Terms:
        space, arena, strata = self.space, Arena(), self.strata
        if not self.h_grid.any():
            found = marginals(space.columns, space.xy, models, strata[0].prior)
            return Terms(found.log_joint[:, None] + strata[0].log_weight, found.g[:, None])
        log_joint, g = np.empty((2, len(models), len(strata), len(self.prior.lams)))
        (groups, places), scorer = compact(models), None
        if len(models) == 1 and self.prior.likelihood.sigma2 == ESTIMATE:
            # One model would leave seven lanes idle, so its values of h take them.
            columns, xy = space.whiten_each(self.h_grid, groups)
            shifted = np.where(places < 0, -1, places + len(groups) * np.arange(len(strata))[:, None])
            log_joint[0], g[0], _ = marginals(columns, xy, shifted, self.prior)
        else:
            for k, (h, prior, _) in enumerate(strata):
                columns, _, xy = space.whiten(h, groups, arena)
                scorer = scorer or Scorer(columns, places, prior)
                log_joint[:, k], g[:, k], _ = scorer(xy, prior)
        return Terms(log_joint + np.array([each.log_weight for each in strata])[:, None], g)

    def log_determinants(self, models: np.ndarray) -> np.ndarray:
        """D(S). It takes the correlations before whitening, so that one normaliser serves every h."""
        return nested_log_determinants(self.space.columns, models, RIDGE)[:, -1]

    def log_priors(self, models: np.ndarray) -> np.ndarray:
        """log π(S, η), shape (models, etas), counting all the models of columns that each stands for."""
        sizes, prior = model_sizes(models), self.prior.models
        allowed = sizes <= self.prior.max_size
        log_determinants = self.log_determinants(models) if prior.is_tilted else np.zeros(len(models))
        extra = np.where(allowed, self.space.log_multiplicity(models), -np.inf)
        return prior.by_eta(sizes * allowed, log_determinants) + extra[:, None]

    def score(self, models: np.ndarray) -> np.ndarray:
        """The log posterior of each model, less the empty model's."""
        log_joint = self.terms(models).log_joint.reshape(len(models), len(self.h_grid) * len(self.prior.lams))
        empty = log_sum_exp(self.prior.log_lam_weights)
        return log_sum_exp(log_joint, 1) + log_sum_exp(self.log_priors(models), 1) - empty
