"""Some neighbouring traits, as a task gets them."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ecap_dask.runs.digest import digest
from ecap_dask.scans.fits import TraitFit, Variants


@dataclass(frozen=True)
class TraitBatch:
    """Columns are those of X. Without windows, ``windows``, ``variants`` and ``elsewhere`` are None."""

    traits: list[str]
    values: np.ndarray
    """Shape (traits, samples of the template), with NaN where a trait is missing."""
    itself: list[int]
    """For each trait, the column that is a copy of it, or -1."""
    windows: list[np.ndarray] | None
    variants: Variants | None
    """The names and places of the windows' columns, so that a worker need not load all of the store's."""
    elsewhere: list[tuple[np.ndarray, str, np.ndarray | None]] | None
    """For each trait, the columns of its background, any warning of their lack, and any families."""
    learnt: list[np.ndarray] | None
    """Prior weights for each trait's window, in the second round of a scan with annotations."""

    @property
    def fingerprint(self) -> bytes:
        far = {id(array): array for columns, _, groups in self.elsewhere or () for array in (columns, groups)}
        warnings = [warning for _, warning, _ in self.elsewhere or ()]
        return digest(
            self.traits, self.values, self.itself, self.windows, [*far.values()], warnings, self.learnt
        )

    def load(self) -> TraitBatch:
        return self


@dataclass(frozen=True)
class BatchTexts:
    """A ``Describer``. Batches without windows share the names and places of ``everything``."""

    everything: Variants | None = field(compare=False)
    places: bytes

    def variants(self, batch: TraitBatch, fit: TraitFit) -> Variants:
        known = batch.variants or self.everything
        assert known
        rows = np.searchsorted(known["column"], fit.variants["column"])
        return fit.variants | {name: values[rows] for name, values in known.items()}


@dataclass(frozen=True)
class Deferred:
    """Stands for a batch until a thread needs it or it is sent to a worker, so that few are in memory."""

    load: Callable[[], Any]

    @property
    def fingerprint(self) -> bytes:
        return self.load().fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        """Neighbouring windows overlap and many columns are empty, so a batch compresses well."""
        content = pickle.dumps(self.load(), protocol=5)
        return _unpacked, (pa.compress(content, "zstd", asbytes=True), len(content))


def _unpacked(content: bytes, size: int) -> Any:
    return pickle.loads(pa.decompress(content, size, "zstd"))
