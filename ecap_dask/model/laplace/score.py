"""The log marginal likelihoods of a batch of models.

The prior on coefficients is the Gaussian model's with φ = 0, and with one over a typical feature's
information for σ². In the eigenbasis of X_S'X_S, the variance along a direction is thus in proportion to
g d^(λ+1) Σ d⁻¹ / Σ d^λ. The largest of these, t, is bounded.
"""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, load, splat, store
from ecap_dask.model.batch import USABLE, Batch, triangle
from ecap_dask.model.gaussian.score import decompose
from ecap_dask.model.gaussian.spectrum import diagonalise
from ecap_dask.model.laplace.solver import fit, restart, set_grid
from ecap_dask.model.laplace.workspace import Laplace, Workspace


@kernel
def laplace_log_marginals(likelihood: Laplace, batch: Batch, size: int, lams: np.ndarray) -> None:
    """Fill ``batch.log_marginals`` and ``batch.g``. Empty and repeated lanes cost no fit."""
    work, q = batch.workspace, len(likelihood.start)
    _eigenvectors(batch, size)
    for lane in range(WIDTH):
        twin = _first_equal_lane(batch, size, lane)
        if twin < lane or batch.features[0, lane] < 0 or batch.out[USABLE, lane] == 0:
            for k in range(len(lams)):
                batch.log_marginals[k, lane] = batch.log_marginals[k, twin] if twin < lane else 0.0
                batch.g[k, lane] = batch.g[k, twin] if twin < lane else 0.0
            continue
        _rotate(likelihood, batch, size, lane)
        restart(work, likelihood, q + size)
        value, t, to_t = 0.0, 0.0, 1.0
        for k in range(len(lams)):
            if k == 0 or size > 1:  # λ does nothing to a single feature
                to_t = set_shape(work, q, batch.eigenvalues[:size, lane], lams[k])
                value, t = fit(work, likelihood, q + size, set_grid(work, likelihood, to_t), k == 0)
            batch.log_marginals[k, lane], batch.g[k, lane] = value, t * likelihood.information / to_t


@kernel
def set_shape(work: Workspace, q: int, eigenvalues: np.ndarray, lam: float) -> float:
    """Fill in 1 / w, and return the largest of the variances for g = σ² = 1."""
    trace, powers, largest = 0.0, 0.0, 0.0
    for i in range(len(eigenvalues)):
        power = eigenvalues[i] ** lam
        work.precisions[q + i] = weight = power * eigenvalues[i]
        trace, powers, largest = trace + 1.0 / eigenvalues[i], powers + power, max(largest, weight)
    for i in range(len(eigenvalues)):
        work.precisions[q + i] = largest / work.precisions[q + i]
    return largest * trace / powers


@kernel
def _first_equal_lane(batch: Batch, size: int, lane: int) -> int:
    for other in range(lane):
        same = True
        for i in range(size):
            same &= batch.features[i, other] == batch.features[i, lane]
        if same:
            return other
    return lane


@kernel
def _eigenvectors(batch: Batch, size: int) -> None:
    """``diagonalise`` turns one vector into the eigenbasis, so it runs once for each unit vector."""
    work, entries = batch.workspace, triangle(size, 0) * WIDTH
    for at in range(0, entries, WIDTH):
        store(work.factor, at, load(batch.gram, at))
    for feature in range(size):
        for i in range(size):
            store(batch.xy, i * WIDTH, 1.0 if i == feature else 0.0)
        diagonalise(batch, size)
        for i in range(size):
            store(work.vectors, (feature * len(work.vectors) + i) * WIDTH, load(batch.xy, i * WIDTH))
        for at in range(0, entries, WIDTH):
            store(batch.gram, at, load(work.factor, at))
    decompose(batch, size)


@kernel
def _rotate(likelihood: Laplace, batch: Batch, size: int, lane: int) -> None:
    """Write a lane's directions into the design."""
    work, length = batch.workspace, batch.workspace.design.shape[1]
    for i in range(size):
        row, scale = (len(likelihood.start) + i) * length, 1.0 / math.sqrt(batch.eigenvalues[i, lane])
        for j in range(size):
            start, weight = int(batch.features[j, lane]) * length, work.vectors[j, i, lane] * scale
            for at in range(0, length, WIDTH):
                so_far = load(work.design, row + at) if j else splat(0.0)
                so_far += load(work.columns, start + at) * weight
                store(
                    work.design, row + at, so_far * load(likelihood.stretch, at) if j == size - 1 else so_far
                )
