"""The p-value of a whole trait, such as a gene, from the statistics of its variants."""

from __future__ import annotations

import numpy as np

from ecap_dask.data.gwas.p_values import size_of

_DRAWS = 1000


def trait_p_value(minus_log10: np.ndarray, factor: np.ndarray | None, seed: int) -> float:
    """The chance of so small a best p-value, among z-scores with this LD and no effect.

    That is simulated. Beyond the reach of the draws, and without LD, it is Bonferroni's bound.
    """
    best = float(np.nanmax(minus_log10))
    bound = float(np.clip(len(minus_log10) * 10.0 ** -min(best, 320), 1e-300, 1.0))
    if factor is None or bound < 1 / _DRAWS:
        return bound
    noise = np.random.default_rng(seed).standard_normal((factor.shape[1], _DRAWS), np.float32)
    rows = factor.astype(np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-6)
    largest = np.max(
        [np.abs(part @ noise).max(axis=0) for part in np.array_split(rows, len(rows) // 1024 + 1)], 0
    )
    return min(bound, (int((largest >= size_of(np.array([best]))).sum()) + 1) / (_DRAWS + 1))
