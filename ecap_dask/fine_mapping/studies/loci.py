"""Every locus that any of several studies finds, or their combination, as a scan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.loci import LocusPlan, Map, find_loci
from ecap_dask.data.gwas.standard import ALLELES_ASSUMED, WARNINGS
from ecap_dask.data.variants.places import NOWHERE, Chromosomes
from ecap_dask.errors import EcapError, Failures, NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.fine_mapping.filters import Filters
from ecap_dask.fine_mapping.fit import check_settings
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.fine_mapping.studies.fit import JointLocus, fit_parts
from ecap_dask.fine_mapping.studies.genome import combined_hits
from ecap_dask.fine_mapping.studies.inputs import StudiesInputs, naming
from ecap_dask.fine_mapping.studies.parts import Part
from ecap_dask.fine_mapping.studies.remarks import shared_panel
from ecap_dask.fine_mapping.study import CHECKED, PLOTTED, TEXTS, OfStatistics, Task
from ecap_dask.messages import with_code
from ecap_dask.model import p_values
from ecap_dask.pipeline.background.kinship import evenly
from ecap_dask.pipeline.remarks import Remarks
from ecap_dask.pipeline.studies import overlap, search
from ecap_dask.pipeline.studies.tables import of_study
from ecap_dask.runs.digest import digest
from ecap_dask.runs.workspace import Workspace
from ecap_dask.scans.annotations import Annotations
from ecap_dask.scans.batches import Deferred
from ecap_dask.scans.fits import (
    TraitFit,
    Weigher,
    as_array,
    pack,
    trait_seed,
)
from ecap_dask.scans.options import Region
from ecap_dask.scans.shared_prior import evidence_of
from ecap_dask.scans.studies import keep_joint_fit
from ecap_dask.settings import Settings


class _Source(NamedTuple):
    name: str
    ld: LdSource
    label: str
    filters: Filters


@dataclass(frozen=True)
class JointBatch:
    name: str
    tables: list[pd.DataFrame]
    weights: pd.Series | None
    """The prior's, by the variants' names."""
    notices: list[str]
    allele_doubt: str

    @property
    def fingerprint(self) -> bytes:
        frames = [*self.tables, *([] if self.weights is None else [self.weights])]
        return digest(self.name, [pd.util.hash_pandas_object(frame).to_numpy() for frame in frames])

    def load(self) -> JointBatch:
        return self


class JointLoci(OfStatistics):
    kind = "loci"

    def __init__(
        self, options: LociOptions, workspace: Workspace, spread: Callable[[], Map] | None = None
    ) -> None:
        self._inputs, self._options = StudiesInputs(options, workspace.work), options
        each, self.studies = self._inputs.each, list(self._inputs.each)
        self._sources = [
            _Source(name, own.ld, own.statistics.label, own.filters) for name, own in each.items()
        ]
        if any(own.ld.matrix is not None for own in each.values()):
            raise EcapError("Every locus needs --reference, the genotypes of a panel. --ld serves one locus.")
        plans = _plans(self._inputs, options, spread)
        self.names = [plan.name for plan in plans]
        self.regions = {i: Region(plan.chromosome, plan.start, plan.end) for i, plan in enumerate(plans)}
        self.remarks = {i: " ".join(plan.notices) for i, plan in enumerate(plans)}
        self.samples: Any = np.nan
        self.unfit: dict[int, tuple[str, str]] = {}
        told = [
            of_study(name, text)
            for name, own in each.items()
            for text in (*own.statistics.notices, *own.ld.notices)
        ]
        self.warnings = [notice for code in WARNINGS for notice in with_code(told, code)]
        self.notices = [notice for notice in told if notice not in self.warnings]
        self.notices += shared_panel({name: own.ld for name, own in each.items()})
        self.warnings += overlap.in_words(self._inputs.correlations, self.studies)
        if weights := self._inputs.weights:  # one locus may lack them, but not most
            some = evenly(np.arange(len(plans)), CHECKED).tolist()
            names = pd.concat([table["variant"] for locus in some for table in self._tables(locus)])
            weights.of(names.drop_duplicates().to_numpy(object), [])
        self.annotations = Annotations.read(options.annotations, None, True, self.notices)

    def claim(self, workspace: Workspace, settings: Settings) -> Settings:
        check_settings(settings)
        search.check_settings(settings)
        return workspace.claim(self._inputs.described(list(self.regions.values())), settings, self.recorded)

    def _task(self, is_survey: bool, settings: Settings) -> Task:
        for source in self._sources:
            source.ld.ancestry  # noqa: B018  # computed here once, and not by every worker
        settings = replace(settings, lam=None) if is_survey else settings
        return _fit, (is_survey, self._sources, self._inputs.correlations, settings)

    def _tables(self, locus: int) -> list[pd.DataFrame]:
        return [own.statistics.within(*self.regions[locus]) for own in self._inputs.each.values()]

    def _load(self, locus: int, weigher: Weigher | None) -> JointBatch:
        tables, given, weights, notices = self._tables(locus), self._inputs.weights, None, list[str]()
        if (given or weigher) and (filled := [table for table in tables if len(table)]):
            table = pd.concat(filled).drop_duplicates("variant")
            variants = {name: table[own].to_numpy(object) for name, own in TEXTS.items()}
            values = given.of(variants["feature"], notices, strict=False) if given else np.ones(len(table))
            if weigher:
                values = values * weigher(locus, variants | {"position": table["position"].to_numpy(float)})
            weights = pd.Series(values, variants["feature"])
        doubts = " ".join(with_code(self.notices, ALLELES_ASSUMED))
        return JointBatch(self.names[locus], tables, weights, notices, doubts)

    def overview(self) -> pd.DataFrame:
        """Each study's own tests, in one plot."""
        count, spelling = PLOTTED // len(self.studies), Chromosomes()
        table = pd.concat([own.statistics.for_plot(count) for own in self._inputs.each.values()])
        names = {name: spelling.names[_code(spelling, name)] for name in table["chromosome"].unique()}
        table = table.assign(
            chromosome=table["chromosome"].map(names), minus_log10_p=p_values.of_z(table["z"])
        )
        return table[["chromosome", "position", "minus_log10_p"]].reset_index(drop=True)


