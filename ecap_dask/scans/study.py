"""All that a scan reads, and its division into batches of neighbouring traits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.samples.variables import Variable, Variables
from ecap_dask.data.traits import Traits, load_traits
from ecap_dask.data.variants.positions import checked, read_positions
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.families import family_of
from ecap_dask.messages import counted, listing
from ecap_dask.pipeline.background.choice import Backgrounds
from ecap_dask.pipeline.features import Fillings, normalised
from ecap_dask.pipeline.studies.samples import names_of
from ecap_dask.pipeline.studies.search import check_settings
from ecap_dask.runs.digest import digest
from ecap_dask.runs.workspace import Workspace
from ecap_dask.scans.annotations import Annotations
from ecap_dask.scans.batches import BatchTexts, Deferred, TraitBatch
from ecap_dask.scans.fits import Deliver, TraitFit, Variants, Weigher, as_arrays
from ecap_dask.scans.options import Region, ScanOptions
from ecap_dask.scans.positions import Genome
from ecap_dask.scans.surroundings import Surroundings
from ecap_dask.scans.task import Keep, fit_batch, keep_evidence, keep_fit, keep_fit_and_test
from ecap_dask.settings import Settings

# Enough batches to keep a few hundred cores busy, of enough traits to share their reading.
_BATCHES, _LEAST_TRAITS, _MOST_TRAITS = 512, 4, 16
_MOST_SAMPLES = 0.8  # a trait with this share of them is about as related as all are


class Study:
    """``template`` is a dataset with the matrix, the samples and the covariates, whose y means nothing."""

    kind, from_statistics = "traits", False

    def __init__(self, template: Dataset, traits: Traits, options: ScanOptions) -> None:
        self.template = replace(
            template, y=np.zeros(len(template.y)), response="the traits", notices=[], warnings=()
        )
        self._given = self.template
        self.traits, self.options, self.names, self.samples = traits, options, traits.names, traits.counts
        classes = {trait: f"{own}." for trait, own in traits.classes.items()}
        self.remarks = classes | {
            t: f"{classes.get(t, '')} {text}".strip() for t, text in traits.remarks.items()
        }
        self.warnings = list(template.warnings)
        self.studies = [] if template.studies is None else names_of(template)
        self.notices = list(dict.fromkeys([*template.notices, *traits.notices]))
        self.unfit = {trait: ("failed", reason) for trait, reason in traits.unreadable.items()}
        """By a trait's number, the status and reason of those that get no task."""
        self.regions: dict[int, Region] = {}
        self.spans: dict[int, range] = {}
        self._own_regions: dict[int, Region] = {}
        self.genome: Genome | None = None
        try:
            self.genome = Genome.of(template.matrix, options.variant_positions, self.notices)
        except EcapError:  # without windows, positions only adorn the results
            if options.window is not None or options.variant_positions is not None:
                raise
        if self.genome and options.window is not None:
            self._place(self.genome, options.window)
        self.annotations = Annotations.read(
            options.annotations, options.window, self.genome is not None, self.notices
        )
        self._surroundings: Surroundings | None = None
        self._kept = Backgrounds(), Fillings()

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
        return replace(self._given, y=np.frombuffer(self.traits.fingerprint, np.uint8))

    def claim(self, workspace: Workspace, settings: Settings) -> Settings:
        if self.studies:
            check_settings(settings)
        family_of(settings).validation.check_samples(self.template)
        if settings.blocks not in ("auto", "none"):
            raise EcapError(
                "A scan fits each trait as one model, so --blocks has no meaning. Use `ecap fit`."
            )
        settings = workspace.claim([self.described], settings, self.recorded)
        (self.template,) = normalised([self.template], settings)  # once, and before windows are cut
        self.notices += self.template.notices
        self.template = replace(self.template, notices=[])
        if not (self.genome and self.spans):
            return settings
        self._surroundings = around = Surroundings(self.template, self.genome, settings)
        self.notices += around.notices
        warnings = {around.of(region).warning for trait, region in self.regions.items() if self.spans[trait]}
        self.warnings[:0] = sorted(warnings - {""})
        return settings if self._partial else around.settings

    @cached_property
    def _partial(self) -> set[int]:
        """The traits whose own samples are tested for relatives. A given kinship needs no test."""
        least = _MOST_SAMPLES * len(self.template.rows) if self.template.kinship is None else 0
        return {trait for trait, count in enumerate(self.samples) if count < least} - self.unfit.keys()

    def _around(self, trait: int) -> Surroundings:
        """Found when it is needed, so that a job of an array tests only its own traits."""
        assert self._surroundings
        if trait not in self._partial:
            return self._surroundings
        return self._surroundings.among(self.template.subset(~np.isnan(self.traits.values(trait))))

    def _tell_of_own_samples(self, traits: set[int]) -> None:
        whole, differing = self._surroundings, dict[str, list[str]]()
        assert whole
        for trait in sorted(traits):
            own = self._around(trait)
            elsewhere = own.of(self.regions[trait])
            if elsewhere.warning and elsewhere.warning not in self.warnings:
                self.warnings.insert(0, elsewhere.warning)
            if own.is_used != whole.is_used and (elsewhere.matrix or whole.is_used):
                verdict = (
                    own.notices[0] if own.is_used else "The samples are not related, and get no background."
                )
                differing.setdefault(verdict, []).append(self.names[trait])
        for verdict, names in differing.items():
            notice = (
                f"For {counted(len(names), 'trait')} with values in only some samples ({listing(names)}): "
            )
            if notice + verdict not in self.notices:
                self.notices.append(notice + verdict)

    @property
    def recorded(self) -> dict[str, Any]:
        return self.options.recorded | (self.annotations.recorded if self.annotations else {})

    @cached_property
    def batches(self) -> list[list[int]]:
        order = [trait for trait in range(len(self.names)) if trait not in self.unfit]
        if self.spans:
            order.sort(key=lambda trait: (self.spans[trait].start, self.spans[trait].stop))
        size = min(max(len(order) // _BATCHES, _LEAST_TRAITS), _MOST_TRAITS)
        return [order[start : start + size] for start in range(0, len(order), size)]

    def fit(
        self,
        batches: Sequence[list[int]],
        settings: Settings,
        runner: Runner,
        weigher: Weigher | None,
        deliver: Deliver,
    ) -> Iterator[TraitFit]:
        keep = keep_fit if weigher else keep_fit_and_test
        yield from self._map("Batches of traits", keep, batches, settings, runner, weigher, deliver)
        if self._surroundings:
            self._tell_of_own_samples(self._partial.intersection(chain(*batches)))

    def survey(self, batches: Sequence[list[int]], settings: Settings, runner: Runner) -> Iterator[TraitFit]:
        return self._map("Learning the prior", keep_evidence, batches, settings, runner, None)

    def _map(
        self,
        stage: str,
        keep: Keep,
        batches: Sequence[list[int]],
        settings: Settings,
        runner: Runner,
        weigher: Weigher | None,
        deliver: Deliver = as_arrays,
    ) -> Iterator[TraitFit]:
        runner.check_workers(self.template.matrix)
        shared = keep, self.template, settings, self.options.min_maf, *self._kept
        items = [Deferred(partial(self._load, traits, weigher)) for traits in batches]
        yield from deliver(runner, stage, fit_batch, items, shared)

    def _load(self, traits: list[int], weigher: Weigher | None) -> TraitBatch:
        matrix, windows, variants, elsewhere, learnt = self.template.matrix, None, None, None, None
        if self.genome and self._surroundings:
            windows = [self.genome.columns(self.spans[trait]) for trait in traits]
            columns = np.unique(np.concatenate(windows))
            variants = self._described(columns) | {"column": columns}
            around = (self._around(trait).of(self.regions[trait]) for trait in traits)
            elsewhere = [(each.columns, each.warning, each.groups) for each in around]
        if weigher:
            own = windows or [np.arange(matrix.shape[1])] * len(traits)
            learnt = [
                weigher(trait, self._described(columns)) for trait, columns in zip(traits, own, strict=True)
            ]
        names, values = [self.names[t] for t in traits], np.array([self.traits.values(t) for t in traits])
        itself = [self.copies.get(trait, -1) for trait in traits]
        return TraitBatch(names, values, itself, windows, variants, elsewhere, learnt)

    @cached_property
    def _alleles(self) -> Variants:
        table = self.template.matrix.annotations
        return {
            name: table[name].to_numpy(object) for name in ("counted_allele", "other_allele") if name in table
        }

    @property
    def variant_columns(self) -> list[str]:
        is_weighted = self.annotations or self.template.prior_weights is not None
        weights = ["prior_weight", "pip_unweighted"] if is_weighted else []
        return [*(["chromosome", "position"] if self.genome else []), *self._alleles, *weights]

    @cached_property
    def describer(self) -> BatchTexts:
        """The matrix's fingerprint covers its names, but not its places and alleles."""
        columns, genome = np.arange(self.template.matrix.shape[1]), self.genome
        texts = [*self._alleles.values(), *([np.asarray(genome.chromosomes, object)] if genome else [])]
        places = digest(genome.positions if genome else None, [pd.util.hash_array(one) for one in texts])
        has_windows = self.genome and self._surroundings
        return BatchTexts(None if has_windows else self._described(columns) | {"column": columns}, places)

    def variants(self, fit: TraitFit) -> Variants:
        return fit.variants | self._described(fit.variants["column"])

    def _described(self, columns: np.ndarray) -> Variants:
        table = {"feature": self.template.matrix.names_of(columns)}
        if self.genome:
            table["chromosome"] = np.asarray(self.genome.chromosomes[columns], dtype=object)
            table["position"] = self.genome.positions[columns].round()
        return table | {name: alleles[columns] for name, alleles in self._alleles.items()}

    def own_region(self, trait: int) -> Region | None:
        return self._own_regions.get(trait)

    def overview(self) -> None:
        return None

    @cached_property
    def copies(self) -> dict[int, int]:
        """The column of X that repeats a trait under its name, as when genes are regressed on each other."""
        matrix, names = self._given.matrix, self.traits.names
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
        self.notices += genome.meet(places["chromosome"], places["start"])
        rows = places[["chromosome", "start", "end"]].itertuples(index=False)
        for trait, (chromosome, start, end) in enumerate(rows):
            if np.isnan(start) or np.isnan(end):
                self.unfit.setdefault(trait, ("no position", "Its position is not given."))
                continue
            self._own_regions[trait] = Region(str(chromosome), int(start), int(end))
            self.regions[trait] = region = self._own_regions[trait].widened(window)
            self.spans[trait] = genome.span(region)
            if not self.spans[trait]:
                self.unfit.setdefault(trait, ("no variants", genome.why_empty(region)))
        if unplaced := int((~(genome.positions > 0)).sum()):
            self.notices.append(f"Without a position, and so in no window: {counted(unplaced, 'variant')}.")
