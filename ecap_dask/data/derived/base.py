"""A matrix whose values are computed from another's as they are read."""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.values import FLOAT32, FLOAT64


class Derived(Matrix):
    """It has the samples, features and chunks of its ``source``, and NaN for a missing cell.

    The source and the ``parameters`` determine its values.
    """

    def __init__(self, source: Matrix, *parameters: np.ndarray) -> None:
        super().__init__(source.shape, FLOAT64 if source.dtype == FLOAT64 else FLOAT32, source.label)
        self.source, self.notices, self._parameters = source, source.notices, parameters
        self.chunk_columns, self.in_memory = source.chunk_columns, source.in_memory

    @abstractmethod
    def _derive(self, block: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """From the source's values of these columns, which it must not change."""

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._derive(self.source.read(start, stop), np.arange(start, min(stop, self.shape[1])))

    def take(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        return self._derive(self.source.take(columns), np.asarray(columns, np.int64))

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(f"{type(self).__name__} {self.source.fingerprint}".encode())
        for each in self._parameters:
            digest.update(f"{each.shape}".encode() + each.tobytes())
        return digest.hexdigest()[:32]

    @property
    def samples(self) -> Axis:  # type: ignore[override]
        return self.source.samples

    @property
    def features(self) -> Axis:  # type: ignore[override]
        return self.source.features
