"""What else is known of the variants: regions, tables by name, and their distance from the trait."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.names import repeated
from ecap_dask.data.variants.chromosomes import (
    AMBIGUOUS,
    HUMAN_CODES,
    ChromosomesSeen,
    Naming,
    plain_chromosome,
)
from ecap_dask.data.variants.regions import read_regions
from ecap_dask.data.variants.weights import read_by_feature
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing
from ecap_dask.runs.digest import digest
from ecap_dask.scans.options import DISTANCE, Region

_NEAR = 1_000, 10_000, 100_000  # bases from the trait
_BED = r"\.(bed|narrowPeak|broadPeak)(\.\w+)?$"
Variants = dict[str, np.ndarray]


class _Regions(NamedTuple):
    names: list[str]
    reaches: dict[str, np.ndarray]  # by chromosome: ascending starts from 0, and the furthest end so far

    def at(self, variants: Variants, own: Region | None) -> np.ndarray:
        inside = np.zeros(len(variants["position"]), bool)
        codes, chromosomes = pd.factorize(variants["chromosome"])
        for code, chromosome in enumerate(chromosomes):
            for reaches in self._on(plain_chromosome(chromosome), variants):
                positions = variants["position"][codes == code]
                last = np.searchsorted(reaches[0], positions) - 1
                inside[codes == code] |= (last >= 0) & (reaches[1][last] >= positions)
        return inside[:, None]

    def _on(self, chromosome: str, variants: Variants) -> list[np.ndarray]:
        """The regions of a chromosome, under any of its names."""
        names = [chromosome]
        if chromosome in AMBIGUOUS:
            starts = {key: own[0, : None if key in HUMAN_CODES else 1] for key, own in self.reaches.items()}
            side = ChromosomesSeen.of(
                np.repeat([*starts], [*map(len, starts.values())]), np.hstack([*starts.values()])
            )
            naming = Naming.of(side, ChromosomesSeen.of(variants["chromosome"], variants["position"]))
            names = [name for name in AMBIGUOUS if naming.key(name) == naming.key(chromosome)]
        return [self.reaches[name] for name in names if name in self.reaches]


class _Table(NamedTuple):
    names: list[str]
    features: pd.Index
    values: np.ndarray  # with a last row of zeros, for the variants that it lacks

    def at(self, variants: Variants, own: Region | None) -> np.ndarray:
        return self.values[self.features.get_indexer(pd.Index(variants["feature"], dtype=object))]


class _Distance(NamedTuple):
    names: list[str]
    limits: list[int]

    def at(self, variants: Variants, own: Region | None) -> np.ndarray:
        assert own is not None
        gaps = np.maximum(own.start - variants["position"], variants["position"] - own.end)
        return gaps[:, None] <= np.array(self.limits)


class Annotations:
    def __init__(self, sources: Sequence[_Regions | _Table | _Distance]) -> None:
        self._sources, self.names = sources, [name for source in sources for name in source.names]
        if twice := repeated(self.names):
            raise EcapError(f"Two annotations are called {listing(twice)}. Rename a file or a column.")

    @classmethod
    def read(
        cls, given: Sequence[Any], window: int | None, has_positions: bool, notices: list[str]
    ) -> Annotations | None:
        """``window`` is None unless the traits have positions."""
        sources = [_source(each, window, notices) for each in given]
        if not has_positions and any(isinstance(source, _Regions) for source in sources):
            raise EcapError(
                "Regions need the variants' positions. Give --variant-positions, or a table by name."
            )
        return cls(sources) if sources else None

    @property
    def recorded(self) -> dict[str, Any]:
        parts = [
            [np.asarray(part) if isinstance(part, pd.Index) else part for part in s] for s in self._sources
        ]
        return {"annotations": f"{listing(self.names)} ({digest(parts).hex()[:12]})"}

    def at(self, variants: Variants, own: Region | None) -> np.ndarray:
        """Shape (variants, annotations), for a trait that lies in ``own``."""
        return np.hstack([source.at(variants, own) for source in self._sources], dtype=np.float32)


def _source(given: Any, window: int | None, notices: list[str]) -> _Regions | _Table | _Distance:
    location = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if location == DISTANCE:
        if window is None:
            raise EcapError(
                "The annotation `distance` needs traits with positions, and --window. Leave it out."
            )
        limits = [limit for limit in _NEAR if limit <= window / 2] or [window // 10]
        return _Distance([f"within {limit:,} bases of the trait" for limit in limits], limits)
    if re.search(_BED, location, re.IGNORECASE):
        return _regions(location, notices)
    table, label = read_by_feature(given, "annotations", notices)
    values = np.array(table, float, order="C")
    if (scaled := ~np.isin(values, (0, 1)).all(axis=0)).any():
        own = values[:, scaled]
        values[:, scaled] = (own - own.mean(axis=0)) / np.maximum(own.std(axis=0), 1e-300)
        notices.append(
            f"{label}: the effects of {listing(table.columns[scaled])} are per standard deviation."
        )
    notices.append(f"A variant that {label} lacks counts as 0, or as the mean of a measure.")
    return _Table(
        list(map(str, table.columns)), table.index, np.pad(values, ((0, 1), (0, 0))).astype(np.float32)
    )


def _regions(location: str, notices: list[str]) -> _Regions:
    regions = read_regions(location, "annotations", notices)
    keys = regions["chromosome"].map(
        {name: plain_chromosome(name) for name in regions["chromosome"].unique()}
    )
    by_key = regions[["start", "end"]].sort_values(["start", "end"]).groupby(keys)
    ordered = {key: own.to_numpy().T for key, own in by_key}
    reaches = {
        key: np.array([starts, np.maximum.accumulate(ends)]) for key, (starts, ends) in ordered.items()
    }
    return _Regions([re.sub(_BED, "", os.path.basename(location), flags=re.IGNORECASE)], reaches)
