"""Made-up families."""

import numpy as np


def sibships(rng, families, size, p):
    """Unlinked genotypes of full siblings, and each one's family."""
    parents, family = (
        rng.random((families, 4, p)) < rng.uniform(0.1, 0.5, p),
        np.repeat(np.arange(families), size),
    )
    picks = rng.integers(2, size=(2, len(family), p)) + np.array([0, 2])[:, None, None]
    return parents[family[:, None], picks, np.arange(p)].sum(axis=0, dtype=np.int8), family


def polygenic(rng, X, h):
    values = (X - X.mean(axis=0)) @ rng.normal(size=X.shape[1])
    return np.sqrt(h) * values / values.std() + np.sqrt(1 - h) * rng.normal(size=len(X))
