"""All that a scan reads, and its division into batches of neighbouring traits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.samples.variables import Variable, Variables
from ecap_dask.data.traits import Traits, load_traits
from ecap_dask.errors import EcapError
from ecap_dask.families import family_of
from ecap_dask.messages import counted
from ecap_dask.runs.digest import digest
from ecap_dask.runs.workspace import Workspace
from ecap_dask.scans.options import Region, ScanOptions
from ecap_dask.scans.positions import Genome, checked, read_positions
from ecap_dask.scans.windows import window_settings
from ecap_dask.settings import Settings

# Enough batches to keep a few hundred cores busy, of enough traits to share their reading.
_BATCHES, _LEAST_TRAITS, _MOST_TRAITS = 512, 4, 16


class Study:
    """``template`` is a dataset with the matrix, the samples and the covariates, whose y means nothing."""

    def __init__(self, template: Dataset, traits: Traits, options: ScanOptions) -> None:
        self.template = replace(template, y=np.zeros(len(template.y)), response="the traits", notices=[])
        self.traits, self.options = traits, options
        self.notices = list(dict.fromkeys([*template.notices, *traits.notices]))
        self.unfit = {trait: ("failed", reason) for trait, reason in traits.unreadable.items()}
        """By a trait's number, the status and reason of those that get no task."""
        self.regions: dict[int, Region] = {}
        self.spans: dict[int, range] = {}
        self.genome: Genome | None = None
        try:
            self.genome = Genome.of(template.matrix, options.variant_positions, self.notices)
        except EcapError:  # without windows, positions only adorn the results
            if options.window is not None or options.variant_positions is not None:
                raise
        if self.genome and options.window is not None:
            self._place(self.genome, options.window)

    @classmethod
    def load(
        cls, workspace: Workspace, data: dict[str, Any], options: ScanOptions, settings: Settings
    ) -> Study:
        """From files. ``data`` holds the arguments of ``load_datasets``."""
        return cls(
            *load_traits(
                **data, store_at=workspace.store_path, memory=settings.memory_bytes, settings=settings
            ),
            options,
        )

    @property
    def described(self) -> Dataset:
        """For the run's manifest: the template, with a y that changes whenever a trait does."""
        return replace(self.template, y=np.frombuffer(self.traits.fingerprint, np.uint8))

    def claim(self, workspace: Workspace, settings: Settings) -> Settings:
        """Record the scan, or check that it is the recorded one. Returns the settings that traits get."""
        family_of(settings).check_samples(self.template)
        settings = workspace.claim([self.described], settings, self.options.recorded)
        return settings if self.options.window is None else window_settings(settings, self.template)

    @cached_property
    def batches(self) -> list[PlannedBatch]:
        """They do not depend on the workers, so a scan can resume on any."""
        order = [trait for trait in range(len(self.traits.names)) if trait not in self.unfit]
        if self.spans:
            order.sort(key=lambda trait: (self.spans[trait].start, self.spans[trait].stop))
        size = min(max(len(order) // _BATCHES, _LEAST_TRAITS), _MOST_TRAITS)
        return [PlannedBatch(self, order[start : start + size]) for start in range(0, len(order), size)]

    @cached_property
    def copies(self) -> dict[int, int]:
        """The column of X that repeats a trait under its name, as when genes are regressed on each other."""
        matrix, names = self.template.matrix, self.traits.names
        if not matrix.has_feature_names:
            return {}
        variables = Variables(matrix, self.template.rows)
        shared = np.flatnonzero(pd.Index(names, dtype=object).isin(matrix.feature_names)).tolist()
        found = {
            t: variables.copy_in_matrix(
                Variable(names[t], self.traits.values(t), classes=self.traits.classes.get(t))
            )
            for t in shared
        }
        return {trait: column for trait, column in found.items() if column is not None}

    def _place(self, genome: Genome, window: int) -> None:
        traits = self.traits
        if self.options.positions is not None:
            places = read_positions(self.options.positions, "positions", traits.names, self.notices)
        elif traits.positions is not None:
            places = checked(traits.positions, traits.label, from_zero=True)
        else:
            raise EcapError(
                f"{traits.label} is no phenotype BED, so it does not say where its traits lie. Give "
                "--positions a table of trait, chromosome and position, or leave --window out."
            )
        rows = places[["chromosome", "start", "end"]].itertuples(index=False)
        for trait, (chromosome, start, end) in enumerate(rows):
            if np.isnan(start) or np.isnan(end):
                self.unfit.setdefault(trait, ("no position", "Its position is not given."))
                continue
            self.regions[trait] = region = Region(str(chromosome), int(start), int(end)).widened(window)
            self.spans[trait] = genome.span(region)
            if not self.spans[trait]:
                self.unfit.setdefault(trait, ("no variants", genome.why_empty(region)))
        if unplaced := int((~(genome.positions > 0)).sum()):
            self.notices.append(f"Without a position, and so in no window: {counted(unplaced, 'variant')}.")


@dataclass(frozen=True)
class TraitBatch:
    """Columns are those of X. Without windows, ``windows`` and ``variants`` are None."""

    traits: list[str]
    values: np.ndarray
    """Shape (traits, samples of the template), with NaN where a trait is missing."""
    itself: list[int]
    """For each trait, the column that is a copy of it, or -1."""
    windows: list[np.ndarray] | None
    variants: np.ndarray | None
    """The names of all the windows' columns, so that a worker need not load every name of the store."""

    def load(self) -> TraitBatch:
        return self


@dataclass(frozen=True)
class PlannedBatch:
    """Stands for a ``TraitBatch`` until a thread needs it or it is sent to a worker, so few are in memory."""

    study: Study
    traits: list[int]

    @property
    def fingerprint(self) -> bytes:
        batch = self.load()
        return digest(batch.traits, batch.values, batch.itself, batch.windows)

    def load(self) -> TraitBatch:
        study, windows, variants = self.study, None, None
        if study.genome and study.spans:
            windows = [study.genome.columns(study.spans[trait]) for trait in self.traits]
            variants = study.template.matrix.names_of(np.unique(np.concatenate(windows)))
        return TraitBatch(
            traits=[study.traits.names[trait] for trait in self.traits],
            values=np.array([study.traits.values(trait) for trait in self.traits]),
            itself=[study.copies.get(trait, -1) for trait in self.traits],
            windows=windows,
            variants=variants,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return TraitBatch, tuple(vars(self.load()).values())
