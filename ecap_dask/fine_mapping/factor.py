"""A factor F of the LD, with F F' = R, whose rows serve as the working set's columns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ecap_dask.data.gwas.locus import Locus
from ecap_dask.data.gwas.memory import Allowance

_TOLERANCES = 1e-7, 1e-5, 1e-3  # of a variant's variance that may be left out: what rounding has spoilt
_PIVOTS = 256  # at a time


def factor_of(locus: Locus, components: int = 0) -> np.ndarray:
    """Shape (variants, dimensions). A row is shorter than 1 by what was left out.

    So many ``components`` of a panel's ancestry are regressed out first.
    """
    if locus.panel is None:
        assert locus.correlations is not None
        return _cholesky(locus.correlations, locus.allowance)
    rows = _standardised(locus.panel)
    if components:
        assert locus.ancestry is not None
        rows = projected_off(rows, locus.ancestry[:, :components])
    return rows if rows.shape[1] <= max(2 * len(rows), 1000) else _cholesky(rows @ rows.T, Allowance())


def projected_off(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    rows = rows - rows @ directions @ directions.T
    rows /= np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, rows), 1e-6))[:, None]
    return rows


def loadings_of(locus: Locus) -> np.ndarray:
    """Each variant's correlations with the components of the panel's ancestry."""
    if locus.panel is None or locus.ancestry is None:
        return np.zeros((len(locus.table), 0))
    lengths = np.sqrt(len(locus.panel) * locus.table["panel_variance"].to_numpy(float))
    return locus.panel.T @ locus.ancestry.astype(np.float32) / lengths[:, None]


def compressed(rows: np.ndarray) -> np.ndarray:
    """Rows with the same products, in no more dimensions than there are rows."""
    return rows if rows.shape[1] <= len(rows) else np.transpose(np.linalg.qr(rows.T, mode="r"))


def _standardised(panel: np.ndarray) -> np.ndarray:
    rows = np.array(panel.T, float, order="C")
    rows -= rows.mean(axis=1, keepdims=True)
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return rows


def _cholesky(correlations: np.ndarray, allowance: Allowance) -> np.ndarray:
    """With pivots, which stops at the rank. A matrix that is not semidefinite loses its negative part."""
    top = correlations[:8].astype(float)
    is_rounded = bool((top.astype(np.float32) == top).all() or (top.round(7) == top).all())
    for tolerance in _TOLERANCES[is_rounded:]:
        if (rows := _pivoted(correlations, tolerance, allowance)) is not None:
            break
    else:
        allowance.need(6 * correlations.nbytes, "rounding has made it indefinite")
        values, vectors = np.linalg.eigh(correlations)
        kept = values > max(-values[0], 1e-9)
        rows = (vectors[:, kept] * np.sqrt(values[kept])).astype(float, copy=False)
    rows /= np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, rows), 1.0))[:, None]
    return rows


def _pivoted(correlations: np.ndarray, tolerance: float, allowance: Allowance) -> np.ndarray | None:
    """None if it is indefinite. LAPACK alone would copy the matrix, where this holds only the factor."""
    left, parts = correlations.diagonal().astype(float), list[np.ndarray]()
    while (largest := left.max()) > tolerance:
        some = np.argsort(-left, kind="stable")[:_PIVOTS]
        rest = correlations[some].astype(float)
        for part in parts:
            rest -= part[some] @ part.T
        triangle, pivots, rank, _ = lapack.dpstrf(rest[:, some], tol=max(tolerance, largest / 16), lower=1)
        chosen = pivots[: max(rank, 1)] - 1
        parts.append(solve_triangular(triangle[: len(chosen), : len(chosen)], rest[chosen], lower=True).T)
        left -= np.einsum("ij,ij->i", parts[-1], parts[-1])
        left[some[chosen]] = 0.0
        if left.min() < -10 * tolerance:
            return None
        allowance.need_for_factor(correlations.nbytes, len(left), sum(part.shape[1] for part in parts))
    return np.hstack(parts)
