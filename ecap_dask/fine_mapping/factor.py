"""A factor F of the LD, with F F' = R, whose rows serve as the working set's columns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ecap_dask.data.gwas.locus import Locus

_TOLERANCES = 1e-7, 1e-5, 1e-3  # of a variant's variance that may be left out: what rounding has spoilt


def factor_of(locus: Locus) -> np.ndarray:
    """Shape (variants, dimensions). A row is shorter than 1 by what was left out."""
    if locus.panel is None:
        assert locus.correlations is not None
        return _cholesky(locus.correlations)
    rows = np.array(locus.panel.T, float, order="C")
    rows -= rows.mean(axis=1, keepdims=True)
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return rows if rows.shape[1] <= max(2 * len(rows), 1000) else _cholesky(rows @ rows.T)


def _cholesky(correlations: np.ndarray) -> np.ndarray:
    """With pivots, which stops at the rank. A matrix that is not semidefinite loses its negative part."""
    is_single = bool((correlations[:8].astype(np.float32) == correlations[:8]).all())
    for tolerance in _TOLERANCES[is_single or bool((correlations[:8].round(7) == correlations[:8]).all()) :]:
        triangle, pivots, rank, _ = lapack.dpstrf(correlations.T, tol=tolerance, lower=1)
        rows = np.tril(triangle[:, :rank])[np.argsort(pivots)]
        del triangle
        if (lengths := np.einsum("ij,ij->i", rows, rows)).max() < 1 + 10 * tolerance:
            break
    else:
        values, vectors = np.linalg.eigh(correlations)
        kept = values > max(-values[0], 1e-9)
        rows = vectors[:, kept] * np.sqrt(values[kept])
        lengths = np.einsum("ij,ij->i", rows, rows)
    return rows / np.sqrt(np.maximum(lengths, 1.0))[:, None]
