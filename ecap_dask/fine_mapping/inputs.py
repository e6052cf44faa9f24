"""The opened inputs of a run on summary statistics, and one locus of them."""

from __future__ import annotations

from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ld import open_ld
from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.data.selection import EVERYTHING, Selection
from ecap_dask.data.variants.weights import GivenWeights
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.fine_mapping.filters import Filters
from ecap_dask.fine_mapping.fit import fit_locus, present_locus
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.results.result import Result
from ecap_dask.runs.digest import digest
from ecap_dask.runs.manifest import Described
from ecap_dask.scans.options import Region
from ecap_dask.settings import Settings

_MOST_VARIANTS = 60_000  # of one locus


class Inputs:
    def __init__(self, options: LociOptions, work: Path | None, several: bool = False) -> None:
        self.statistics = open_statistics(
            options.statistics,
            columns=options.columns,
            n=options.n,
            trait=options.trait,
            work=work,
            several=several,
        )
        chooses = options.keep_samples is not None or options.drop_samples is not None
        people = Selection(options.keep_samples, options.drop_samples) if chooses else EVERYTHING
        self.ld = open_ld(
            reference=options.reference,
            ld=options.ld,
            ld_samples=options.ld_samples,
            work=work,
            people=people,
        )
        self.weights = None if options.prior_weights is None else GivenWeights.read(options.prior_weights)
        self.filters = Filters.of(options, self.statistics, self.ld, self.statistics.notices)
        self.name = options.trait or Path(self.statistics.label).name

    def described(self, *more: Any) -> Described:
        weights = self.weights and (
            self.weights.values,
            None if self.weights.names is None else [*self.weights.names],
        )
        return Described(
            {
                "the statistics": self.statistics.fingerprint,
                "the LD": f"{self.ld.fingerprint} {self.ld.samples}",
                "the prior weights": digest(weights).hex(),
                "the loci": digest(more).hex(),
            }
            | ({} if self.filters == Filters() else {"the filters": digest(astuple(self.filters)).hex()})
        )

    def table(self, region: Region | None) -> pd.DataFrame:
        statistics = self.statistics
        if region is None and len(statistics) > _MOST_VARIANTS and self.ld.matrix is None:
            raise EcapError(
                f"{statistics.label} has {len(statistics):,} variants, too many for one locus. Give a "
                "region, or use scan_loci for every locus."
            )
        if region:
            statistics.locate(self.ld)
        return statistics.everything() if region is None else statistics.within(*region)

    def fit(self, region: Region | None, settings: Settings, runner: Runner) -> Result:
        statistics, table = self.statistics, self.table(region)
        notices = list(statistics.notices)
        if self.weights and self.weights.names is None:
            table = table.assign(prior_weight=self.weights.of(table["variant"].to_numpy(object), notices))
        locus = self.filters.locus(table, self.ld, statistics.label, settings.memory)
        if self.weights and self.weights.names is not None:
            names = pd.concat([locus.table["variant"], locus.absent["variant"]]).to_numpy(object)
            self.weights.of(names[: len(locus.table)], notices)  # refuses weights that lack most of them
            own, absent = np.split(self.weights.of(names, [], strict=False), [len(locus.table)])
            locus = replace(
                locus,
                table=locus.table.assign(prior_weight=own),
                absent=locus.absent.assign(prior_weight=absent),
            )
        locus = replace(locus, notices=[*notices, *locus.notices])
        return present_locus(
            fit_locus(locus, None, settings, runner, self.filters.condition), self.name, runner
        )
