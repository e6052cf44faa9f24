"""Dividing a genome's statistics into loci, so that each signal lies in just one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.locus import make_locus
from ecap_dask.data.gwas.p_values import minus_log10_p
from ecap_dask.data.gwas.summary import SummaryStatistics
from ecap_dask.data.names import make_distinct, text_array
from ecap_dask.data.spread import Arrays
from ecap_dask.data.variants.places import Chromosomes, natural_order
from ecap_dask.data.variants.regions import read_regions
from ecap_dask.errors import EcapError
from ecap_dask.messages import in_words

_FARTHEST_LD = 10_000_000
_LINKED = 0.1
"""The r² from which two leads count as one signal."""
_CHANCE = 20
"""r² times the panel's size is a χ² of one degree of freedom where there is no LD."""
_MOST_LEADS, _SAME_LEAD = 20, 0.5
"""Of a locus; and the r² from which a variant is no lead beside a stronger one."""
_NOTABLE = 4.0
"""The |z| from which another locus's signal could make a set."""
_PROBES, _WORTH_WORKERS = 600, 16  # variants; loci
_MHC = ("6", 25_000_000, 34_000_000)
Map = Callable[..., Iterator[Arrays]]


@dataclass(frozen=True)
class LocusPlan:
    name: str
    chromosome: str
    start: int
    """From 1, and both ends are included."""
    end: int
    notices: tuple[str, ...] = ()

    @property
    def region(self) -> str:
        return f"{self.chromosome}:{self.start}-{self.end}"


def find_loci(
    statistics: SummaryStatistics,
    source: LdSource,
    *,
    threshold: float = 5e-8,
    window: int = 500_000,
    loci: Any = None,
    most_variants: int = 20_000,
    wanted: Callable[[pd.DataFrame], pd.DataFrame] = lambda rows: rows,
    spread: Callable[[], Map] | None = None,
) -> list[LocusPlan]:
    """The stretches within ``window`` of a p-value below ``threshold``, or else the given ``loci``.

    They come in the genome's order and never overlap. There may be none. Only the ``wanted`` rows count.
    ``spread`` gives ``Runner.map``, and is called only if there are many loci.
    """
    if not 0 < threshold < 1 or window < 0 or most_variants < 2:
        raise EcapError(
            "The threshold must lie between 0 and 1, the window must not be negative, and a locus needs room "
            f"for 2 variants; got {threshold!r}, {window!r} and {most_variants!r}."
        )
    statistics.locate(source)
    statistics.within("", 0, 0)  # refuses those with no positions
    size = float(-ndtri(threshold / 2))
    strong = wanted(statistics.stronger_than(0.98 * size))
    strong = strong[minus_log10_p(strong) >= -np.log10(threshold)]
    plans = _around(strong, int(window)) if loci is None else _listed(loci, statistics.notices)
    plans.sort(key=lambda plan: (natural_order(plan.chromosome), plan.start))
    finder, found = _Finder(statistics, source, size, most_variants), []
    notable = strong if loci is None else wanted(statistics.stronger_than(min(size, _NOTABLE)))
    spelling = Chromosomes(notable["chromosome"].unique().tolist())
    chromosomes = []
    for chromosome, group in groupby(plans, lambda plan: plan.chromosome):
        code, own = spelling.find(chromosome), _merge_overlapping(list(group))
        here = notable[notable["chromosome"] == (spelling.names[code] if code >= 0 else None)]
        chromosomes.append((own, here, len(own) > 1 and len(here) and not source.is_none))
    linked = [(own, here) for own, here, may_link in chromosomes if may_link]
    linkages = finder.linkages(linked, spread)
    for own, here, may_link in chromosomes:
        places = np.sort(here["position"].to_numpy(float))
        for plan in finder.merge_linked(own, **next(linkages)) if may_link else own:
            found += [
                part
                for part in finder.split(plan)
                if loci is not None
                or places.searchsorted(part.start) < places.searchsorted(part.end, "right")
            ]
    names, _ = make_distinct(text_array(plan.name or plan.region for plan in found), "")
    return [_flagged(replace(plan, name=name)) for plan, name in zip(found, names, strict=True)]


def _around(strong: pd.DataFrame, window: int) -> list[LocusPlan]:
    plans = []
    for chromosome, rows in strong.groupby("chromosome"):
        positions = np.sort(rows["position"].to_numpy(np.int64))
        for run in np.split(positions, np.flatnonzero(np.diff(positions) > 2 * window) + 1):
            plans.append(LocusPlan("", str(chromosome), max(int(run[0]) - window, 1), int(run[-1]) + window))
    return plans


