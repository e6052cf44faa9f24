"""Samples that are nearly the same in X. A fit may count them twice, and a training set hold the held-out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv

from ecap_dask.data.dataset import Dataset
from ecap_dask.messages import counted, quoted
from ecap_dask.pipeline.background.relatedness import are_genotypes
from ecap_dask.pipeline.background.repeats import groups_in

_NEAR = 0.3  # of the mean squared distance; full siblings are at 0.5
_CHANCE = 0.05  # that any two unrelated samples pass for copies
_LEAST_COLUMNS = 20  # with fewer, equal rows are no surprise
_LEAST_TELLING = 4  # columns that effectively set a sample apart from the mean
_RUNS, _RUN_WIDTH = 250, 8
_CELLS = 2**22  # of distances, held at a time
_KEPT_NEIGHBOURS = 20


def near_copy_warnings(dataset: Dataset, candidates: np.ndarray, splits: Sequence[np.ndarray]) -> list[str]:
    pairs = near_copies(_standardised(dataset, candidates))
    if not are_genotypes(dataset.matrix, candidates):  # biopsies differ more than repeated genotypes do
        pairs = np.vstack([pairs, _neighbours(groups_in(dataset.matrix, dataset.rows, candidates))])
    leaking, example = np.zeros(len(dataset.rows), dtype=bool), None
    for test in splits:
        held_out = np.isin(pairs, test)
        across = pairs[held_out[:, 0] & ~held_out[:, 1]]
        leaking[across[:, 0]] = True
        example = across[0] if example is None and len(across) else example
    if example is None:
        return []
    first, second = map(quoted, dataset.sample_ids[example])
    cure = (
        "If they are replicates, twins or clones, keep them in one fold with --groups (groups= in Python)."
        if dataset.groups is None
        else "If they are replicates, twins or clones, put them in one group."
    )
    return [
        f"The training sets hold near-copies of {counted(leaking.sum(), 'held-out sample')}, such as "
        f"{second} for {first}, so the error may be far lower than on new samples. {cure}"
    ]


def _neighbours(groups: np.ndarray | None) -> np.ndarray:
    """Each sample of a group with the next one, both ways round."""
    if groups is None:
        return np.empty((0, 2), np.int64)
    order = np.argsort(groups, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(groups[order]) == 0]
    return np.vstack([pairs, pairs[:, ::-1]])


def repeat_warnings(dataset: Dataset, candidates: np.ndarray) -> list[str]:
    """Of samples entered twice. They leave no noise between them, so every feature's evidence doubles."""
    n, (_, value, counts) = len(dataset.y), np.unique(dataset.y, return_inverse=True, return_counts=True)
    if not n / 3 < len(counts) < n or len(candidates) < _LEAST_COLUMNS or dataset.elsewhere:
        return []
    keys = _standardised(dataset, candidates, _RUNS // 8)
    keys = keys @ np.cos(np.arange(keys.shape[1]))
    order = np.lexsort((value, keys.round(6)))
    is_alike = np.diff(keys[order]) ** 2 < 1e-16
    repeats = np.flatnonzero(is_alike & (np.diff(value[order]) == 0))
    if 2 * len(repeats) <= is_alike.sum():  # relatives and clones are alike in X alone
        return []
    first, second = map(quoted, dataset.sample_ids[order[repeats[0] : repeats[0] + 2]])
    return [
        f"{counted(len(repeats), 'sample')} may have been entered twice: {second}, for one, has the features "
        f"and the response of {first}. Repeats make chance look like signal. Drop them with --drop-samples."
    ]


def near_copies(Z: np.ndarray) -> np.ndarray:
    """Pairs of rows of Z, shape (pairs, 2), that are close, and closer than chance would put any two.

    Chance is judged as if the rows were Gaussian, in as many dimensions as Z effectively has.
    """
    n, p = Z.shape
    if p < _LEAST_COLUMNS:
        return np.empty((0, 2), np.int64)
    lengths = np.einsum("ij,ij->i", Z, Z)
    small = Z @ Z.T if n < p else Z.T @ Z
    # Samples span fewer dimensions than their population does, which the second term allows for.
    inverse = np.sum(small.astype(np.float64) ** 2) / lengths.sum() ** 2 - 1 / (n - 1)
    dimensions = 1 / max(inverse, 1 / p)
    by_chance = gammaincinv(dimensions / 2, _CHANCE / (n * (n - 1) / 2)) / (dimensions / 2)
    limit = max(min(_NEAR, by_chance), 1e-4)
    # Among rare variants, samples that carry few or none are alike without being related.
    telling = (lengths > 0.2 * lengths.mean()) & (lengths**2 > _LEAST_TELLING * np.sum(Z**4, axis=1))
    pairs, step = [], max(_CELLS // n, 1)
    for start in range(0, n, step):
        part = slice(start, start + step)
        both = lengths[part, None] + lengths
        near = both - 2 * Z[part] @ Z.T < limit * np.minimum(both, 2 * lengths.mean())
        near &= telling[part, None] & telling
        near[np.arange(len(near)), np.arange(start, start + len(near))] = False
        near &= np.cumsum(near, axis=1) <= _KEPT_NEIGHBOURS
        pairs.append(np.argwhere(near) + np.array([start, 0]))
    return np.concatenate(pairs)


def _standardised(dataset: Dataset, candidates: np.ndarray, runs: int = _RUNS) -> np.ndarray:
    """Short runs of columns from all over X, in float32, with 0 for missing cells."""
    if len(candidates) > runs * _RUN_WIDTH:
        starts = np.linspace(0, len(candidates) - _RUN_WIDTH, runs).astype(np.int64)
        candidates = candidates[(starts[:, None] + np.arange(_RUN_WIDTH)).ravel()]
    Z = np.empty((len(dataset.rows), len(candidates)), np.float32)
    step = max(_CELLS // dataset.matrix.shape[0], 1)
    for start in range(0, len(candidates), step):
        values = dataset.matrix.take_floats(candidates[start : start + step])[dataset.rows]
        values = np.nan_to_num(values - np.nanmean(values, axis=0))
        Z[:, start : start + step] = values / values.std(axis=0)
    return Z
