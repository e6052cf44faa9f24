"""The opened inputs of a run on summary statistics, and one locus of them."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ecap_dask.data.gwas.ld import open_ld
from ecap_dask.data.gwas.locus import make_locus
from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.data.variants.weights import GivenWeights
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.fine_mapping.fit import fit_locus, present_locus
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.results.result import Result
from ecap_dask.runs.digest import digest
from ecap_dask.runs.manifest import Described
from ecap_dask.scans.options import Region
from ecap_dask.settings import Settings

_MOST_VARIANTS = 60_000  # of one locus


class Inputs:
    def __init__(self, options: LociOptions, work: Path | None) -> None:
        self.statistics = open_statistics(
            options.statistics, columns=options.columns, n=options.n, trait=options.trait, work=work
        )
        self.ld = open_ld(
            reference=options.reference, ld=options.ld, ld_samples=options.ld_samples, work=work
        )
        self.weights = None if options.prior_weights is None else GivenWeights.read(options.prior_weights)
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
        )

    def table(self, region: Region | None) -> pd.DataFrame:
        statistics = self.statistics
        if region is None and len(statistics) > _MOST_VARIANTS and self.ld.genotypes is not None:
            raise EcapError(
                f"{statistics.label} has {len(statistics):,} variants, too many for one locus. Give a "
                "region, or use scan_loci for every locus."
            )
        if region:
            statistics.locate(self.ld)
        return statistics.everything() if region is None else statistics.within(*region)

    def fit(self, region: Region | None, settings: Settings, runner: Runner) -> Result:
        statistics, table = self.statistics, self.table(region)
        notices, weights = list(statistics.notices), None
        locus = make_locus(table, self.ld, statistics.label)
        if self.weights and self.weights.names is None:
            names = table["variant"].to_numpy(object)
            by_name = dict(zip(names, self.weights.of(names, notices), strict=True))
            weights = GivenWeights.read(by_name).of(locus.table["variant"].to_numpy(object), [])
        elif self.weights:
            weights = self.weights.of(locus.table["variant"].to_numpy(object), notices)
        found = fit_locus(replace(locus, notices=[*notices, *locus.notices]), weights, settings, runner)
        return present_locus(found, self.name, runner)
