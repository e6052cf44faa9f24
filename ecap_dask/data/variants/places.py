"""A chromosome and a position as one sortable number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.variants.chromosomes import AMBIGUOUS, ChromosomesSeen, Naming, plain_chromosome

NOWHERE = -1
_BITS = 40
_PSEUDOAUTOSOMAL = {"25", "XY", "PAR1", "PAR2"}


class Chromosomes:
    """Numbers a file's chromosomes in the order in which they come."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self.names = list(names)
        self._codes = {plain_chromosome(name): code for code, name in enumerate(self.names)}

    def add(self, name: object) -> int:
        if (key := plain_chromosome(name)) in ("", "0"):
            return NOWHERE
        if key not in self._codes:
            self._codes[key] = len(self.names)
            self.names.append(as_cell(name).removesuffix(".0"))
        return self._codes[key]

    def find(self, name: object) -> int:
        """The chromosome that another file calls this."""
        if (key := plain_chromosome(name)) in self._codes:
            return self._codes[key]
        if key not in AMBIGUOUS:
            return NOWHERE
        naming = Naming.of(ChromosomesSeen.of(list(self._codes)), ChromosomesSeen.of([key]))
        same = [own for own in AMBIGUOUS if own in self._codes and naming.key(own) == naming.key(key)]
        # Where X comes in parts, take the like part.
        same.sort(key=lambda own: (own in _PSEUDOAUTOSOMAL) != (key in _PSEUDOAUTOSOMAL))
        return self._codes[same[0]] if same else NOWHERE

    def span(self, name: object, start: float, end: float) -> tuple[int, int]:
        """The first and last keys of a region; in the wrong order if there is no such chromosome."""
        if (code := self.find(name)) == NOWHERE:
            return 1, 0
        first, last = (int(min(max(edge, 0), 2**_BITS - 1)) for edge in (start, end))
        return (code << _BITS) + first, (code << _BITS) + last


def keys_of(codes: Any, positions: Any) -> np.ndarray:
    """Both have shape (p,), and a position may be NaN."""
    known = (codes >= 0) & (positions > 0)
    return np.where(
        known, (codes.astype(np.int64) << _BITS) + np.nan_to_num(positions).astype(np.int64), NOWHERE
    )


def natural_order(name: str) -> tuple[int, str]:
    key = plain_chromosome(name)
    return (int(key), "") if key.isdigit() else (2**31, key)
