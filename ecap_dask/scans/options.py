"""What a scan has beyond the settings of a fit. Imports nothing heavy."""

from __future__ import annotations

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from ecap_dask.errors import EcapError

DISTANCE = "distance"  # the annotation that needs no file
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}


class Region(NamedTuple):
    """Positions count from 1, and both ends are inside."""

    chromosome: str
    start: int
    end: int

    @classmethod
    def parse(cls, text: str) -> Region:
        match = re.fullmatch(r"(.+):(\d[\d,]*)-(\d[\d,]*)", str(text).strip())
        region = match and cls(match[1], int(match[2].replace(",", "")), int(match[3].replace(",", "")))
        if not region or region.start > region.end:
            raise EcapError(f"--region must be like 1:1000000-3000000; got {text!r}.")
        return region

    def widened(self, window: int) -> Region:
        return Region(self.chromosome, max(self.start - window, 1), self.end + window)

    def __str__(self) -> str:
        return f"{self.chromosome}:{self.start}-{self.end}"


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """The positions are paths, or in Python data frames."""

    window: Any = None
    """Given as a number or as ``1Mb``; held in bases."""
    positions: Any = None
    variant_positions: Any = None
    min_maf: float = 0.0
    annotations: Any = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "annotations", as_tuple(self.annotations))
        if self.window is not None:
            object.__setattr__(self, "window", parse_distance(self.window))
        elif self.positions is not None:
            raise EcapError("Positions serve only to place windows. Add --window, or leave them out.")
        if not (isinstance(self.min_maf, Real) and 0 <= self.min_maf <= 0.5):
            raise EcapError(f"--min-maf must be a number from 0 to 0.5; got {self.min_maf!r}.")
        object.__setattr__(self, "min_maf", float(self.min_maf))

    @property
    def recorded(self) -> dict[str, Any]:
        return {"window": self.window, "min_maf": self.min_maf}


def as_tuple(given: Any) -> tuple[Any, ...]:
    return () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)


def parse_distance(distance: object) -> int:
    """Bases in a distance such as ``1Mb``, ``250kb`` or ``1e6``."""
    text = re.sub(r"[,_](?=\d{3}(?!\d))", "", str(distance).strip().lower())
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)(e\+?\d{1,2})?\s*([kmg]?)(?:bp?)?", text)
    bases = match and float(match[1] + (match[2] or "")) * _UNITS[match[3]]
    if bases is None or bases > 1e15 or abs(bases - round(bases)) > 1e-3:
        raise EcapError(f"--window must be a number of bases, such as 1Mb, 250kb or 5000; got {distance!r}.")
    return round(bases)
