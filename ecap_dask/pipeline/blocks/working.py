"""The response that the blocks fit, and its noise. Both are learnt again once the signals' sum is known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecap_dask.model.columns import project_response
from ecap_dask.model.contrasts import Contrasts, find_contrasts
from ecap_dask.model.error_model.covariance import Covariance
from ecap_dask.model.error_model.learning import LearntErrors, learn_errors
from ecap_dask.model.error_model.outliers import Kin
from ecap_dask.model.group_share import Solution as GroupSolution
from ecap_dask.model.group_share import beside_kinship, rounded
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.pipeline.background.choice import given_noise
from ecap_dask.pipeline.background.groups import Groups, groups_alone
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.blocks.background import PROBES, Solution, Solver
from ecap_dask.pipeline.stages.error_model import TELLING, ErrorModel, is_wanted
from ecap_dask.pipeline.stages.leading import entry_threshold
from ecap_dask.pipeline.stages.size_predictors import SizePredictors
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.settings import Settings


@dataclass(frozen=True, kw_only=True)
class _BesideSignals(SizePredictors):
    """The signals' sum is all that the mean needs."""

    score: np.ndarray

    @cached_property
    def candidates(self) -> np.ndarray:
        return self.score if len(self.score) else super().candidates


@dataclass(frozen=True)
class Working:
    observed: Statistics
    statistics: Statistics
    """With a Gaussian response. Its correlations are still those of the observed one."""
    noise: NoiseCovariance
    groups: Groups | None
    learnt: LearntErrors | None = None

    @classmethod
    def first(cls, observed: Statistics, groups: Groups | None, settings: Settings) -> Working:
        """Outliers are dealt with from the start: a feature that has once fitted one would hide it."""
        statistics, nothing = observed, np.zeros((0, len(observed.dataset.rows)))
        if not observed.family.has_noise:
            statistics = observed.family.likelihood.linearised(observed, nothing, entry_threshold(observed))
        noise = given_noise(statistics)
        noise = groups_alone(groups, statistics, noise, nothing)[0] if groups else noise
        return cls(observed, statistics, noise, groups)._with_errors(nothing, settings)

    @cached_property
    def plain(self) -> Contrasts:
        return find_contrasts(self.statistics.response, self.noise)

    @property
    def unit(self) -> float:
        """The standard deviation of the response beside the covariates."""
        return self.statistics.response.norm / self.statistics.response.dof**0.5

    @property
    def y(self) -> np.ndarray:
        """In that unit."""
        return self.statistics.response.unit * self.statistics.response.dof**0.5

    @property
    def background(self) -> Background:
        return Background(self.plain, groups=self.groups)

    @property
    def kin(self) -> Kin | None:
        """The groups, where the errors leave room for one of them to be an outlier."""
        is_doubtful = self.learnt or self.statistics.response.effective_dof < TELLING
        groups = self.noise.groups
        return (
            Kin(groups, False) if is_doubtful and groups is not None and self.observed.has_genotypes else None
        )

    @property
    def errors(self) -> ErrorModel:
        background = self.background
        return ErrorModel(self.observed, background, self.statistics, background, background, self.learnt)

    def beside(self, fitted: np.ndarray, solver: Solver, solution: Solution, settings: Settings) -> Working:
        """Given the signals' sum. It is this very object if nothing has changed."""
        observed, basis = self.observed, self.observed.response.full_basis
        score = fitted - fitted @ basis.T @ basis
        features = score[None] / np.linalg.norm(score) if score.any() else np.zeros((0, len(score)))
        statistics = observed
        if not observed.family.has_noise:
            statistics = observed.family.likelihood.linearised(observed, features, entry_threshold(observed))
        noise = given_noise(statistics)
        if self.groups:
            share = groups_alone(self.groups, statistics, noise, features)[0].group_share
            # Far from the best h a step overshoots, and the kinship would never give the share back.
            least = self.noise.group_share / 2
            share = min(share, max(self.step(self.groups, solver, solution)[0], least))
            noise = rounded(noise, self.groups.labels, share)
        new = Working(observed, statistics, noise, self.groups)._with_errors(features, settings)
        return self if new.has_noise_of(self) and np.array_equal(new.y, self.y) else new

    def _with_errors(self, features: np.ndarray, settings: Settings) -> Working:
        observed, statistics, noise = self.observed, self.statistics, self.noise
        if not is_wanted(observed, settings):
            return self
        known = _BesideSignals(observed, Background(self.plain), score=features)
        labels = self.groups.labels if self.groups else None
        covariance = Covariance(self.plain, 0.0, observed.response.full_basis, groups=labels)
        learnt = learn_errors(observed.response.values, features, covariance, known)
        if learnt and learnt.working is not None:
            statistics = replace(
                observed, response=project_response(learnt.working, observed.dataset.covariates)
            )
        if learnt and learnt.sizes:
            noise = noise.scaled(np.exp(learnt.sizes.log_variances / 2))
        return Working(observed, statistics, noise, self.groups, learnt)

    def has_noise_of(self, other: Working) -> bool:
        return self.plain.fingerprint == other.plain.fingerprint

    def step(self, groups: Groups, solver: Solver, solution: Solution) -> tuple[float, float]:
        """The groups' share once the kinship has had its own, and what that gains in log likelihood."""
        solved, plain = solution.solved, self.plain
        if solver.kinship is None:
            return 1.0, 0.0
        # Eigenvalues that give every direction the mean precision. Only the step's length rests on them.
        flat = replace(
            plain, eigenvalues=plain.eigenvalues + 1 + (1 / solved.precision - 1) / max(solved.h, 1e-9)
        )
        probes = np.array([solver.probes, solver.solved_probes(solved.h)]) * np.sqrt(len(self.y) / PROBES)
        residual = solved.residual.astype(float)[None] / solved.precision
        slope = 0.0
        if len(solution.shares) > 1 and not solved.h:
            slope = float(np.diff(solution.log_likelihood[:2])[0] / solution.shares[1])
        at = GroupSolution(solved.h, residual, probes, slope, solution.inherited)
        return beside_kinship(flat, groups.labels, at, self.statistics.response.dof)
