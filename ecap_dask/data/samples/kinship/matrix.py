"""A kinship matrix as it was given: dense, a packed triangle or sparse."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ecap_dask.data.ids import SampleIds
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Values: TypeAlias = "np.ndarray | csr_array"
_STRIPE_CELLS = 2**19


@dataclass(frozen=True)
class Kinship:
    """It is not yet matched with any samples, and need not be square."""

    label: str
    values: Values
    """Shape (rows, columns); or one-dimensional, for a lower triangle packed row by row."""
    rows: SampleIds | None = None
    columns: SampleIds | None = None
    notices: list[str] = field(default_factory=list)
    unlisted: float | None = None
    """The diagonal of a sample that a list of pairs leaves out, where the format allows that."""
    ordered: bool = True
    """Whether the order of the samples means anything."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape if self.values.ndim == 2 else (math.isqrt(2 * len(self.values)),) * 2

    def take(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Single cells in float64. A binary file is read only where it is needed."""
        if self.values.ndim == 2:
            return np.asarray(self.values[rows, columns], np.float64)
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        return np.asarray(self.values[high * (high + 1) // 2 + low], np.float64)

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Values:
        """A copy of these rows and columns in float64, sparse if the matrix is."""
        if not isinstance(self.values, np.ndarray):
            return self.values[rows][:, columns]
        block = np.empty((len(rows), len(columns)))
        for stripe in stripes(block.shape):
            block[stripe] = self.take(rows[stripe, None], columns)
        return block


def stripes(shape: tuple[int, ...]) -> Iterator[slice]:
    """A few rows at a time, so that work on a large matrix needs no second one."""
    step = max(_STRIPE_CELLS // max(shape[1], 1), 1)
    return (slice(start, start + step) for start in range(0, shape[0], step))


def from_array(
    values: Any, label: str, rows: SampleIds | None = None, columns: SampleIds | None = None
) -> Kinship:
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise EcapError(
            f"{label} must be a matrix of numbers, samples by samples; it has shape {values.shape} "
            f"and type {values.dtype}."
        )
    if not isinstance(values, np.ndarray):
        from scipy.sparse import csr_array

        values = csr_array(values, dtype=np.float64)
    return Kinship(label, values, rows, columns)


def other_size(location: str, found: str, id_file: str, n: int) -> EcapError:
    return EcapError(
        f"{location} {found}, which is the wrong size for the {counted(n, 'sample')} of {id_file}. "
        "One of them is cut short, or they come from different runs: make both again."
    )
