"""The background of a whole genome, from products with its kinship K. Vectors are whitened for the noise.

With H = h K + (1 − h) I, a sweep needs H⁻¹ times what the signals leave of y. A subspace that grows from that
residual gives it for every h. A Lanczos run, which all sweeps share, starts from random signs for log det H,
and from sums of check columns that tell how much of a column's information the background leaves.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecap_dask.errors import NotConverged
from ecap_dask.execution.runner import Runner
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.lanczos import Lanczos, Subspace
from ecap_dask.pipeline.background.kinship import Given, Markers

PROBES = 5
_SOLVED, _PROBED, _MOST_STEPS = 0.02, 0.15, 200  # residuals, relative. A trace errs by their square.
_MOST_KEPT = 40  # vectors of earlier solves
_GRID = 0.95 * np.linspace(0, 1, 381) ** 2
_MOST_COMPONENTS, _STRUCTURE = 16, 0.002  # the least share of a column's variance that one of them holds


class Doubt(NamedTuple):
    """What the posterior variance of the signals adds to the expected misfit, at any h.

    That is ``variance`` times the information of a direction whose squared length is ``length``.
    """

    variance: float = 0.0
    length: float = 1.0


@dataclass(frozen=True)
class Structure:
    """K's leading eigenvectors, where they are strong enough to be populations."""

    values: np.ndarray
    vectors: np.ndarray  # (count, n), in float32


@dataclass(frozen=True)
class Solved:
    """The residual under the background, and all else that a block needs to know of the other blocks."""

    residual: np.ndarray  # H⁻¹ times it, in float32
    h: float
    sigma2: float
    local: float  # the background's variance along one standardised column, over σ²; 0 for a given kinship
    precision: float  # the mean of H⁻¹'s eigenvalues
    gain: float  # what H⁻¹, without a block's own part in it, leaves of the information of its columns


class Solution(NamedTuple):
    solved: Solved
    shares: np.ndarray  # values of h
    log_likelihood: np.ndarray  # of each, less the maximum
    variances: np.ndarray  # σ² for each
    inherited: np.ndarray  # K H⁻¹ times the residual


