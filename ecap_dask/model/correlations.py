"""Correlations of raw columns with a few vectors, given the covariates: the arithmetic of every pass.

Sums run in float64 whatever the block's type. A missing cell counts as its column's mean.
"""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Lanes, aligned, differs, item, load, padded, splat, store, where
from ecap_dask.model.columns import EXPLAINED

CANDIDATE, EMPTY, CONSTANT, REDUNDANT = range(4)  # the last: explained by the covariates
_SHIFT, _MISSING, _LINEAR, _SQUARES, _PRODUCTS = range(5)  # rows of the sums
_TILE = 16  # rows. More of a wide block would compete for the same few places in the cache.


class Correlations:
    """Filled block by block, ``width`` columns in all. Only ``rows`` count. Vectors are standardised."""

    def __init__(
        self, width: int, rows: np.ndarray, vectors: np.ndarray, basis: np.ndarray, missing_code: float
    ) -> None:
        self.values = np.empty((len(vectors), width))  # zero where a column is no candidate
        self.status = np.empty(width, np.int8)
        self.missing = np.empty(width, np.int32)  # cells
        self.means, self.norms = np.empty((2, width))  # the latter of what the covariates leave
        self._rows, self._code = rows, missing_code
        self._weights = np.ascontiguousarray(np.vstack([vectors, basis]), np.float64)
        self._sums, self._tile, self._done = aligned(1, 0), aligned(_TILE, WIDTH), 0

    def add(self, block: np.ndarray) -> None:
        """The next raw columns, shape (samples, columns)."""
        width = block.shape[1]
        if width % WIDTH:
            block = np.pad(block, ((0, 0), (0, padded(width) - width)))
        if self._sums.shape[1] < block.shape[1]:
            # Rows a power of two apart would compete for the same few places in the cache.
            self._sums = aligned(_PRODUCTS + len(self._weights), block.shape[1] | WIDTH)
        has_code = bool(self._code < np.inf and block.min() <= self._code)
        block = np.ascontiguousarray(block)
        _accumulate(block, self._rows, self._weights, self._code, has_code, self._sums, self._tile)
        part = slice(self._done, self._done + width)
        _normalise(self._sums, len(self._rows), len(self.values), self.status[part], self.norms[part])
        self.means[part] = self._sums[_SHIFT, :width] + self._sums[_LINEAR, :width] / len(self._rows)
        self.values[:, part] = self._sums[_PRODUCTS : _PRODUCTS + len(self.values), :width]
        self.missing[part], self._done = self._sums[_MISSING, :width], part.stop


@kernel
def _accumulate(
    block: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    code: float,
    gaps: bool,
    sums: np.ndarray,
    tile: np.ndarray,
) -> None:
    width = block.shape[1]
    for j in range(0, width, WIDTH):
        store(sums, _MISSING * sums.shape[1] + j, 0.0)
    if not gaps:
        # Shifting by one of the column's own values keeps huge offsets from swamping the squares.
        for j in range(0, width, WIDTH):
            store(sums, j, load(block, rows[0] * width + j))
        _sweep(block, rows, weights, None, sums, tile)
        for j in range(width):
            gaps |= math.isnan(sums[_LINEAR, j])
    if gaps:
        _shift_to_means(block, rows, code, sums)
        _sweep(block, rows, weights, code, sums, tile)


@kernel
def _shift_to_means(block: np.ndarray, rows: np.ndarray, code: float, sums: np.ndarray) -> None:
    """About the mean, a missing cell's zero is its imputed value. Complete columns keep the plain shift."""
    width, stride = block.shape[1], sums.shape[1]
    for j in range(width):
        sums[_SHIFT, j] = sums[_LINEAR, j] = 0.0
        for row in rows:
            if block[row, j] != code and not math.isnan(np.float64(block[row, j])):
                sums[_SHIFT, j] = block[row, j]
                break
    for row in rows:
        for j in range(0, width, WIDTH):
            raw = load(block, row * width + j)
            _add(sums, _MISSING * stride + j, where(differs(raw, code), 0.0, 1.0))
            _add(sums, _LINEAR * stride + j, _cell(raw, load(sums, j), code))
    for j in range(width):
        if 0 < sums[_MISSING, j] < len(rows):
            sums[_SHIFT, j] += sums[_LINEAR, j] / (len(rows) - sums[_MISSING, j])


@kernel
def _cell(raw: Lanes, shift: Lanes, code: float | None) -> Lanes:
    if code is None:  # settled when compiling
        return raw - shift
    return where(differs(raw, code), raw - shift, 0.0)


@kernel
def _sweep(
    block: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    code: float | None,
    sums: np.ndarray,
    tile: np.ndarray,
) -> None:
    """Walk down a tile of eight columns with the sums in registers. Every vector is rounded alike."""
    width, stride, length, last = block.shape[1], sums.shape[1], weights.shape[1], len(weights) - 1
    for place in range(_LINEAR * stride, sums.size, WIDTH):
        store(sums, place, 0.0)
    for top in range(0, len(rows), _TILE):
        height = min(_TILE, len(rows) - top)
        for j in range(0, width, WIDTH):
            shift, linear, squares, products = load(sums, j), splat(0.0), splat(0.0), splat(0.0)
            for i in range(height):
                cell = _cell(load(block, item(rows, top + i) * width + j), shift, code)
                store(tile, i * WIDTH, cell)
                linear += cell
                squares += cell * cell
                products += cell * item(weights, top + i)
            _add(sums, _LINEAR * stride + j, linear)
            _add(sums, _SQUARES * stride + j, squares)
            _add(sums, _PRODUCTS * stride + j, products)
            for k in range(1, len(weights), 4):  # four at a time, to overlap their chains of additions
                first, end = k * length + top, last * length + top
                second, third = min(first + length, end), min(first + 2 * length, end)
                fourth = min(first + 3 * length, end)
                a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
                for i in range(height):
                    cell = load(tile, i * WIDTH)
                    a, b = a + cell * item(weights, first + i), b + cell * item(weights, second + i)
                    c, d = c + cell * item(weights, third + i), d + cell * item(weights, fourth + i)
                place = (_PRODUCTS + k) * stride + j
                _add(sums, place, a)
                if k + 1 <= last:
                    _add(sums, place + stride, b)
                if k + 2 <= last:
                    _add(sums, place + 2 * stride, c)
                if k + 3 <= last:
                    _add(sums, place + 3 * stride, d)


@kernel
def _add(sums: np.ndarray, place: int, value: Lanes) -> None:
    store(sums, place, load(sums, place) + value)


@kernel
def _normalise(sums: np.ndarray, n: int, n_vectors: int, status: np.ndarray, norms: np.ndarray) -> None:
    for j in range(len(status)):
        squares = left = sums[_SQUARES, j] - sums[_LINEAR, j] * sums[_LINEAR, j] / n
        for k in range(_PRODUCTS + n_vectors, len(sums)):
            left -= sums[k, j] * sums[k, j]
        if squares <= 0:
            status[j] = EMPTY if sums[_MISSING, j] == n else CONSTANT
        else:
            status[j] = CANDIDATE if left > EXPLAINED * squares else REDUNDANT
        norms[j] = math.sqrt(left) if status[j] == CANDIDATE else 0.0
        scale = 1.0 / norms[j] if status[j] == CANDIDATE else 0.0
        for k in range(_PRODUCTS, _PRODUCTS + n_vectors):
            sums[k, j] *= scale
