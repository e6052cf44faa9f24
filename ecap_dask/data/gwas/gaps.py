"""A panel's missing calls. Left at the mean they would shrink r, and so split one signal into two."""

from __future__ import annotations

import numpy as np

MANY = 0.05  # of a variant's calls
_REACH, _NEIGHBOURS, _ROUNDS = 100, 6, 2


def fill_from_neighbours(panel: np.ndarray, gaps: dict[int, np.ndarray]) -> None:
    """In place, by regression on the closest variants. ``gaps`` has the rows that each column lacks."""
    for column, rows in [*gaps.items()] * _ROUNDS:
        first, seen = max(column - _REACH, 0), np.delete(np.arange(len(panel)), rows)
        near = np.delete(panel[:, first : column + _REACH], column - first, axis=1)
        near -= near[seen].mean(axis=0)
        known, mean = near[seen], panel[seen, column].mean()
        products = (panel[seen, column] - mean) @ known
        best = np.argsort(-(products**2) / np.maximum(np.einsum("ij,ij->j", known, known), 1e-6))[
            :_NEIGHBOURS
        ]
        gram = known[:, best].T.astype(float) @ known[:, best]
        coef = np.linalg.solve(gram + np.diag(0.01 * gram.diagonal() + 1e-6), products[best])
        panel[rows, column] = mean + near[np.ix_(rows, best)] @ coef