class Solver:
    """For one noise. It keeps what it has learnt of K's spectrum, and learns more when an h calls for it."""

    def __init__(
        self,
        kinship: Markers | Given | None,
        scale: float,
        plain: Contrasts,
        checks: np.ndarray,
        share: float | None,
        most: float,
    ) -> None:
        """``checks`` are sums of standardised columns. h is ``share``, or if that is None up to ``most``."""
        self.kinship, self.scale, self.plain = kinship, scale, plain
        n, q = plain.weighted_basis.shape[::-1]
        self._dof, self._grid = n - q, _GRID[most >= _GRID] if share is None else np.array([share])
        self.probes = plain.project(np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, n))) / np.sqrt(n)
        self._lengths = np.linalg.norm(checks := plain.apply(checks), axis=1, keepdims=True)
        self._spectrum = Lanczos(np.vstack([self.probes, checks / self._lengths]))
        self._recent = Subspace(n)
        self.structure = Structure(np.zeros(0), np.zeros((0, n), np.float32))

    def solve(
        self, residual: np.ndarray, doubt: Doubt, gain: float, runner: Runner, tolerance: float = _SOLVED
    ) -> Solution:
        """With h by REML. ``gain`` is the last one known, over the precision that went with it."""
        if self.kinship is None:
            sigma2 = (residual @ residual + doubt.variance * doubt.length) / self._dof
            solved = Solved(residual.astype(np.float32), 0.0, float(sigma2), 0.0, 1.0, 1.0)
            return Solution(solved, np.zeros(1), np.zeros(1), np.array([sigma2]), 0 * residual)
        if len(self._recent.eigenvalues) > _MOST_KEPT:
            self._recent = Subspace(len(residual))
        own, spectrum, known = self._recent, self._spectrum, len(self._spectrum.eigenvalues)
        own.aim(residual)
        runs: list[Lanczos | Subspace] = [own] * len(own.block) + [spectrum] * (not known)
        for _ in range(_MOST_STEPS):
            if runs:
                self._extend(runs, runner)
            along = own.coordinates(residual)
            values, sigma2 = self._curve(own.eigenvalues, along, doubt, gain)
            h = float(self._grid[best := values.argmax()])
            vector, inherited = own.combine(along / (h * own.eigenvalues + 1 - h))
            miss, runs = residual - h * inherited - (1 - h) * vector, []
            if miss @ miss > tolerance**2 * (residual @ residual):
                own.aim(miss)
                runs += [own] * len(own.block)
            # After one step the spectrum shows no spread, and so nothing of log det H.
            is_rough = len(spectrum.eigenvalues) < 3 * len(spectrum.block) or _miss(spectrum, h) > max(
                _PROBED, tolerance
            )
            runs += [spectrum] * bool(is_rough and len(spectrum.block))
            if not runs:
                break
        else:
            raise NotConverged("A solve with the kinship")
        if len(spectrum.eigenvalues) > known:
            self.structure = self._structure()
        local, precision = h * self.scale * isinstance(self.kinship, Markers), float(self._precisions(h))
        solved = Solved(vector, h, float(sigma2[best]), local, precision, gain * precision)
        return Solution(solved, self._grid, values - values[best], sigma2, inherited.astype(float))

    def check(self, h: float) -> float:
        """The information of the check columns under H."""
        squares = np.square(self._lengths * self._spectrum.coordinates[PROBES:]).sum(axis=0)
        return float(squares @ (1 / (h * self._spectrum.eigenvalues + 1 - h)))

    def solved_probes(self, h: float) -> np.ndarray:
        spectrum = self._spectrum
        if self.kinship is None:
            return self.probes
        return spectrum.combine(spectrum.coordinates[:PROBES] / (h * spectrum.eigenvalues + 1 - h))

    def _extend(self, runs: list[Lanczos | Subspace], runner: Runner) -> None:
        assert self.kinship is not None
        blocks = self.plain.noise.transposed(np.vstack([run.block for run in runs]))
        multiplied = self.scale * self.plain.apply(self.kinship.times(blocks, runner))
        for run, own in zip(runs, np.split(multiplied, [len(runs[0].block)]), strict=False):
            run.extend(own)

    @property
    def _shares(self) -> np.ndarray:
        """Of the spectrum, at each of its known eigenvalues."""
        counts = np.square(self._spectrum.coordinates[:PROBES]).sum(axis=0)
        return counts / counts.sum()

    def _precisions(self, h: np.ndarray | float) -> np.ndarray:
        return (1 / (np.multiply.outer(h, self._spectrum.eigenvalues - 1) + 1)) @ self._shares

    def _curve(
        self, eigenvalues: np.ndarray, along: np.ndarray, doubt: Doubt, gain: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood and σ² for each h."""
        grid, local = self._grid, self.scale * isinstance(self.kinship, Markers)
        misfit = (1 / (np.outer(grid, eigenvalues - 1) + 1)) @ np.square(along)
        misfit += doubt.variance / (1 / (gain * self._precisions(grid) * doubt.length) + local * grid)
        log_determinants = np.log(np.outer(grid, self._spectrum.eigenvalues - 1) + 1) @ self._shares
        return -0.5 * self._dof * (log_determinants + np.log(misfit)), misfit / self._dof

    def _structure(self) -> Structure:
        values = self._spectrum.eigenvalues
        leading = np.eye(min(_MOST_COMPONENTS, len(values)), len(values))
        values, errors = values[: len(leading)], self._spectrum.residual_lengths(leading)
        kept = (values > max(_STRUCTURE * self._dof, 2.0)) & (errors < 0.2 * values)
        return Structure(values[kept], self._spectrum.combine(leading[kept]))


def _miss(run: Lanczos, h: float) -> float:
    """The largest residual of a solve with H, for rows of unit length."""
    return float(h * run.residual_lengths(run.coordinates / (h * run.eigenvalues + 1 - h)).max())
