"""What the data say of one block, given the other blocks' means and the background.

The scores X'H⁻¹r are exact. The information is approximate: the rest of the genome leaves each direction of
the block the same share of it, except along population structure, and the block's own part in the background
is then allowed for exactly. An error in the information acts only on the distance from the last mean.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecap_dask.execution.scratch import Scratch
from ecap_dask.execution.tasks import holding
from ecap_dask.model.columns import Response
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.error_model.outliers import Kin
from ecap_dask.model.sketch import sketch
from ecap_dask.model.working_set import damping_of
from ecap_dask.pipeline.background.kinship import Markers
from ecap_dask.pipeline.blocks.background import Solved, Structure
from ecap_dask.pipeline.passes import missing_code, pieces, read_columns, standardised

_PANEL_FRACTION = 0.2  # of the memory budget, for each of two panels of a block's columns
_ALL_PANELS = 0.6  # of all threads together
SKETCH = 512  # dimensions
_GLOBAL = 3.0  # an eigenvector is structure if it is so many times stronger than the block could make it
_DAMPED = 2.5  # the |z| from which a working response is checked against the exact likelihood


@dataclass(frozen=True)
class Samples:
    """The samples' side of every block."""

    plain: Contrasts
    scale: float  # of K, if it is made from the columns; else 0
    memory: int
    exact: Response | None  # of the covariates alone, if the response is a working one of a likelihood
    grams: Scratch
    kin: Kin | None  # if whole groups may be outliers


class Block(NamedTuple):
    places: np.ndarray
    held: np.ndarray  # those of its variants that have a mean, as indices
    means: np.ndarray  # per standardised column

    @classmethod
    def of(cls, places: np.ndarray, means: np.ndarray) -> Block:
        held = np.flatnonzero(own := means[places])
        return cls(places.astype(np.int32), held.astype(np.int32), own[held].astype(np.float32))

    @property
    def all_means(self) -> np.ndarray:
        return np.bincount(self.held, self.means, len(self.places)).astype(float)


