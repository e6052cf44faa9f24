"""The exact posterior density of a model S, the background's share h and the exponent λ, up to a constant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecap_dask.model.prior import ESTIMATE, RIDGE, Prior, log_sum_exp, nested_log_determinants
from ecap_dask.model.score import Strata, marginals, marginals_by_stratum
from ecap_dask.model.subsets import model_sizes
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

    @cached_property
    def _whitenings(self) -> Strata:
        return self.space.whitenings(self.h_grid)

    def terms(self, models: np.ndarray) -> Terms:
        space, strata = self.space, self.strata
        if not self.h_grid.any():
            found = marginals(space.columns, space.xy, models, strata[0].prior)
            return Terms(found.log_joint[:, None] + strata[0].log_weight, found.g[:, None])
        if self.prior.likelihood.sigma2 == ESTIMATE:
            log_joint, g, _ = marginals_by_stratum(space.columns, self._whitenings, models, self.prior)
        else:  # each h then has a prior of its own
            alone = (Strata(*(part[None] for part in parts)) for parts in zip(*self._whitenings, strict=True))
            each = [
                marginals_by_stratum(space.columns, own, models, stratum.prior)
                for own, stratum in zip(alone, strata, strict=True)
            ]
            log_joint, g, _ = map(np.hstack, zip(*each, strict=True))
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