def _listed(loci: Any, notices: list[str]) -> list[LocusPlan]:
    spelling, plans = Chromosomes(), []
    for chromosome, start, end, name in read_regions(loci, "loci", notices).itertuples(index=False):
        start, name = max(min(start + 1, end), 1), name.strip(".")
        code = spelling.find(chromosome)
        code = spelling.add(chromosome) if code < 0 else code
        plans.append(LocusPlan(name, spelling.names[code] if code >= 0 else chromosome, start, end))
    return plans


def _inside(table: pd.DataFrame, plan: LocusPlan) -> pd.DataFrame:
    positions = table["position"].to_numpy()
    return table.take(np.flatnonzero((plan.start <= positions) & (positions <= plan.end)))


def _joined(plans: list[LocusPlan], reason: str) -> LocusPlan:
    if len(plans) == 1:
        return plans[0]
    names = [plan.name for plan in plans if plan.name]
    notice = f"Merged {in_words([plan.name or plan.region for plan in plans])}, {reason}."
    notices = (*(notice for plan in plans for notice in plan.notices), notice)
    name = "+".join(names if len(names) <= 3 else [names[0], "…", names[-1]])
    return LocusPlan(name, plans[0].chromosome, plans[0].start, max(plan.end for plan in plans), notices)


def _merge_overlapping(plans: list[LocusPlan]) -> list[LocusPlan]:
    groups: list[list[LocusPlan]] = []
    end = 0
    for plan in plans:
        if plan.start > end:
            groups.append([])
        groups[-1].append(plan)
        end = max(end, plan.end)
    return [_joined(group, "which overlap") for group in groups]


def _flagged(plan: LocusPlan) -> LocusPlan:
    chromosome, start, end = _MHC
    if natural_order(plan.chromosome) != natural_order(chromosome) or plan.end < start or plan.start > end:
        return plan
    notice = (
        "In humans this locus overlaps the MHC, whose LD reaches far and differs between populations. Trust "
        "its sets only with the study's own LD."
    )
    return replace(plan, notices=(*plan.notices, notice))


