"""The principal components of a reference panel, which stand for the ancestry of its people."""

from __future__ import annotations

import numpy as np

from ecap_dask.data.matrix import Matrix

COMPONENTS = 4
_MOST_VARIANTS, _FEWEST_VARIANTS, _MOST_CELLS = 3000, 200, 2e7
_RUNS = 200  # of neighbouring variants, so that not every chunk of a large store is read
_BLOCK = 256


def ancestry_of(genotypes: Matrix) -> np.ndarray:
    """Orthonormal, shape (people, components). Only those are kept that are well beyond chance."""
    people, p = genotypes.shape
    count = int(np.clip(_MOST_CELLS / people, _FEWEST_VARIANTS, _MOST_VARIANTS))
    starts, step = np.linspace(0, p, _RUNS, endpoint=False), min(max(p // count, 1), 16)
    columns = np.unique(starts.astype(int)[:, None] + step * np.arange(count // _RUNS))
    rows = np.array(genotypes.take_floats(columns[columns < p]).T, np.float32, order="C")
    rows -= np.nansum(rows, axis=1, keepdims=True) / (~np.isnan(rows)).sum(axis=1, keepdims=True).clip(1)
    lengths = np.linalg.norm(np.nan_to_num(rows, copy=False), axis=1)
    common = lengths > 0.3 * lengths.max()
    return components_of(rows[common] / lengths[common, None], people)


def components_of(rows: np.ndarray, people: float) -> np.ndarray:
    """The same for variants of unit length, in any coordinates: a factor of their LD will do."""
    if min(rows.shape) < 10 * COMPONENTS:
        return np.zeros((rows.shape[1], 0))
    rows = rows[:: len(rows) // _MOST_VARIANTS + 1].astype(np.float32)
    weights = 1 / ld_scores(rows, 0.2)  # or a long haplotype would lead
    rows *= np.sqrt(weights, dtype=np.float32)[:, None]
    vectors = np.random.default_rng(0).normal(size=(rows.shape[1], 4 * COMPONENTS)).astype(np.float32)
    for _ in range(6):
        vectors = np.linalg.qr(rows.T @ (rows @ vectors))[0]
    _, sizes, turn = np.linalg.svd(rows @ vectors, full_matrices=False)
    stands_out = sizes[:COMPONENTS] ** 2 > 2.5 * (1 + np.sqrt(weights.sum() / people)) ** 2
    return np.linalg.qr((vectors @ turn[:COMPONENTS].T)[:, stands_out].astype(float))[0]


def ld_scores(rows: np.ndarray, least: float = 0.05) -> np.ndarray:
    """Each variant's summed r² with those nearby, counting none under ``least``. Rows have unit length."""
    rows, scores = rows.astype(np.float32, copy=False), np.ones(len(rows))
    for start in range(0, len(rows), _BLOCK):
        squares = (rows[start : start + _BLOCK] @ rows[max(start - _BLOCK, 0) : start + 2 * _BLOCK].T) ** 2
        scores[start : start + _BLOCK] = np.where(squares > least, squares, 0).sum(axis=1)
    return np.maximum(scores, 1.0)
