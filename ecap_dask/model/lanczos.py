"""Block Lanczos (Golub and Underwood 1977): a symmetric matrix, from its products with a few vectors.

One run gives the leading eigenvectors, and the products of the vectors that it starts from with any
smooth function of the matrix, such as (h K + (1 − h) I)⁻¹ for every h at once.
"""

from __future__ import annotations

import numpy as np

from ecap_dask.model.contrasts import product

_EXHAUSTED = 1e-9  # of a squared length: what is left of a product is then rounding


class Lanczos:
    """Multiply ``block`` by the matrix, and pass the product to ``extend``. Vectors are rows."""

    def __init__(self, start: np.ndarray) -> None:
        self._basis: list[np.ndarray] = []
        self._projected = np.zeros((0, 0))
        self.block = _orthonormal(start, float((start**2).sum(axis=1).max()))
        self._start = product(start, self.block.T)
        self._left = np.zeros((0, 0))  # the products of the last block's residuals
        self.eigenvalues, self._vectors = np.zeros(0), np.zeros((0, 0))

    def extend(self, multiplied: np.ndarray) -> None:
        self._basis.append(self.block)
        left, scale = multiplied.astype(np.float32), float((multiplied**2).sum(axis=1).max())
        size, width = len(self._projected) + len(left), len(left)
        row = np.zeros((width, size))
        for _ in range(2):  # once leaves the rounding of float32
            along = [left @ block.T for block in self._basis]
            for own, block in zip(along, self._basis, strict=True):
                left -= own @ block
            row += np.hstack(along)
        self._projected = np.pad(self._projected, (0, width))
        self._projected[-width:] = row
        values, vectors = np.linalg.eigh(self._projected)  # which reads the lower triangle
        self.eigenvalues, self._vectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
        self._left, self.block = left.astype(float) @ left.T, _orthonormal(left, scale)

    @property
    def coordinates(self) -> np.ndarray:
        """Of the start's rows along the approximate eigenvectors."""
        return self._start @ self._vectors[: self._start.shape[1]]

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """The vectors with these coordinates, in float32."""
        weights = (coordinates @ self._vectors.T).astype(np.float32)
        parts = np.split(weights, np.cumsum([len(block) for block in self._basis])[:-1], axis=1)
        total = np.zeros((len(weights), self._basis[0].shape[1]), np.float32)
        for own, block in zip(parts, self._basis, strict=True):
            total += own @ block
        return total

    def residual_lengths(self, coordinates: np.ndarray) -> np.ndarray:
        """Of the part of the matrix times each such vector that lies outside the basis."""
        last = coordinates @ self._vectors[-len(self._left) :].T
        return np.sqrt(np.maximum(((last @ self._left) * last).sum(axis=1), 0.0))


class Subspace:
    """For solves with h K + (1 − h) I whose right-hand sides are alike. Each builds on the earlier ones.

    It is used as ``Lanczos`` is, but ``aim`` chooses the next vector, as in Davidson's method (1975).
    """

    def __init__(self, n: int) -> None:
        self._basis = self._products = self.block = np.zeros((0, n), np.float32)
        self._projected, self._vectors, self.eigenvalues = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0)

    def aim(self, vector: np.ndarray) -> None:
        """``block`` is empty if the vector lies in the subspace already."""
        left = vector.astype(np.float32)[None]
        for _ in range(2):
            left = left - (left @ self._basis.T) @ self._basis
        self.block = _orthonormal(left, float(vector @ vector))

    def extend(self, multiplied: np.ndarray) -> None:
        self._basis = np.vstack([self._basis, self.block])
        self._products = np.vstack([self._products, multiplied], dtype=np.float32)
        self._projected = np.pad(self._projected, (0, 1))
        self._projected[-1] = self._basis @ self._products[-1]
        values, self._vectors = np.linalg.eigh(self._projected)
        self.eigenvalues = np.maximum(values, 0.0)

    def coordinates(self, vector: np.ndarray) -> np.ndarray:
        return product(vector, self._basis.T) @ self._vectors

    def combine(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vector with these coordinates, and the matrix times it."""
        weights = (self._vectors @ coordinates).astype(np.float32)
        return weights @ self._basis, weights @ self._products


def _orthonormal(rows: np.ndarray, scale: float) -> np.ndarray:
    rows = rows.astype(float)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > _EXHAUSTED * scale
    return ((vectors[:, kept] / np.sqrt(values[kept])).T @ rows).astype(np.float32)
