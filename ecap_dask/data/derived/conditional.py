"""The mean of a Gaussian vector's missing entries, given the others. Only data with gaps compile this."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.kernels.jit import kernel


def complete(
    cases: np.ndarray, owners: np.ndarray, precisions: np.ndarray, sum_up: bool = False
) -> np.ndarray:
    """Fill the NaN of each row of ``cases`` in place, by its owner's precision matrix.

    With ``sum_up``, return each owner's expected sum of its cases' outer products, as EM needs it.
    """
    width = cases.shape[1]
    sums = np.zeros((len(precisions) * sum_up, width, width))
    work = np.empty(width, np.int64), np.empty((2, width)), np.empty((width, width))
    _complete(cases, owners, np.ascontiguousarray(precisions, np.float64), sums, *work)
    return sums


@kernel
def _complete(
    cases: np.ndarray,
    owners: np.ndarray,
    precisions: np.ndarray,
    sums: np.ndarray,
    absent: np.ndarray,
    vectors: np.ndarray,
    inverse: np.ndarray,
) -> None:
    width = cases.shape[1]
    for case in range(len(cases)):
        owner, count = owners[case], 0
        for j in range(width):
            is_absent = math.isnan(cases[case, j])
            absent[count] = j
            count += is_absent
            vectors[0, j] = 0.0 if is_absent else cases[case, j]
        for a in range(count):
            total = 0.0
            for j in range(width):
                total -= precisions[owner, absent[a], j] * vectors[0, j]
            vectors[1, a] = total
            for b in range(count):
                inverse[a, b] = precisions[owner, absent[a], absent[b]]
        _invert(inverse, count)
        for a in range(count):
            total = 0.0
            for b in range(count):
                total += inverse[a, b] * vectors[1, b]
            cases[case, absent[a]] = vectors[0, absent[a]] = total
        if len(sums):
            for a in range(width):
                value = vectors[0, a]
                for b in range(width):
                    sums[owner, a, b] += value * vectors[0, b]
            for a in range(count):
                for b in range(count):
                    sums[owner, absent[a], absent[b]] += inverse[a, b]


@kernel
def _invert(matrix: np.ndarray, size: int) -> None:
    """The leading block, in place, by Gauss-Jordan. It is positive definite, so needs no pivoting."""
    for k in range(size):
        pivot = 1.0 / matrix[k, k]
        matrix[k, k] = 1.0
        for b in range(size):
            matrix[k, b] *= pivot
        for a in range(size):
            if a != k:
                factor = matrix[a, k]
                matrix[a, k] = 0.0
                for b in range(size):
                    matrix[a, b] -= factor * matrix[k, b]