def _code(spelling: Chromosomes, name: str) -> int:
    return code if (code := spelling.find(name)) != NOWHERE else spelling.add(name)


def _plans(inputs: StudiesInputs, options: LociOptions, spread: Callable[[], Map] | None) -> list[LocusPlan]:
    """Each study in turn merges the loci that its LD links, and splits those that are too large for it."""
    for name, own in inputs.each.items():
        with naming(name):
            own.statistics.locate(own.ld)
            own.statistics.within("", 0, 0)  # refuses those with no positions
    loci, plans = _around_hits(inputs, options) if options.loci is None else options.loci, list[LocusPlan]()
    for own in inputs.each.values():
        before = plans
        plans = find_loci(
            own.statistics,
            own.ld,
            threshold=options.threshold,
            window=options.window,
            loci=loci,
            spread=spread,
            wanted=own.filters.passing,
        )
        for i, plan in enumerate(plans):
            told = [text for earlier in before if _overlap(earlier, plan) for text in earlier.notices]
            plans[i] = replace(plan, notices=tuple(dict.fromkeys([*told, *plan.notices])))
        rows = [(one.chromosome, one.start, one.end, one.name * (one.name != one.region)) for one in plans]
        loci = pd.DataFrame(rows, columns=["chromosome", "start", "end", "name"])
    return plans


def _overlap(one: LocusPlan, other: LocusPlan) -> bool:
    return one.chromosome == other.chromosome and one.start <= other.end and other.start <= one.end


def _around_hits(inputs: StudiesInputs, options: LociOptions) -> pd.DataFrame:
    if not 0 < options.threshold < 1:
        raise EcapError(f"The threshold must lie between 0 and 1; got {options.threshold!r}.")
    size, statistics = float(-ndtri(options.threshold / 2)), [own.statistics for own in inputs.each.values()]
    found = [own.stronger_than(size) for own in statistics]
    found.append(combined_hits(statistics, size, np.array(overlap.inflation(inputs.correlations))))
    if not (found := [own[["chromosome", "position"]] for own in found if len(own)]):
        raise EcapError(
            f"No variant has a p-value under {options.threshold:g} in any study or in their combination, so "
            "there is no locus. Raise --threshold, or give --loci or --region."
        )
    hits, spelling, rows, window = pd.concat(found), Chromosomes(), [], int(options.window)
    codes = {name: _code(spelling, name) for name in hits["chromosome"].unique()}
    for code, own in hits["position"].groupby(hits["chromosome"].map(codes).to_numpy()):
        positions = np.sort(own.to_numpy(np.int64))
        for run in np.split(positions, np.flatnonzero(np.diff(positions) > 2 * window) + 1):
            rows.append((spelling.names[code], max(run[0] - window, 1), run[-1] + window))
    return pd.DataFrame(rows, columns=["chromosome", "start", "end"])


