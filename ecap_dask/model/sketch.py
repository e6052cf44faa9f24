"""Short vectors with about the same correlations, by a count sketch (Charikar et al. 2002).

Each sample is added, with a random sign, to one of a few dimensions. Unlike a sample of people, that keeps
the carriers of every rare variant. A correlation errs by about one over the root of the dimensions.
"""

from __future__ import annotations

import numpy as np


def sketch(values: np.ndarray, dimensions: int) -> np.ndarray:
    """Of each row, at unit length."""
    n, width = values.shape[1], min(values.shape[1], dimensions)
    signed = values * np.random.default_rng(0).choice(np.array([-1, 1], np.float32), n)
    sums = signed[:, : n - n % width].reshape(len(values), n // width, width).sum(axis=1)
    sums[:, : n % width] += signed[:, n - n % width :]
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-30)
