"""Eigenvalues of eight correlation matrices at once, with X'y turned into each eigenbasis.

The score needs Γ'X'y but never Γ, so every reflection and rotation is applied to that one vector.
"""

from __future__ import annotations

from ecap_dask.errors import NotConverged
from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, copysign, fabs, load, some, splat, sqrt, store, where
from ecap_dask.model.batch import Batch, triangle

_NEGLIGIBLE = 1e-15  # absolute, because the matrices have a unit diagonal
_MAX_SWEEPS = 200


@kernel
def _tridiagonalise(batch: Batch, size: int) -> None:
    """Householder reflections, from the last row up. Leaves the off-diagonal in ``batch.work``."""
    gram, xy, image = batch.gram, batch.xy, batch.more_work
    for k in range(size - 1, 1, -1):
        row, last = triangle(k, 0) * WIDTH, (k - 1) * WIDTH
        square = splat(0.0)
        for i in range(0, k * WIDTH, WIDTH):
            square += load(gram, row + i) * load(gram, row + i)
        pivot = load(gram, row + last)
        norm = copysign(sqrt(square), pivot)
        store(batch.work, last, 0.0 - norm)
        store(gram, row + last, pivot + norm)  # row k now holds the reflector
        scale = where(square > 1e-200, 1.0 / (square + pivot * norm), 0.0)

        for i in range(k):
            start, at = triangle(i, 0) * WIDTH, i * WIDTH
            reflector = load(gram, row + at)
            entry = load(gram, start + at) * reflector
            for j in range(0, at, WIDTH):
                entry += load(gram, start + j) * load(gram, row + j)
                store(image, j, load(image, j) + load(gram, start + j) * reflector)
            store(image, at, entry)
        along_image, along_xy = splat(0.0), splat(0.0)
        for i in range(0, k * WIDTH, WIDTH):
            along_image += load(gram, row + i) * load(image, i)
            along_xy += load(gram, row + i) * load(xy, i)
        for i in range(k):
            start, at = triangle(i, 0) * WIDTH, i * WIDTH
            reflector = load(gram, row + at)
            update = scale * (load(image, at) - 0.5 * scale * along_image * reflector)
            store(image, at, update)
            store(xy, at, load(xy, at) - scale * along_xy * reflector)
            for j in range(0, at + WIDTH, WIDTH):
                entry = load(gram, start + j) - reflector * load(image, j) - update * load(gram, row + j)
                store(gram, start + j, entry)
    for i in range(size):
        store(batch.eigenvalues, i * WIDTH, load(gram, triangle(i, i) * WIDTH))
    if size > 1:
        store(batch.work, 0, load(gram, triangle(1, 0) * WIDTH))
    store(batch.work, (size - 1) * WIDTH, 0.0)


@kernel
def diagonalise(batch: Batch, size: int) -> None:
    """Fill ``batch.eigenvalues`` and rotate ``batch.xy``, by QL sweeps with Wilkinson's shift.

    The shift is explicit, which needs no splitting at zero off-diagonals, so the lanes stay in step.
    A lane that has converged is left untouched: no result depends on its companions.
    """
    _tridiagonalise(batch, size)
    diagonal, off, xy = batch.eigenvalues, batch.work, batch.xy
    last = (size - 1) * WIDTH
    for top in range(0, last, WIDTH):
        for sweep in range(_MAX_SWEEPS + 1):
            coupling = load(off, top)
            active = fabs(coupling) > _NEGLIGIBLE
            if not some(active):
                break
            if sweep == _MAX_SWEEPS:
                raise NotConverged("An eigendecomposition")
            gap = 0.5 * (load(diagonal, top + WIDTH) - load(diagonal, top))
            square = coupling * coupling
            shift = load(diagonal, top) - square / (gap + copysign(sqrt(gap * gap + square), gap))
            pivot, cos, sin = load(diagonal, last) - shift, splat(1.0), splat(0.0)
            for i in range(last - WIDTH, top - WIDTH, -WIDTH):
                below = i + WIDTH
                coupling, shifted = load(off, i), load(diagonal, i) - shift
                turned, carried = cos * coupling, cos * pivot
                radius = sqrt(pivot * pivot + coupling * coupling)
                store(off, below, where(active, sin * radius, load(off, below)))
                rotates = active & (radius > 1e-140)
                cos, sin = where(rotates, pivot / radius, 1.0), where(rotates, coupling / radius, 0.0)
                pivot = cos * shifted - sin * turned
                value = carried + sin * (cos * turned + sin * shifted) + shift
                store(diagonal, below, where(active, value, load(diagonal, below)))
                upper, lower = load(xy, i), load(xy, below)
                store(xy, below, sin * upper + cos * lower)
                store(xy, i, cos * upper - sin * lower)
            store(off, top, where(active, sin * pivot, load(off, top)))
            store(diagonal, top, where(active, cos * pivot + shift, load(diagonal, top)))