@dataclass(frozen=True)
class _Linker:
    """All that a worker needs of the statistics is their label and their number."""

    source: LdSource
    label: str
    rows: int

    def leads(self, strong: pd.DataFrame) -> Arrays:
        """The positions of the strongest variants that the LD has, without their proxies."""
        positions, z, r = self.linkage(_probes(strong, _PROBES // 2))
        free, leads = np.ones(len(z), bool), list[int]()
        while free.any() and len(leads) < _MOST_LEADS:
            leads.append(lead := int(np.where(free, np.abs(z), -1).argmax()))
            free &= r[lead] ** 2 < _SAME_LEAD
            free[lead] = False
        return {"positions": positions[leads].astype(float)}

    def among(self, leads: pd.DataFrame) -> Arrays:
        return dict(
            zip(("positions", "z", "r"), (np.array(own, float) for own in self.linkage(leads)), strict=True)
        )

    def linkage(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions, z and correlations of the rows that the LD has."""
        whole = self.source.variants.names is not None or self.source.variants.count == self.rows
        if not whole:
            raise EcapError(
                f"{self.source.label} has no ids, so it cannot be divided into loci. Name its variants."
            )
        if not len(table):
            return np.zeros(0), np.zeros(0), np.zeros((0, 0))
        table.attrs["rows"] = self.rows
        locus = make_locus(table, self.source, self.label, strict=False)
        r = locus.correlations
        if locus.panel is not None:
            centred = locus.panel - locus.panel.mean(axis=0)
            centred /= np.linalg.norm(centred, axis=0)
            r = centred.T @ centred
        assert r is not None
        return locus.table["position"].to_numpy(), locus.table["z"].to_numpy(), r


@dataclass(frozen=True)
class _Finder:
    statistics: SummaryStatistics
    source: LdSource
    size: float
    """The |z| that is significant."""
    most_variants: int

    @property
    def _linker(self) -> _Linker:
        return _Linker(self.source, self.statistics.label, len(self.statistics))

    def linkages(
        self, chromosomes: list[tuple[list[LocusPlan], pd.DataFrame]], spread: Callable[[], Map] | None
    ) -> Iterator[Arrays]:
        """Among the leads of each chromosome's loci, given its notable variants."""
        tables = [_inside(here, plan) for own, here in chromosomes for plan in own]

        def each(function: Callable[[_Linker, pd.DataFrame], Arrays], items: list) -> Iterator[Arrays]:
            if spread and len(tables) >= _WORTH_WORKERS:
                return iter([*spread()("Finding loci", function, items, shared=(self._linker,), cheap=True)])
            return map(partial(function, self._linker), items)

        found = each(_Linker.leads, tables)
        leads = [np.concatenate([next(found)["positions"] for _ in own]) for own, _ in chromosomes]
        pairs = zip(chromosomes, leads, strict=True)
        return each(_Linker.among, [here[here["position"].isin(own)] for (_, here), own in pairs])

    def merge_linked(
        self, plans: list[LocusPlan], positions: np.ndarray, z: np.ndarray, r: np.ndarray
    ) -> list[LocusPlan]:
        """Of one chromosome. A second signal can reach into the next locus as well as the first."""
        loci = np.searchsorted([plan.start for plan in plans], positions, "right") - 1
        z, r = np.abs(z), np.abs(r)
        # A strong lead makes weakly linked variants significant.
        explained = r * np.maximum.outer(z, z) > 0.7 * np.minimum.outer(z, z)
        linked = (
            ((r**2 >= _LINKED) | explained) & (r**2 >= self._chance) & (np.maximum.outer(z, z) >= self.size)
        )
        linked &= np.abs(np.subtract.outer(positions, positions)) <= _FARTHEST_LD
        reach = np.arange(len(plans))
        for one, other in np.argwhere(linked):
            reach[loci[one]] = max(reach[loci[one]], loci[other])
        ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(len(plans))) + 1
        return [_joined(plans[a:b], "whose leads are in LD") for a, b in zip([0, *ends], ends, strict=False)]

    def split(self, plan: LocusPlan) -> list[LocusPlan]:
        region = plan.chromosome, plan.start, plan.end
        if self.source.is_none or self.statistics.most_within(*region) <= self.most_variants:
            return [plan]
        if len(table := self.statistics.within(*region).dropna(subset="z")) <= self.most_variants:
            return [plan]
        cuts = self._cuts(table.sort_values("position", kind="stable"))
        edges = [plan.start - 1, *(position for position, _ in cuts), plan.end]
        links, parts = [0.0, *(link for _, link in cuts), 0.0], []
        for j in range(len(cuts) + 1):
            notice = (
                f"{plan.name or plan.region} has {len(table):,} variants, and was split where LD is weak."
            )
            if (link := max(links[j : j + 2])) >= max(_LINKED, self._chance):
                notice += f" Yet r² across a cut reaches {link:.2f}, so one signal may show on both sides."
            name = plan.name and f"{plan.name}.{j + 1}"
            parts.append(
                LocusPlan(name, plan.chromosome, edges[j] + 1, edges[j + 1], (*plan.notices, notice))
            )
        return parts if cuts else [plan]

    @property
    def _chance(self) -> float:
        people = self.source.genotypes.shape[0] if self.source.genotypes else self.source.samples
        return min(_CHANCE / (people or 500), 0.8)

    def _cuts(self, table: pd.DataFrame) -> list[tuple[int, float]]:
        """The last position before each cut, and the largest r² of significant variants across it."""
        every = table["position"].to_numpy(np.int64)
        options = np.unique(every[len(every) // 5 : -(len(every) // 5) - 1])
        if len(table) <= self.most_variants or not len(options := options[options < every[-1]]):
            return []
        positions, z, r = self._linker.linkage(_probes(table, _PROBES))
        # What a variant's signal would add to the χ² of those across the cut.
        added = np.triu(np.where(r**2 >= self._chance, r**2, 0) * np.maximum.outer(z**2, z**2).clip(1), 1)
        across = np.append(0, np.cumsum(added.sum(axis=1) - added.sum(axis=0)))
        cost = across[np.searchsorted(positions, options, "right")]
        best = options[cost <= cost.min() + 1e-6 * (1 + across.max())]
        # Of cuts that are as good, the farthest from any signal.
        signals = np.r_[every[0], every[np.abs(table["z"].to_numpy()) >= self.size], every[-1]]
        after = np.searchsorted(signals, best, "right")
        cut = int(best[np.minimum(best - signals[after - 1], signals[after] - best).argmax()])
        left, right = ((np.abs(z) >= self.size) & side for side in (positions <= cut, positions > cut))
        link = float(np.square(r[np.ix_(left, right)]).max(initial=0))
        return [*self._cuts(table[every <= cut]), (cut, link), *self._cuts(table[every > cut])]


def _probes(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """So many of the strongest rows, and as many evenly spaced."""
    chosen = np.arange(len(table)) % (len(table) // count + 1) == 0
    chosen[np.argsort(-table["z"].abs().to_numpy(), kind="stable")[:count]] = True
    return table[chosen]