class Evidence:
    """Scores and information are in units where σ² is 1, for standardised columns and effects over σ."""

    def __init__(
        self, markers: Markers, samples: Samples, structure: Structure, solved: Solved, block: Block
    ) -> None:
        self._markers, self._samples, self._solved, self.places = markers, samples, solved, block.places
        self.sigma = float(np.sqrt(solved.sigma2))
        self.means = block.all_means / self.sigma
        vectors = np.vstack([solved.residual / np.float32(self.sigma), structure.vectors])
        self.gram, products = self._read(samples.plain.noise.transposed(vectors).astype(np.float32))
        self.products, loadings = products[0], products[1:]
        is_global = structure.values > _GLOBAL * samples.scale * _largest_eigenvalue(self.gram)
        self._structure, loadings = structure.vectors[is_global], loadings[is_global]
        others = np.maximum(structure.values[is_global] - samples.scale * np.square(loadings).sum(axis=1), 0)
        lost = 1 - np.minimum(1 / (solved.h * others + 1 - solved.h) / solved.precision, 1)
        self.outer = solved.gain * (self.gram - (loadings.T * lost) @ loadings)
        """The information without the block's own part in the background."""
        self.outer[np.diag_indices(len(self.outer))] += 1e-9 * self.gram.diagonal()

    @cached_property
    def outer_scores(self) -> np.ndarray:
        return self.products + self.outer @ (self.means + self._solved.local * self.products)

    @cached_property
    def information(self) -> np.ndarray:
        from scipy.linalg import lapack

        if not (local := self._solved.local):
            return self.outer
        factor = lapack.dpotrf(np.eye(len(self.outer)) + local * self.outer)[0]
        inverse = lapack.dpotri(factor)[0]
        return (np.eye(len(inverse)) - inverse - np.triu(inverse, 1).T) / local

    @property
    def scores(self) -> np.ndarray:
        return self.products + self.information @ self.means

    @cached_property
    def outer_z(self) -> np.ndarray:
        return self.outer_scores / np.sqrt(self.outer.diagonal())

    @cached_property
    def damping(self) -> np.ndarray:
        """As in a ``WorkingSet``."""
        markers, exact, damping = self._markers, self._samples.exact, np.ones(len(self.places))
        notable = np.flatnonzero(np.abs(self.outer_z) > _DAMPED)
        for part in pieces(notable, len(markers.rows)) if exact and len(notable) else ():
            assert exact
            columns = markers.part.columns[self.places[part]]
            damping[part] = damping_of(
                standardised(markers.matrix, markers.rows, exact.basis, columns)[0], exact
            )
        return damping

    @cached_property
    def log_discounts(self) -> np.ndarray:
        """Of the evidence of variants that few groups carry."""
        markers, kin, discounts = self._markers, self._samples.kin, np.zeros(len(self.places))
        notable, n = np.flatnonzero(np.abs(self.outer_z) > _DAMPED), len(markers.rows)
        for part in pieces(notable, n) if kin and len(notable) else ():
            assert kin
            raw = read_columns(markers.matrix, markers.rows, markers.part.columns[self.places[part]])
            discounts[part] = kin.log_discounts(kin.carriers(raw, n, missing_code(markers.matrix)))
        return discounts

    def whitened(self, members: np.ndarray) -> np.ndarray:
        """These variants, given by their indices in any order, as rows."""
        wanted, back = np.unique(members, return_inverse=True)
        return self._panel(self.places[wanted], np.zeros((0, len(self._markers.rows)), np.float32))[0].T[back]

    def sketches(self, members: np.ndarray) -> np.ndarray:
        """Of these variants, beside any structure."""
        values = self.whitened(members)
        return sketch(values - values @ self._structure.T @ self._structure, SKETCH).astype(np.float16)

    def own_response(self, effects: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """About y less the other blocks and the background, given these effects of these whitened rows."""
        return self._solved.residual / (self.sigma * self._solved.gain) + effects @ rows

    def _read(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrix, and the products with these vectors."""
        samples, places, n = self._samples, self.places, len(self._markers.rows)
        if (gram := samples.grams.load(places)) is not None:
            return gram.astype(float), np.hstack([own for *_, own in self._chunks(places, vectors)])
        gram, products = np.empty((len(places),) * 2, np.float32), np.empty((len(vectors), len(places)))
        width = max(int(_PANEL_FRACTION * samples.memory) // (4 * n), 1)
        with holding(4 * n * min(len(places), 2 * width), int(_ALL_PANELS * samples.memory)):
            for start in range(0, len(places), width):
                one = slice(start, start + width)
                left, products[:, one] = self._panel(places[one], vectors)
                gram[one, one] = left.T @ left
                for other in (slice(first, first + width) for first in range(one.stop, len(places), width)):
                    gram[one, other] = left.T @ self._panel(places[other], vectors[:0])[0]
                    gram[other, one] = gram[one, other].T
                del left
        samples.grams.save(places, gram)
        return gram.astype(float), products

    def _chunks(
        self, places: np.ndarray, vectors: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        norms, sums = self._markers.part.norms[places], vectors.sum(axis=1, keepdims=True)
        for own, values, means in self._markers.pieces(places):
            yield own, values, means, (vectors @ values - sums * means) / norms[own]

    def _panel(self, places: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standardised and whitened columns, shape (n, places), and the raw ones' products."""
        plain, norms = self._samples.plain, self._markers.part.norms[places].astype(np.float32)
        panel, products = (
            np.empty((len(self._markers.rows), len(places)), np.float32),
            [np.zeros((len(vectors), 0))],
        )
        for own, values, means, found in self._chunks(places, vectors):
            values -= means
            if len(plain.weighted_basis) > 1 or not plain.noise.is_identity:
                values = plain.project(plain.noise.whiten(values.T).astype(np.float32, copy=False)).T
            np.multiply(values, 1 / norms[own], out=panel[:, own])
            products.append(found)
        return panel, np.hstack(products)


def _largest_eigenvalue(gram: np.ndarray) -> float:
    """Roughly."""
    vector = gram[np.square(gram).sum(axis=1).argmax()]
    for _ in range(6):
        vector = gram @ (vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))
