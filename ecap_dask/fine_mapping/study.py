"""Every locus of a GWAS, or every gene of an eQTL study, as a scan."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.loci import LocusPlan, Map, find_loci
from ecap_dask.data.gwas.standard import ALLELES_ASSUMED, WARNINGS
from ecap_dask.errors import EcapError, Failures
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.fine_mapping.filters import Filters
from ecap_dask.fine_mapping.fit import LocusFit, check_settings, fit_locus
from ecap_dask.fine_mapping.inputs import Inputs
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.fine_mapping.traits import trait_p_value
from ecap_dask.messages import with_code
from ecap_dask.model import p_values
from ecap_dask.pipeline.background.kinship import evenly
from ecap_dask.pipeline.remarks import Remarks
from ecap_dask.runs.digest import digest
from ecap_dask.runs.workspace import Workspace
from ecap_dask.scans.annotations import Annotations
from ecap_dask.scans.batches import Deferred
from ecap_dask.scans.fits import (
    Deliver,
    OwnTexts,
    TraitFit,
    Variants,
    Weigher,
    as_arrays,
    pack,
    trait_seed,
)
from ecap_dask.scans.options import Region
from ecap_dask.scans.shared_prior import evidence_of
from ecap_dask.settings import Settings

PLOTTED = 30_000
CHECKED = 20  # loci, for names that match the prior weights'
TEXTS = {"feature": "variant", **{name: name for name in ("chromosome", "effect_allele", "other_allele")}}


@dataclass(frozen=True)
class LocusBatch:
    name: str
    table: pd.DataFrame
    """With ``prior_weight``, if there are any."""
    notices: list[str]
    is_trait: bool
    allele_doubt: str
    """That of the whole file."""

    @property
    def fingerprint(self) -> bytes:
        return digest(self.name, pd.util.hash_pandas_object(self.table).to_numpy())

    def load(self) -> LocusBatch:
        return self


Task = tuple[Callable[..., Arrays], tuple[Any, ...]]  # with the arguments that all loci share
_Keep = Callable[[LocusFit, list[str], LocusBatch, TraitFit], None]


class OfStatistics(ABC):
    """The part of ``scans.fits.Scanned`` that is the same for one study and for several."""

    describer, from_statistics = OwnTexts(), True
    names: list[str]
    annotations: Annotations | None
    _options: LociOptions

    @property
    def recorded(self) -> dict[str, Any]:
        learnt = self.annotations.recorded if self.annotations else {}
        return {
            "window": None,
            "min_maf": self._options.min_maf,
            "threshold": self._options.threshold,
            **learnt,
        }

    @property
    def variant_columns(self) -> list[str]:
        weights = (
            ["prior_weight", "pip_unweighted"]
            if self.annotations or self._options.prior_weights is not None
            else []
        )
        return ["chromosome", "position", "effect_allele", "other_allele", *weights]

    @property
    def batches(self) -> list[list[int]]:
        return [[locus] for locus in range(len(self.names))]

    def variants(self, fit: TraitFit) -> Variants:
        return self.describer.variants(None, fit)

    def own_region(self, trait: int) -> None:
        return None

    def fit(
        self,
        batches: Sequence[list[int]],
        settings: Settings,
        runner: Runner,
        weigher: Weigher | None,
        deliver: Deliver,
    ) -> Iterator[TraitFit]:
        function, shared = self._task(False, settings)
        yield from deliver(runner, "Loci", function, self._items(batches, weigher), shared)

    def survey(self, batches: Sequence[list[int]], settings: Settings, runner: Runner) -> Iterator[TraitFit]:
        function, shared = self._task(True, settings)
        yield from as_arrays(runner, "Learning the prior", function, self._items(batches, None), shared)

    def _items(self, batches: Sequence[list[int]], weigher: Weigher | None) -> list[Deferred]:
        return [Deferred(partial(self._load, locus, weigher)) for (locus,) in batches]

    @abstractmethod
    def _task(self, is_survey: bool, settings: Settings) -> Task: ...

    @abstractmethod
    def _load(self, locus: int, weigher: Weigher | None) -> Any:
        """What that task gets of one locus."""


class Loci(OfStatistics):
    def __init__(
        self, options: LociOptions, workspace: Workspace, spread: Callable[[], Map] | None = None
    ) -> None:
        if options.ld is not None:
            raise EcapError("Every locus needs --reference, the genotypes of a panel. --ld serves one locus.")
        self._inputs, self._options = Inputs(options, workspace.work, several=True), options
        statistics = self._inputs.statistics
        if self._inputs.weights and self._inputs.weights.names is None:
            raise EcapError("For every locus, give prior_weights by the variants' names.")
        self.kind = "traits" if len(statistics.traits) > 1 else "loci"
        if self.kind == "traits" and options.loci is not None:
            raise EcapError(
                f"{statistics.label} has several traits, each a locus. For --loci, choose one with --trait."
            )
        plans = [] if self.kind == "traits" else self._plans(spread)
        self.names = [plan.name for plan in plans] or statistics.traits
        self.regions = {i: Region(plan.chromosome, plan.start, plan.end) for i, plan in enumerate(plans)}
        self.remarks = {i: " ".join(plan.notices) for i, plan in enumerate(plans)}
        self.samples: Any = np.nan
        self.studies: list[str] = []
        self.unfit: dict[int, tuple[str, str]] = {}
        told = [*statistics.notices, *self._inputs.ld.notices]
        self.warnings = [notice for code in WARNINGS for notice in with_code(told, code)]
        self.notices = [notice for notice in told if notice not in self.warnings]
        if weights := self._inputs.weights:  # one locus may lack them, but not most
            some = evenly(np.arange(len(self.names)), CHECKED)
            tables = [*map(self._table, some.tolist())]
            weights.of(np.concatenate([table["variant"].to_numpy(object) for table in tables]), [])
        self.annotations = Annotations.read(options.annotations, None, True, self.notices)

    def _plans(self, spread: Callable[[], Map] | None) -> list[LocusPlan]:
        options, inputs = self._options, self._inputs
        limits: dict[str, Any] = {
            "threshold": options.threshold,
            "window": options.window,
            "loci": options.loci,
            "spread": spread,
        }
        if not (plans := find_loci(inputs.statistics, inputs.ld, **limits, wanted=inputs.filters.passing)):
            raise EcapError(
                f"No variant of {inputs.statistics.label} has a p-value under {options.threshold:g}, so "
                "there is no locus. Raise --threshold, or give --loci or --region."
            )
        return plans

    def _table(self, locus: int) -> pd.DataFrame:
        statistics = self._inputs.statistics
        return (
            statistics.within(*self.regions[locus])
            if self.regions
            else statistics.of_trait(self.names[locus])
        )

    def claim(self, workspace: Workspace, settings: Settings) -> Settings:
        check_settings(settings)
        return workspace.claim(self._inputs.described(list(self.regions.values())), settings, self.recorded)

    def _task(self, is_survey: bool, settings: Settings) -> Task:
        inputs = self._inputs
        inputs.ld.ancestry  # noqa: B018  # computed here once, and not by every worker
        keep = _keep_evidence if is_survey else _keep_fit
        return _fit, (keep, inputs.ld, inputs.statistics.label, inputs.filters, settings)

    def _load(self, locus: int, weigher: Weigher | None) -> LocusBatch:
        table, given, notices = (
            self._table(locus),
            self._inputs.weights,
            list[str](),
        )
        if len(table) and (given or weigher):
            variants = {name: table[own].to_numpy(object) for name, own in TEXTS.items()}
            weights = given.of(variants["feature"], notices, strict=False) if given else np.ones(len(table))
            if weigher:
                weights = weights * weigher(locus, variants | {"position": table["position"].to_numpy(float)})
            table = table.assign(prior_weight=weights)
        doubts = with_code(self._inputs.statistics.notices, ALLELES_ASSUMED)
        return LocusBatch(self.names[locus], table, notices, self.kind == "traits", " ".join(doubts))

    def overview(self) -> pd.DataFrame | None:
        if self.kind == "traits":
            return None
        table = self._inputs.statistics.for_plot(PLOTTED)
        return table[["chromosome", "position"]].assign(
            minus_log10_p=p_values.of_z(table["z"].to_numpy(float))
        )


@task("locus")
def _fit(
    keep: _Keep,
    ld: LdSource,
    label: str,
    filters: Filters,
    settings: Settings,
    planned: LocusBatch | Deferred,
) -> Arrays:
    batch, failures = planned.load(), Failures()
    fit = TraitFit({"trait": batch.name, "seed": trait_seed(settings.seed, batch.name)})
    with failures.of(batch.name):
        locus = filters.locus(batch.table, ld, label)
        condition = batch.table["variant"][batch.table["variant"].isin(filters.condition)].unique().tolist()
        found = fit_locus(locus, None, replace(settings, seed=fit.row["seed"]), Runner(), condition)
        keep(found, [*ld.notices], batch, fit)
    if reason := failures.reasons.get(batch.name):
        fit = TraitFit(
            {**{name: fit.row[name] for name in ("trait", "seed")}, "status": "failed", "reason": reason}
        )
    return pack([fit])


def _keep_evidence(found: LocusFit, told: list[str], batch: LocusBatch, fit: TraitFit) -> None:
    if found.evidence.factor is not None:  # the answer that needs no LD supposes one signal
        fit.variants = {"evidence": evidence_of(found.inference.target, found.inference.posterior)}


def _keep_fit(found: LocusFit, told: list[str], batch: LocusBatch, fit: TraitFit) -> None:
    """``told`` are the notices that the whole scan has already."""
    given = found.locus.table
    target, summary = found.inference.target, found.inference.summary
    table = found.table(target.problem.family.likelihood.effects(target.joint, summary.thinned, None))
    table |= {"position": given["position"].to_numpy(float), "row": np.arange(len(given))}
    table |= {name: found.tests[name] for name in ("conditional_z", "signal_probability")}
    table["z"], groups = given["z"].to_numpy(float), found.tests["unexplained_lead"]
    own = [notice for notice in found.notices if notice not in told]
    remarks = Remarks([], [found.why_no_set, found.evidence.ld_fit, *batch.notices, *own], found.warnings)
    lead = str(given["variant"].iloc[found.evidence.members[summary.lead]])
    evidence = found.evidence
    fit.keep(
        found.inference, table, np.union1d(evidence.members, np.flatnonzero(pd.notna(groups))), lead, remarks
    )
    kept = given.iloc[fit.variants["row"]].astype(object)
    texts = {name: kept[own].where(kept[own].notna(), None).tolist() for name, own in TEXTS.items()}
    texts["unexplained_lead"] = groups[fit.variants["row"]].tolist()
    fit.variants["texts"] = np.frombuffer(json.dumps(texts).encode(), np.uint8)
    p_value = float(table["p_value"].min())
    if batch.is_trait:
        p_value = trait_p_value(found.conditional_tests, evidence.factor, fit.row["seed"])
    fit.row |= {
        "samples": found.n or np.nan,
        "variants": len(evidence.members),
        "p_value": p_value,
        "ld": evidence.ld,
        "effective_ld_samples": evidence.nu if evidence.ld == "panel" else np.nan,
        "unexplained": len(set(groups) - {None}),
        "allele_doubt": f"{batch.allele_doubt} {found.allele_doubt}".strip(),
    }
