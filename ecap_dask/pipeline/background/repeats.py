"""Groups that show in X: repeated samples of one subject, clones, and families.

Two samples' distance is about 1 if they are unrelated, a half for siblings, and 0 for copies.
"""

from __future__ import annotations

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.pipeline.background.kinship import evenly
from ecap_dask.pipeline.passes import pieces, standardised

LEAST_COLUMNS = 20  # with fewer, equal rows are no surprise
_COLUMNS, _CELLS = (256, 1000), 2**23  # the fewest and most that are read; cells held at a time
_NEIGHBOURS = 32
# The ratio of the distances on the two sides of a group's edge: to show that there are any, and to count.
_CLEAR_GAP, _GAP = 1.25, 1.12
_FLOOR = 0.02  # added to each of those distances
SAME_GENOME, SAME_FAMILY = 0.25, 0.7  # the greatest distances of repeated genotypes, and of siblings
_TRIED, _LEAST_SHARE, _FEWEST_GROUPS = 64, 0.15, 5  # samples that are looked at first; those in groups
_LARGEST = 0.2  # of the samples. A larger cluster is a subtype or an ancestry.


def groups_in(
    matrix: Matrix, rows: np.ndarray, columns: np.ndarray, least: float = -1.0, most: float = 1.0
) -> np.ndarray | None:
    """A number for each of ``rows``, or None if few samples have a close match.

    A sample's matches are those before a gap in its distances, with all within ``least``, and none
    beyond ``most``.
    """
    n = len(rows)
    if len(columns) < LEAST_COLUMNS or n < 4 * _FEWEST_GROUPS:
        return None
    parts = pieces(evenly(columns, int(np.clip(_CELLS // n, *_COLUMNS))), n)
    values = np.vstack(
        [standardised(matrix, rows, np.zeros((0, n)), part)[0].astype(np.float32) for part in parts]
    )
    lengths = np.einsum("ij,ij->j", values, values) + np.float32(1e-12)

    def matches(samples: np.ndarray, gap: float) -> np.ndarray:
        """Pairs, shape (2, pairs)."""
        distances = 1 - 2 * (values[:, samples].T @ values) / (lengths[samples, None] + lengths)
        distances[np.arange(len(samples)), samples] = np.inf
        count = min(_NEIGHBOURS + 1, n // 4)
        nearest = np.sort(np.partition(distances, count)[:, :count])
        ratios = (nearest[:, 1:] + _FLOOR) / (nearest[:, :-1] + _FLOOR)
        edge = np.where(ratios.max(axis=1) > gap, nearest[np.arange(len(samples)), ratios.argmax(axis=1)], -1)
        own, other = np.nonzero(distances <= edge.clip(least, most)[:, None])
        small = np.bincount(own, minlength=len(samples))[own] < _LARGEST * n
        return np.array([samples[own], other])[:, small]

    tried = evenly(np.arange(n), _TRIED)
    if len(np.unique(matches(tried, _CLEAR_GAP)[0])) < _LEAST_SHARE * len(tried):
        return None
    pairs = np.hstack([matches(part, _GAP) for part in np.array_split(np.arange(n), n * n // _CELLS + 1)])
    groups = _gathered(pairs[:, np.isin(pairs[1] * n + pairs[0], pairs[0] * n + pairs[1])], n)
    sizes = np.bincount(groups)
    return (
        groups if sizes[sizes > 1].sum() >= _LEAST_SHARE * n and (sizes > 1).sum() >= _FEWEST_GROUPS else None
    )


def _gathered(pairs: np.ndarray, n: int) -> np.ndarray:
    """Each free sample takes its free matches, the one with the most first, so that families do not chain."""
    starts, leaders = np.searchsorted(pairs[0], np.arange(n + 1)), np.full(n, -1)
    for sample in np.argsort(-np.diff(starts), kind="stable").tolist():
        if leaders[sample] < 0:
            own = pairs[1, starts[sample] : starts[sample + 1]]
            leaders[own[leaders[own] < 0]] = leaders[sample] = sample
    return np.unique(leaders, return_inverse=True)[1]
