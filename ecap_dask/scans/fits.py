"""What a scan keeps of each fit, and what it asks of the thing that it scans: traits, or loci."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.remarks import Remarks
from ecap_dask.runs.workspace import Workspace
from ecap_dask.scans.options import Region
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from ecap_dask.scans.annotations import Annotations

MOST_VARIANTS = 50_000
"""Of a trait with more, only the most probable are written."""

Variants = dict[str, np.ndarray]
Weigher = Callable[[int, Variants], np.ndarray]
"""Learnt prior weights, from a trait's number and its variants' names and places."""


@dataclass
class TraitFit:
    """``row`` goes into traits.tsv. The arrays of ``variants`` have a value for each one that is written."""

    row: dict[str, Any]
    sets: list[tuple[float, float, bool]] = field(default_factory=list)
    """Each credible set's probability, least correlation, and whether it is fragile."""
    variants: Arrays = field(default_factory=dict)
    """Under ``signals``, shape (2, sets, variants): log Bayes factors, and z."""
    parts: list[Any] = field(default_factory=list)
    """In place of ``variants``, if the worker has written its rows: see ``rows.written``."""

    def keep(
        self, inference: Inference, table: Arrays, tested: np.ndarray, lead: str, remarks: Remarks
    ) -> None:
        """``table`` has a value for each column of the fit's X, of which those ``tested`` are kept."""
        fragile = {claim.credible_set for claim in remarks.fragile}
        summary, members, kept = inference.summary, inference.target.problem.members, tested
        self.row |= {
            "status": "ok",
            "variants": len(tested),
            "sets": len(summary.sets),
            **inference.any_effect,
            "lead_variant": lead,
            "lead_pip": float(summary.pips[summary.lead]),
            "fragile": bool(remarks.fragile),
            "warnings": " ".join(remarks.warnings),
            "notices": " ".join(filter(None, remarks.notices)),
        }
        self.sets = [
            (chance, purity, i in fragile) for i, (chance, purity) in enumerate(summary.sets.tolist())
        ]
        if len(tested) > MOST_VARIANTS:
            best = tested[
                np.lexsort((-table["minus_log10_p"][tested], -table["pip"][tested]))[:MOST_VARIANTS]
            ]
            kept = np.union1d(best, np.flatnonzero(table["credible_set"] >= 0))
        self.variants = {name: values[kept] for name, values in table.items()}
        places = np.searchsorted(members, kept).clip(max=len(members) - 1)
        self.variants["signals"] = np.where(members[places] == kept, summary.signals[:, :, places], np.nan)


Deliver = Callable[[Runner, str, Callable[..., Arrays], Sequence, tuple], Iterator[TraitFit]]
"""Runs a stage, from its name, its task, its batches and its shared arguments. The task returns ``pack``."""


def as_arrays(
    runner: Runner, stage: str, function: Callable[..., Arrays], items: Sequence, shared: tuple
) -> Iterator[TraitFit]:
    for arrays in runner.map(stage, function, items, shared=shared):
        yield from unpack(arrays)


class Describer(Protocol):
    def variants(self, batch: Any, fit: TraitFit) -> Variants:
        """As ``Scanned.variants``, on a worker."""


@dataclass(frozen=True)
class OwnTexts:
    """For fits that hold their variants' names and alleles, as JSON."""

    def variants(self, batch: Any, fit: TraitFit) -> Variants:
        own = dict(fit.variants)
        texts = json.loads(own.pop("texts").tobytes())
        return {name: np.array(values, object) for name, values in texts.items()} | own


class Scanned(Protocol):
    """Traits go by their numbers."""

    kind: str  # "traits" or "loci"
    from_statistics: bool
    names: list[str]
    samples: Any  # of each
    remarks: dict[int, str]
    regions: dict[int, Region]
    studies: list[str]
    """Their names, if there are several."""
    unfit: dict[int, tuple[str, str]]
    """The status and reason of those that get no task."""
    notices: list[str]
    warnings: list[str]
    annotations: Annotations | None

    @property
    def recorded(self) -> dict[str, Any]:
        """Its options, for scan.json."""

    @property
    def variant_columns(self) -> list[str]:
        """Those that ``variants`` gives, of the ones that not every scan has."""

    @property
    def describer(self) -> Describer: ...

    @property
    def batches(self) -> Sequence[list[int]]:
        """They do not depend on the workers, so a scan can resume on any."""

    def claim(self, workspace: Workspace, settings: Settings) -> Settings:
        """Record the scan, or check that it is the recorded one. Returns the settings that traits get."""

    def fit(
        self,
        batches: Sequence[list[int]],
        settings: Settings,
        runner: Runner,
        weigher: Weigher | None,
        deliver: Deliver,
    ) -> Iterator[TraitFit]:
        """In order. Batches that have a checkpoint are read from it."""

    def survey(self, batches: Sequence[list[int]], settings: Settings, runner: Runner) -> Iterator[TraitFit]:
        """Quick fits, which keep only their ``evidence`` on the prior."""

    def variants(self, fit: TraitFit) -> Variants:
        """The fit's own arrays, with the variants' names, places and alleles."""

    def own_region(self, trait: int) -> Region | None:
        """Where the trait itself lies."""

    def overview(self) -> pd.DataFrame | None:
        """``chromosome``, ``position`` and ``minus_log10_p``, for a Manhattan plot."""


def trait_seed(seed: int | None, trait: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}:{trait}".encode(errors="replace")).digest()[:4], "big")


def as_array(content: Any) -> np.ndarray:
    """JSON as bytes, for a task to return."""
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def pack(fits: Iterable[TraitFit]) -> Arrays:
    fits = list(fits)
    arrays = {f"{i}/{name}": array for i, fit in enumerate(fits) for name, array in fit.variants.items()}
    return {"described": as_array([[fit.row, fit.sets] for fit in fits]), **arrays}


def unpack(arrays: Arrays) -> Iterator[TraitFit]:
    for i, (row, sets) in enumerate(json.loads(arrays["described"].tobytes())):
        own = {name.partition("/")[2]: array for name, array in arrays.items() if name.startswith(f"{i}/")}
        yield TraitFit(row, sets, own)
