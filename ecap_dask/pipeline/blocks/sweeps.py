"""Sweeps of quick fits, until the blocks' means, the background and the shared prior have settled.

Every block of a sweep sees only the last sweep, so all run at once.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.inference.blocks.cuts import are_linked, joined
from ecap_dask.inference.blocks.rate import SharedPrior, learn
from ecap_dask.model.contrasts import kinship_scale
from ecap_dask.model.g_prior import prior_on_g
from ecap_dask.pipeline.background.choice import by_groups, may_find_groups, wanted_share
from ecap_dask.pipeline.background.groups import GAIN_OVER_X, Groups, families_in
from ecap_dask.pipeline.background.kinship import Given, Markers, Part, evenly
from ecap_dask.pipeline.blocks.annotations import learnt_weights
from ecap_dask.pipeline.blocks.background import Doubt, Solution, Solver
from ecap_dask.pipeline.blocks.evidence import Block, Samples
from ecap_dask.pipeline.blocks.layout import first_blocks
from ecap_dask.pipeline.blocks.quick_task import Sweep, Weights, check_block, sweep_block
from ecap_dask.pipeline.blocks.working import Working
from ecap_dask.pipeline.problem import PriorWeights
from ecap_dask.pipeline.stages.leading import read_standardised
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.settings import Settings

_MOST_SWEEPS, _CHECKS = 12, 16
_ORTHOGONAL = 10_000  # samples
_SETTLED = 0.02  # of the noise variance, in the last change of the fit. The next would be several times less.
_STEADY = 0.1  # the relative change in the background's variance; twice that for the rate of signals
_SOME_BACKGROUND = 0.02  # the least h that could stand for a family's environment
_ROUGH = 0.2  # the residual of the first solve, whose h is too high in any case
_OVERSHOOT = 0.7  # of the step that is best, under which that one is taken
_RELEARNT = 0, 2  # the sweeps after which the response is learnt again
_WITH_GROUPS = 0, 2, 3, 4, 5, 6  # the same while the groups' share still moves


def markers_of(statistics: Statistics) -> Markers:
    dataset, usable = statistics.dataset, statistics.usable
    part = Part(
        usable.astype(np.int32), statistics.means[usable], statistics.norms[usable].astype(np.float32)
    )
    return Markers(dataset.matrix, dataset.rows, part)


class Genome:
    """The state between two sweeps. Means are per standardised column, in the working response's unit."""

    samples: Samples

    def __init__(self, statistics: Statistics, settings: Settings, runner: Runner) -> None:
        given = statistics.dataset.groups  # those that X shows are sought once the sweeps have settled
        statistics, groups = by_groups(
            statistics, None if given is None else Groups.of(given, True), settings, runner
        )
        self.settings, self._runner, self.notices = settings, runner, list[str]()
        self.markers, usable = markers_of(statistics), statistics.usable
        self.blocks = first_blocks(self.markers, settings.blocks, self.notices, runner)
        self._checked = [self.blocks[i] for i in evenly(np.arange(len(self.blocks)), _CHECKS)]
        self._checks = read_standardised(
            statistics, np.sort([usable[own[len(own) // 2]] for own in self._checked])
        )
        weights = PriorWeights.of(statistics.dataset.prior_weights, usable)
        self._given = self.weights = Weights(weights.counted.astype(np.float32) if weights else None)
        self.enrichment: list[dict[str, Any]] | None = None
        self._default = self.prior = SharedPrior.first(max(len(self.blocks) / 4, 1.0), prior_on_g(settings))
        self.means, self.fitted, self.doubt = (
            np.zeros(len(usable)),
            np.zeros(len(statistics.dataset.rows)),
            Doubt(),
        )
        self.signals = self._degrees = self.change = 0.0
        self.sweeps, self.gain, self.is_settled, self.are_linked = 0, 1.0, False, False
        self.working = Working.first(statistics, groups, settings)
        self._exact = self.working.statistics.response if not statistics.family.has_noise else None
        self._new_noise()
        self.solution = self._solved(_ROUGH)

    @property
    def statistics(self) -> Statistics:
        return self.working.statistics

    @property
    def shared(self) -> tuple[Any, ...]:
        """The first arguments of a block's task."""
        prior = self.prior._replace(signals=self.prior.signals / np.atleast_1d(self.settings.c)[-1])
        return self.markers, self.samples, self.solver.structure, self.weights, self.solution.solved, prior

    @property
    def items(self) -> list[Block]:
        return [Block.of(places, self.means) for places in self.blocks]

    def settle(self) -> None:
        self._iterate()
        if families := self._families():
            self.working = replace(self.working, groups=families)
            self._iterate()

    def _families(self) -> Groups | None:
        """If they are more alike than the kinship can account for."""
        observed = self.working.observed
        if self.solution.solved.h < _SOME_BACKGROUND or not may_find_groups(observed.dataset, self.settings):
            return None
        if not (families := families_in(observed, self._runner)):
            return None
        share, gain = self.working.step(families, self.solver, self.solution)
        return families if share and gain > GAIN_OVER_X else None

    def _iterate(self) -> None:
        relearns = True
        for number in range(_MOST_SWEEPS):
            before, prior, working = self.solution.solved, self.prior, self.working
            self._sweep()
            if relearns and number in (_WITH_GROUPS if working.groups else _RELEARNT):
                if self.working.groups:
                    self.solution = self._solved()
                self._adopt(working.beside(self.fitted, self.solver, self.solution, self.settings))
                if number == 0:
                    relearns = self.working is not working or bool(working.groups)
                else:
                    relearns = self.working.noise.group_share != working.noise.group_share
            self.solution = self._solved()
            now = self.solution.solved
            self.is_settled = (
                number >= (max(_RELEARNT) if relearns else 1)
                and self.working is working
                and self.change < _SETTLED
                and not self._has_merged
                and abs(now.h - before.h) < _STEADY * max(now.h, 0.1)
                and abs(self.prior.signals - prior.signals) < 2 * _STEADY * max(prior.signals, 5.0)
            )
            if self.is_settled:
                break

    def _sweep(self) -> None:
        is_first, solved, dof = not self.sweeps, self.solution.solved, self.statistics.response.dof
        found = self._runner.map("Sweeps", sweep_block, self.items, shared=(*self.shared, is_first))
        sweep = Sweep.of(self.blocks, list(found), solved.sigma2)
        held = np.flatnonzero(sweep.means)
        fitted = self.markers.combined(held, sweep.means[held], self._runner)
        # Where blocks still share a signal, each has taken all of it.
        together = np.square(self.working.plain.apply(fitted - self.fitted)).sum()
        step = sweep.apart / together if sweep.apart < _OVERSHOOT * together else 1.0
        self.means += step * (sweep.means - self.means)
        self.fitted += step * (fitted - self.fitted)
        self.doubt, self._degrees = sweep.doubt(solved, 0.0 if is_first else solved.local), sweep.degrees
        self.sweeps, self.change = self.sweeps + 1, sweep.change / dof
        learns_g = self.settings.g is None and self.settings.g_prior is None
        start = self._default._replace(signals=self.prior.signals)
        self.prior, self.signals = learn(sweep.evidence, len(self.means), start, learns_g)
        if is_first:  # the background still passes for many weak signals
            self.prior = self._default._replace(signals=max(round(self.signals), 1.0))
        if annotations := self.working.observed.dataset.annotations:
            self.weights, self.enrichment = learnt_weights(
                annotations, self.markers.part.columns, self._given, sweep
            )
        merged = joined(self.blocks, sweep.leads)
        self.blocks, self._has_merged = merged or self.blocks, merged is not None
        self.are_linked = merged is None and are_linked(sweep.leads)

    def _adopt(self, working: Working) -> None:
        if working is (former := self.working):
            return
        ratio = slope_between(self.fitted, former.y, working.y)
        self.working, self.means, self.fitted = working, ratio * self.means, ratio * self.fitted
        self.doubt = self.doubt._replace(variance=ratio**2 * self.doubt.variance)
        if working.has_noise_of(former):
            self.samples = replace(self.samples, kin=working.kin)
        else:
            self._new_noise()

    def _new_noise(self) -> None:
        statistics, plain = self.working.statistics, self.working.plain
        response, given = statistics.response, statistics.dataset.kinship
        kinship: Markers | Given | None = self.markers if given is None else Given(given)
        assert kinship
        scale = kinship_scale(kinship.trace, kinship.on_basis(response.full_basis), response)
        if (share := wanted_share(statistics.dataset, self.settings)) == 0 or not scale:
            kinship = None
        self.solver = Solver(kinship, scale, plain, _summed(self._checks), share, response.most_share)
        if statistics.family.likelihood.is_quadratic:  # its damping is that of the present expansion
            self._exact = response
        grams = self._runner.scratch("Gram matrices", self.markers, plain)
        own = scale if isinstance(kinship, Markers) else 0.0
        self.samples = Samples(plain, own, self.settings.memory_bytes, self._exact, grams, self.working.kin)

    def _solved(self, *tolerance: float) -> Solution:
        residual = self.working.plain.apply(self.working.y - self.fitted)
        solution = self.solver.solve(residual, self.doubt, self.gain, self._runner, *tolerance)
        solved = solution.solved
        self.gain = self._calibrated(solution) if solved.h else 1.0
        # The other blocks' effects have taken their degrees of freedom from the residual.
        left = max(1 - self._degrees / self.statistics.response.dof, 0.2)
        return solution._replace(solved=replace(solved, gain=self.gain * solved.precision * left))

    def _calibrated(self, solution: Solution) -> float:
        """The gain, over the precision, at which blocks give the check columns their exact information."""
        solved, structure = solution.solved, self.solver.structure
        items = [Block.of(places, 0 * self.means) for places in self._checked]
        found = self._runner.map(
            "Sweeps", check_block, items, shared=(self.markers, self.samples, structure, solved)
        )
        values, shares = np.hstack([own["spectrum"] for own in found], dtype=float)
        checks = self.working.plain.apply(self._checks).astype(np.float32)
        # The products between the check columns are taken out, as far as H leaves them.
        left = np.minimum(1 / (solved.h * structure.values + 1 - solved.h) / solved.precision, 1)
        checks -= (checks @ structure.vectors.T * (1 - np.sqrt(left))) @ structure.vectors
        exact = self.solver.check(solved.h) * np.square(checks).sum() / np.square(_summed(checks)).sum()
        gains = np.geomspace(0.2, 1.05, 64)
        outer = np.outer(gains * solved.precision, values)
        return float(np.interp(exact, (outer / (1 + solved.local * outer)) @ shares, gains))


def _summed(checks: np.ndarray) -> np.ndarray:
    """Among many samples distant columns are so nearly orthogonal that one vector can carry them all."""
    count = min(-(-_ORTHOGONAL // checks.shape[1]), len(checks))
    return np.array([checks[first::count].sum(axis=0) for first in range(count)])


def slope_between(fitted: np.ndarray, one: np.ndarray, other: np.ndarray) -> float:
    """What turns effects on one scale of the response into effects on another."""
    return float(fitted @ other / (fitted @ one)) if fitted.any() else float(one @ other / (one @ one))
