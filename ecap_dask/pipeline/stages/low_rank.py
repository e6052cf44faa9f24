"""The background of many samples, from products with K alone. model/low_rank.py has the whitening.

Two Lanczos runs share each pass. One starts at random, and finds K's leading eigenvectors. The other starts
from y, the leading features, random signs for log det V, and some columns on which the whitening is checked.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ecap_dask.errors import NotConverged
from ecap_dask.execution.runner import Runner
from ecap_dask.model.contrasts import Contrasts, product
from ecap_dask.model.lanczos import Lanczos
from ecap_dask.model.low_rank import LowRankContrasts
from ecap_dask.model.reml import Mixed
from ecap_dask.pipeline.kinship import Given, Markers, evenly
from ecap_dask.pipeline.stages.leading import entry_threshold, read_standardised
from ecap_dask.pipeline.stages.statistics import Statistics

_PROBES, _CHECKS, _WIDTH = 20, 16, 40
_SOLVED, _MOST_STEPS = 0.01, 100  # the residual of a solve, over its right-hand side
_MOST_H = 0.95  # beyond it solves converge too slowly
_WANTED_ERROR, WORST_ERROR = 0.02, 0.06  # of a standard error, relative
_LEAST_RANK, _MOST_RANK = 16, 512


class LowRank(NamedTuple):
    contrasts: LowRankContrasts
    h: float
    mixed: Mixed  # with the features that stand beside the background
    error: float


def solve_low_rank(
    statistics: Statistics,
    plain: Contrasts,
    kinship: Markers | Given,
    leading: np.ndarray,
    share: float | None,
    memory: int,
    runner: Runner,
) -> LowRank:
    """``plain`` has the weights and K's scale, and ``leading`` standardised columns. ``share`` fixes h."""
    response, rng, roots = statistics.response, np.random.default_rng(0), plain.root_weights
    n, known = len(roots), 1 + len(leading)
    checks = plain.apply(read_standardised(statistics, evenly(statistics.usable, _CHECKS)))
    probes = plain.project(rng.choice([-1.0, 1.0], (_PROBES, n))) / np.sqrt(n)
    start = np.vstack([plain.apply(np.vstack([response.unit, leading])), probes, checks])
    solver, finder = Lanczos(start), Lanczos(plain.project(rng.normal(size=(_WIDTH, n))))
    most_rank = int(np.clip(memory // (32 * n), _LEAST_RANK, min(_MOST_RANK, response.dof // 2)))
    solved, kept, whitening = False, list(range(len(leading))), None
    for _ in range(_MOST_STEPS):
        finding = len(finder.block) > 0 and len(finder.eigenvalues) < 1.5 * most_rank
        runs = [run for run, goes_on in ((solver, not solved), (finder, finding)) if goes_on]
        if not runs:
            break
        blocks = np.vstack([run.block for run in runs]) * roots
        multiplied = plain.kinship_scale * plain.apply(kinship.times(blocks, runner))
        for run, own in zip(runs, np.split(multiplied, [len(runs[0].block)]), strict=False):
            run.extend(own)
        if not solved:
            coordinates = solver.coordinates
            counts = (coordinates[known : known + _PROBES] ** 2).sum(axis=0)
            mixed = Mixed(
                solver.eigenvalues, counts * response.dof / counts.sum(), coordinates[:known], response.dof
            )
            kept = mixed.pruned(entry_threshold(statistics))
            h = _share(mixed, entry_threshold(statistics)) if share is None else share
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
    rotation = replace(plain, eigenvectors=whitening.eigenvectors, eigenvalues=eigenvalues)
    shared = {part.name: getattr(rotation, part.name) for part in fields(rotation)}
    contrasts = LowRankContrasts(**shared, response=np.zeros(0), length=0.0)
    coef, _, rss = mixed.least_squares(h)
    residual = solver.combine((np.append(1.0, -coef) @ solutions[:known])[None])[0].astype(float)
    fitted, variances = contrasts.rotate(coef @ start[1:known]), contrasts.variances(h)
    contrasts = replace(
        contrasts,
        response=fitted + variances * contrasts.rotate(residual),
        length=float(np.sqrt(fitted**2 @ (1 / variances) + rss)),
    )
    return LowRank(contrasts, h, mixed.only(kept), whitening.error)


def _share(mixed: Mixed, threshold: float) -> float:
    """One standard error under the estimate, beside the doubtful features too.

    In an exact fit h falls as features enter a model. A fixed one that is too high would keep them out.
    """
    grid, values = mixed.only(mixed.pruned(threshold / 2)).curve()
    return float(np.clip(grid[values > -0.5][0], 1e-3, _MOST_H))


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