@task("joint-locus")
def _fit(
    is_survey: bool,
    sources: list[_Source],
    known: np.ndarray,
    settings: Settings,
    planned: JointBatch | Deferred,
) -> Arrays:
    batch, failures = planned.load(), Failures()
    start = {"trait": batch.name, "seed": trait_seed(settings.seed, batch.name)}
    fit = TraitFit(dict(start))

    def weigher(variants: pd.DataFrame) -> np.ndarray | None:
        weights = batch.weights
        return (
            None
            if weights is None
            else variants["variant"].map(weights).fillna(weights.median()).to_numpy(float)
        )

    with failures.of(batch.name):
        parts, remarks = _parts(sources, batch, settings.memory)
        own, seeded = np.ix_(list(parts), list(parts)), replace(settings, seed=fit.row["seed"])
        found = fit_parts(list(parts.values()), weigher, known[own], seeded, Runner())
        if not is_survey:
            _keep(found, remarks, [source.name for source in sources], fit)
            fit.row["allele_doubt"] = f"{batch.allele_doubt} {found.allele_doubt}".strip()
        elif found.ld != "none":  # the answer that needs no LD supposes one signal
            fit.variants = {
                "evidence": evidence_of(found.fit.inference.target, found.fit.inference.posterior)
            }
    if reason := failures.reasons.get(batch.name):
        fit = TraitFit(start | {"status": "failed", "reason": reason})
    return pack([fit])


def _parts(sources: list[_Source], batch: JointBatch, memory: int | str) -> tuple[dict[int, Part], Remarks]:
    """By the studies' numbers. One that has nothing here, or whose panel lacks the locus, stops no other."""
    parts, remarks = {}, Remarks([], list(batch.notices), [])
    for k, (source, table) in enumerate(zip(sources, batch.tables, strict=True)):
        try:
            locus = source.filters.locus(table, source.ld, source.label, memory)
        except EcapError as error:
            said = remarks.warnings if table["z"].notna().any() else remarks.notices
            said.append(f"{source.name} was left out here: {error}")
        else:
            own = [notice for notice in locus.notices if notice not in source.ld.notices]
            parts[k] = Part(source.name, replace(locus, notices=own), source.ld, source.label)
    if not parts:
        raise NothingToFit(" ".join([*remarks.warnings, *remarks.notices]))
    return parts, remarks


def _keep(found: JointLocus, remarks: Remarks, studies: list[str], fit: TraitFit) -> None:
    joint, given = found.fit, found.variants
    fits = [f"{row.study}: {row.ld_fit}" for row in joint.overview.itertuples() if row.used and row.ld_fit]
    notices = [found.why_no_set, *fits, *remarks.notices, *joint.notices]
    remarks = Remarks([], notices, [*remarks.warnings, *joint.warnings])
    table = {"position": given["position"].to_numpy(float), "row": np.arange(len(given))}
    table |= {name: found.unexplained[name] for name in ("conditional_z", "signal_probability")}
    names, alleles = (given[name].to_numpy(object) for name in ("variant", "effect_allele"))
    members, groups = joint.inference.target.problem.members, found.unexplained["unexplained_lead"]
    keep_joint_fit(
        fit,
        joint,
        table,
        np.union1d(members, np.flatnonzero(pd.notna(groups))),
        names,
        alleles,
        remarks,
        studies,
    )
    kept = given.iloc[fit.variants["row"]].astype(object)
    texts = {name: kept[own].where(kept[own].notna(), None).tolist() for name, own in TEXTS.items()}
    fit.variants["texts"] = as_array(texts | {"unexplained_lead": groups[fit.variants["row"]].tolist()})
    # A locus is significant by any study's test, or by that of their combination.
    strongest = p_values.of_z(np.array([np.nanmax(np.abs(joint.marginal.z))]))
    least = min(np.nanmin(fit.variants["p_value"]), p_values.as_columns(strongest)["p_value"][0])
    fit.row |= {
        "samples": found.n or np.nan,
        "variants": len(members),
        "p_value": float(least),
        "ld": found.ld,
        "effective_ld_samples": float(joint.overview["effective_ld_samples"].min()),
        "unexplained": len(set(groups) - {None}),
    }
