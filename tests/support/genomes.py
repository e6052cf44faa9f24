"""Small genomes of short regions, to fit in blocks."""

import numpy as np

from benchmarks import mosaics

WIDTH = 50
BLOCKS = {"blocks": "always", "random_state": 0}


def cohort(n, p, seed=0, families=False):
    rng = np.random.default_rng(seed)
    return np.hstack([*mosaics.regions(n, p, families, rng, None, WIDTH)]), rng
