"""The tasks that estimate the normaliser Z_s(η). It depends on X alone, so their seeds are not the run's."""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.normaliser import (
    BINS,
    Candidates,
    Extensions,
    Particles,
    count_neighbours,
    draw_in_rows,
    log_mean_tilts,
)
from ecap_dask.model.columns import project_response
from ecap_dask.model.contrasts import Contrasts, find_contrasts
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.model.sketch import sketch
from ecap_dask.model.working_set import SAME_KEY
from ecap_dask.pipeline.passes import pieces, spans, standardised
from ecap_dask.pipeline.problem import PriorWeights, Problem
from ecap_dask.pipeline.seeds import NORMALISER
from ecap_dask.pipeline.stages.statistics import Statistics

_PAIR_OPERATIONS = 4e10  # beyond this, neighbours are sought only within runs of adjacent columns
_TASK_OPERATIONS = 5e9
_PARTICLE_CELLS = 2**23


def candidates_of(problem: Problem) -> Candidates:
    space = problem.space
    columns = space.columns[: space.n_groups]
    if len(columns) < min(columns.shape[1] // 2, 1000):  # the same correlations, from shorter vectors
        columns = np.asarray(np.linalg.qr(columns.T, mode="r")).T
    return Candidates(np.ascontiguousarray(columns, np.float32), np.exp(space.log_masses).astype(np.float32))


def candidates_beside(problem: Problem, groups: np.ndarray) -> Candidates:
    """Short vectors that keep every correlation with these groups, which is all that models of them need."""
    space = problem.space
    columns = space.columns[: space.n_groups] @ np.linalg.qr(space.columns[groups].T)[0]
    return Candidates(columns.astype(np.float32), np.exp(space.log_masses))


def in_memory(problem: Problem, etas: np.ndarray, sizes: int, runner: Runner) -> np.ndarray:
    """log(Z_s(η) / C(p, s)), shape (sizes + 1, etas), for a problem that holds every usable column."""
    tasks = int(min(len(problem.members) ** 2 * problem.n_rows, _PAIR_OPERATIONS) // _TASK_OPERATIONS) + 1
    neighbours = sum(
        part["counts"]
        for part in runner.map("Neighbours", _neighbours, range(tasks), shared=(problem, tasks))
    )
    p = len(problem.members)
    # Values of η share a task, and so each product with X, unless their particles would fill the memory.
    together = p * len(etas) * _particles(p, 0.0) <= _PARTICLE_CELLS
    batches = [
        tuple(alike)
        for _, alike in groupby(etas.tolist(), lambda eta: _particles(p, eta) if together else eta)
    ]
    found = runner.map("Normaliser", _estimate, batches, shared=(problem, neighbours, sizes))
    return np.hstack([arrays["log_means"] for arrays in found])


@task("neighbours")
def _neighbours(problem: Problem, tasks: int, number: int) -> Arrays:
    columns = candidates_of(problem).columns
    counts, runs = (
        np.zeros((len(columns), BINS), np.int32),
        int(len(columns) * columns.size // _PAIR_OPERATIONS) + 1,
    )
    for run in np.array_split(np.argsort(problem.space.first_column), runs):
        own = run[number::tasks]
        counts[own] = count_neighbours(columns[own], columns[run])
    return {"counts": counts}


@task("normaliser")
def _estimate(problem: Problem, neighbours: np.ndarray, sizes: int, etas: tuple[float, ...]) -> Arrays:
    candidates, copies = candidates_of(problem), np.exp(problem.space.log_masses)
    count, sizes = _particles(len(copies), etas[0]), min(sizes, len(copies))
    return {
        "log_means": log_mean_tilts(
            np.array(etas),
            sizes,
            copies,
            neighbours,
            candidates.columns.__getitem__,
            candidates.extend,
            count,
            _rng(),
        )
    }


def _particles(p: int, eta: float) -> int:
    """The estimate varies most at a large η, and particles are cheap among few columns."""
    return min(
        max(4000 // p, 8)
        * (24 if eta > 12 else 8 if eta > 8 else 3 if eta > 3 else 1)
        * (4 if p < 100 else 1),
        2048,
    )


def _rng(*key: int) -> np.random.Generator:
    return np.random.default_rng([NORMALISER, *key])


class _Source(NamedTuple):
    matrix: Matrix
    rows: np.ndarray
    basis: np.ndarray
    contrasts: Contrasts

    def read(self, columns: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(columns, return_inverse=True)
        values = self.contrasts.apply(standardised(self.matrix, self.rows, self.basis, distinct)[0])
        return (values / np.linalg.norm(values, axis=1, keepdims=True)).astype(np.float32)[places]


def _source(statistics: Statistics) -> _Source:
    dataset, response = statistics.dataset, statistics.response
    plain = find_contrasts(response, NoiseCovariance.of(len(dataset.rows), dataset.weights))
    return _Source(dataset.matrix, dataset.rows, response.basis, plain)


def sketched(statistics: Statistics, problem: Problem, rows: int, runner: Runner) -> Problem:
    """A problem of every usable column, each shortened to so many rows, whose response means nothing."""
    usable, spanned = statistics.usable, spans(statistics.dataset.matrix)
    parts = [
        part
        for part in np.split(usable, np.searchsorted(usable, [span.stop for span in spanned]))
        if len(part)
    ]
    found = runner.map("Normaliser", _sketch, parts, shared=(_source(statistics), rows), cheap=True)
    response = project_response(np.cos(np.arange(rows)), np.zeros((rows, 0)))
    return problem.but(
        matrix=ArrayMatrix(np.hstack([part["sketch"] for part in found])),
        rows=np.arange(rows),
        is_gathered=True,
        members=usable,
        representatives=usable,
        response=response,
        contrasts=find_contrasts(response),
    )


def _sketch(source: _Source, rows: int, columns: np.ndarray) -> Arrays:
    parts = pieces(columns, len(source.rows))
    return {"sketch": np.vstack([sketch(source.read(part), rows) for part in parts]).T}


def in_passes(
    statistics: Statistics, weights: PriorWeights | None, eta: float, sizes: int, runner: Runner
) -> np.ndarray:
    """As ``in_memory`` for one η, with a pass over the matrix for each size."""
    dataset, usable, source = statistics.dataset, statistics.usable, _source(statistics)
    usable = usable[np.argsort(statistics.keys[usable], kind="stable")]
    starts = np.flatnonzero(np.diff(statistics.keys[usable], prepend=-1) >= SAME_KEY)
    order = np.argsort(usable[starts])
    masses = np.add.reduceat(weights.by_column[usable] if weights else np.ones(len(usable)), starts)
    columns, copies = usable[starts][order], masses[order]
    parts = [
        (int(part[0]), columns[part], copies[part])
        for part in pieces(np.arange(len(columns)), len(dataset.rows))
    ]
    neighbours = np.concatenate(
        [part["counts"] for part in runner.map("Neighbours", _piece_neighbours, parts, shared=(source,))]
    )

    def extend(particles: Particles, etas: np.ndarray, rng: np.random.Generator) -> Extensions:
        found = runner.map("Normaliser", _piece_extensions, parts, shared=(source, particles, etas))
        totals, features = np.array([[part["totals"], part["features"]] for part in found]).transpose(1, 2, 0)
        chosen = features[np.arange(len(features)), draw_in_rows(totals, rng)].astype(np.int64)
        return Extensions(totals.sum(axis=1), chosen, source.read(columns[chosen]))

    sizes = min(sizes, len(copies))
    return log_mean_tilts(
        np.array([eta]),
        sizes,
        copies,
        neighbours,
        lambda j: source.read(columns[j]),
        extend,
        _particles(len(copies), eta),
        _rng(),
    )


@task("neighbours-in-a-piece")
def _piece_neighbours(source: _Source, part: tuple[int, np.ndarray, np.ndarray]) -> Arrays:
    values = source.read(part[1])
    return {"counts": count_neighbours(values, values)}


@task("extensions-in-a-piece")
def _piece_extensions(
    source: _Source, particles: Particles, etas: np.ndarray, part: tuple[int, np.ndarray, np.ndarray]
) -> Arrays:
    first, columns, copies = part
    members = particles.members - first
    own = particles._replace(members=np.where(members < len(columns), members, -1))
    found = Candidates(source.read(columns), copies).extend(own, etas, _rng(first, members.shape[1]))
    return {"totals": found.totals, "features": first + found.features}
