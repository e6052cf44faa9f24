"""The background of many samples, from products with K alone. model/low_rank.py has the whitening.

Two Lanczos runs share each pass. One starts at random, and finds K's leading eigenvectors. The other starts
from y, the leading features, random signs for log det V, and some columns on which the whitening is checked.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecap_dask.errors import NotConverged
from ecap_dask.execution.runner import Runner
from ecap_dask.model.columns import Response
from ecap_dask.model.contrasts import Contrasts, find_contrasts, product
from ecap_dask.model.group_share import Solution
from ecap_dask.model.lanczos import Lanczos
from ecap_dask.model.low_rank import LowRankContrasts
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.model.reml import Mixed
from ecap_dask.pipeline.background.kinds import PROBES, Background, KinshipBackground
from ecap_dask.pipeline.background.kinship import Given, Markers, evenly
from ecap_dask.pipeline.presets import ANY_BACKGROUND
from ecap_dask.pipeline.stages.leading import entry_threshold, leading_columns, read_standardised
from ecap_dask.pipeline.stages.statistics import Statistics

_CHECKS, _WIDTH = 16, 40
_SOLVED, _MOST_STEPS = 0.01, 100  # the residual of a solve, over its right-hand side
_LEAST_H, _MOST_H = 1e-3, 0.95  # beyond the latter solves converge too slowly
_WANTED_ERROR, WORST_ERROR = 0.02, 0.06  # of a standard error, relative
_LEAST_RANK, _MOST_RANK = 16, 512


class Solver(NamedTuple):
    """What a solve takes beside the response and the noise."""

    kinship: Markers | Given
    scale: float
    on_basis: np.ndarray  # the scaled K times the intercept and covariates' basis
    columns: np.ndarray  # those of X that K is made from, if any
    share: float | None  # h, if it was given
    memory: int

    def background(self, statistics: Statistics, noise: NoiseCovariance, runner: Runner) -> Background:
        plain = find_contrasts(statistics.response, noise)
        contrasts, solution, mixed, error = _solve(self, statistics, plain, runner)
        if self.share is None and mixed.log_bayes_factor() < np.log(ANY_BACKGROUND):
            notice = "The data show no sign of many small effects, so no background is fitted."
            return SolvedBackground(plain, notices=(notice,), solver=self, solved=mixed)
        notice = (
            f"With {len(statistics.dataset.rows):,} samples the kinship is approximated, by its "
            f"{contrasts.n_exact} leading eigenvectors. Standard errors are then off by about {error:.1%}. "
            f"The background's share of the variance is {solution.h:.2f}."
        )
        warning = (
            f"The background is only roughly allowed for: standard errors are off by about {error:.0%}, "
            "so doubtful features can look sure. Raise --memory, which allows more eigenvectors."
        )
        return LowRankBackground(
            contrasts,
            np.array([solution.h]),
            columns=self.columns,
            notices=(notice,),
            warnings=(warning,) if error > WORST_ERROR else (),
            solver=self,
            solved=mixed,
            own_solution=solution,
        )


@dataclass(frozen=True, kw_only=True)
class SolvedBackground(Background):
    """As it stands, one whose solve found no use for the kinship. It still gives the heritability."""

    solver: Solver
    solved: Mixed  # the response, beside the features that stand out from the background

    def refitted(self, statistics: Statistics, noise: NoiseCovariance, runner: Runner) -> Background:
        return replace(self.solver.background(statistics, noise, runner), groups=self.groups)

    def mixed(self, response: Response, features: np.ndarray) -> Mixed:
        """Beside its own leading features: any others would take another solve."""
        return self.solved


@dataclass(frozen=True, kw_only=True)
class LowRankBackground(SolvedBackground, KinshipBackground):
    """For one response, at one h."""

    own_solution: Solution

    def solution(self, response: Response, features: np.ndarray) -> Solution | None:
        own = self.own_solution
        return None if own.h <= _LEAST_H and own.slope < 0 else own

    @property
    def most_share(self) -> float:
        return _MOST_H


def _solve(
    given: Solver, statistics: Statistics, plain: Contrasts, runner: Runner
) -> tuple[LowRankContrasts, Solution, Mixed, float]:
    """The contrasts, the solution, the mixed model, and the relative error of a standard error."""
    response, rng, leading = statistics.response, np.random.default_rng(0), leading_columns(statistics)
    n, known, share = len(response.unit), 1 + len(leading), given.share
    checks = plain.apply(read_standardised(statistics, evenly(statistics.usable, _CHECKS)))
    probes = plain.project(rng.choice([-1.0, 1.0], (PROBES, n))) / np.sqrt(n)
    start = np.vstack([plain.apply(np.vstack([response.unit, leading])), probes, checks])
    solver, finder = Lanczos(start), Lanczos(plain.project(rng.normal(size=(_WIDTH, n))))
    most_rank = int(np.clip(given.memory // (32 * n), _LEAST_RANK, min(_MOST_RANK, response.dof // 2)))
    solved, kept, whitening = False, list(range(len(leading))), None
    for _ in range(_MOST_STEPS):
        finding = len(finder.block) > 0 and len(finder.eigenvalues) < 1.5 * most_rank
        runs = [run for run, goes_on in ((solver, not solved), (finder, finding)) if goes_on]
        if not runs:
            break
        blocks = plain.noise.transposed(np.vstack([run.block for run in runs]))
        multiplied = given.scale * plain.apply(given.kinship.times(blocks, runner))
        for run, own in zip(runs, np.split(multiplied, [len(runs[0].block)]), strict=False):
            run.extend(own)
        if not solved:
            coordinates = solver.coordinates
            counts = (coordinates[known : known + PROBES] ** 2).sum(axis=0)
            mixed = Mixed(
                solver.eigenvalues, counts * response.dof / counts.sum(), coordinates[:known], response.dof
            )
            kept = mixed.pruned(entry_threshold(statistics))
            h = (
                min(_share(mixed, entry_threshold(statistics)), response.most_share)
                if share is None
                else share
            )
            solutions = coordinates / (h * solver.eigenvalues + 1 - h)
            # A little beyond h too, for the interval of the heritability.
            beyond = coordinates / (min(h + 0.05, max(h, _MOST_H)) * (solver.eigenvalues - 1) + 1)
            misses = (h + 0.05) * solver.residual_lengths(beyond) / np.linalg.norm(start, axis=1)
            solved = misses[:known].max() < _SOLVED or not len(solver.block)
        if solved:
            exact = (solutions * coordinates).sum(axis=1)[-len(checks) :]
            whitening = _whitening(finder, most_rank, h, checks, exact)
            if whitening.error < _WANTED_ERROR:
                break
    if whitening is None:
        raise NotConverged("A solve with the kinship")
    rest = np.full(response.dof - len(whitening.eigenvalues), whitening.rest)
    eigenvalues = np.append(whitening.eigenvalues, rest)
    kinship = eigenvalues, given.on_basis, whitening.eigenvectors, given.scale
    contrasts = LowRankContrasts(plain.noise, plain.weighted_basis, *kinship, np.zeros(0), 0.0)
    coef, _, rss = mixed.least_squares(h)
    along = np.append(1.0, -coef) @ solutions[:known]
    residual, inherited = solver.combine(np.array([along, along * solver.eigenvalues])).astype(float)
    fitted, variances = contrasts.rotate(coef @ start[1:known]), contrasts.variances(h)
    contrasts = replace(
        contrasts,
        response=fitted + variances * contrasts.rotate(residual),
        length=float(np.sqrt(fitted**2 @ (1 / variances) + rss)),
    )
    solved_probes = solver.combine(solutions[known : known + PROBES]).astype(float)
    vectors = np.vstack([contrasts.response, contrasts.rotate(start[1:known])])
    both = np.array([contrasts.rotate(each * np.sqrt(n / PROBES)) for each in (probes, solved_probes)])
    slope = float(np.diff(mixed.log_likelihood(np.array([h, h + 1e-4])))[0] / 1e-4)
    return (
        contrasts,
        Solution(h, vectors, both, slope, contrasts.rotate(inherited)),
        mixed.only(kept),
        whitening.error,
    )


def _share(mixed: Mixed, threshold: float) -> float:
    """One standard error under the estimate, beside the doubtful features too.

    In an exact fit h falls as features enter a model. A fixed one that is too high would keep them out.
    """
    grid, values = mixed.only(mixed.pruned(threshold / 2)).curve()
    return float(np.clip(grid[values > -0.5][0], _LEAST_H, _MOST_H))


class _Whitening(NamedTuple):
    eigenvectors: np.ndarray
    eigenvalues: np.ndarray
    rest: float  # the eigenvalue that all other directions share
    error: float


def _whitening(finder: Lanczos, most: int, h: float, checks: np.ndarray, exact: np.ndarray) -> _Whitening:
    """Of the least rank that serves. ``exact`` has x'V⁻¹x for each of the checks."""
    most = max(min(most, 2 * len(finder.eigenvalues) // 3), 1)
    vectors = finder.combine(np.eye(most, len(finder.eigenvalues)))
    squares, lengths, rank = product(checks, vectors.T) ** 2, (checks**2).sum(axis=1), _LEAST_RANK // 2
    while True:
        rank = min(2 * rank, most)
        values = finder.eigenvalues[:rank]
        leading = squares[:, :rank] @ (1 / (h * values + 1 - h))
        left = np.maximum(lengths - squares[:, :rank].sum(axis=1), 1e-9 * lengths)
        gamma = max((exact - leading).sum() / left.sum(), 1 / (h * values[0] + 1 - h))
        error = float(np.sqrt(np.mean((np.sqrt(exact / (leading + gamma * left)) - 1) ** 2)))
        if error < _WANTED_ERROR or rank == most:
            return _Whitening(vectors[:rank].copy(), values, (1 / gamma - 1 + h) / h, error)
