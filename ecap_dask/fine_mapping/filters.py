"""The variants that the user keeps, drops or conditions on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.locus import Locus, make_locus
from ecap_dask.data.gwas.summary import SummaryStatistics
from ecap_dask.data.id_lists import find_names
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.fine_mapping.panel import minor
from ecap_dask.messages import counted


@dataclass(frozen=True)
class Filters:
    """A name may be that of the statistics or of the LD."""

    min_maf: float = 0.0
    min_info: float = 0.0
    keep: tuple[str, ...] | None = None
    drop: tuple[str, ...] = ()
    condition: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, options: LociOptions, statistics: SummaryStatistics, ld: LdSource, notices: list[str]
    ) -> Filters:
        def in_either(names: Sequence[str]) -> np.ndarray:
            return statistics.has(names) | (ld.variants.named(names) >= 0)

        def listed(given: object, option: str) -> tuple[str, ...]:
            is_condition = option == "--condition"
            label = statistics.label if is_condition or ld.is_none else f"{statistics.label} or {ld.label}"
            has = statistics.has if is_condition else in_either
            return () if given is None else tuple(find_names(given, option, has, label, notices))

        if options.min_info and not statistics.has_values("info"):
            raise EcapError(
                f"--min-info needs each variant's INFO, and {statistics.label} has none. Name its column "
                "with --column info=NAME, or leave out --min-info."
            )
        if options.min_maf and not (ld.genotypes or statistics.has_values("maf")):
            raise EcapError(
                f"--min-maf needs frequencies, and {statistics.label} has none. Name their column with "
                "--column maf=NAME, or give the genotypes as --reference."
            )
        keep = None if options.keep_features is None else listed(options.keep_features, "--keep-features")
        drop, condition = (
            listed(options.drop_features, "--drop-features"),
            listed(options.condition, "--condition"),
        )
        return cls(options.min_maf, options.min_info, keep, drop, condition)

    def _failing(self, table: pd.DataFrame, in_ld: np.ndarray | None) -> dict[str, np.ndarray]:
        """By option. ``in_ld`` are the names in the LD; until they are known, any variant may be kept."""
        names = table["variant"]

        def among(listed: Sequence[str]) -> np.ndarray:
            return names.isin(listed).to_numpy() | (
                in_ld is not None and pd.Series(in_ld).isin(listed).to_numpy()
            )

        frequencies = table["maf"].to_numpy(float)
        if in_ld is not None:
            frequencies = np.where(np.isnan(frequencies), minor(table["panel_frequency"]), frequencies)
        failing = {
            "--min-maf": frequencies < self.min_maf,
            "--min-info": table["info"].to_numpy(float) < self.min_info,
            "--drop-features": among(self.drop),
            "--keep-features": ~among(self.keep or ()) & (self.keep is not None and in_ld is not None),
        }
        fixed = names.isin(self.condition).to_numpy() | table["z"].isna().to_numpy()
        return {option: rows & ~fixed for option, rows in failing.items()}

    def passing(self, table: pd.DataFrame) -> pd.DataFrame:
        """Of the rows that could make a locus."""
        table = table[~np.logical_or.reduce([*self._failing(table, None).values()])]
        is_kept = table["variant"].isin(self.keep or ())
        return table[is_kept] if is_kept.any() else table

    def locus(self, table: pd.DataFrame, ld: LdSource, label: str, memory: float | str = np.inf) -> Locus:
        """What the table alone shows goes first, so that the LD need not have those variants."""
        if replace(self, condition=()) == Filters():
            return make_locus(table, ld, label, memory=memory)
        early = self._failing(table, None)
        gone = np.logical_or.reduce([*early.values()])
        if len(table) and (gone | table["z"].isna()).all():
            raise NothingToFit(f"The filters leave no variant of {label} here. Loosen them.")
        locus = make_locus(table.assign(z=table["z"].mask(gone)), ld, label, memory=memory)
        at, names = locus.table["in_ld"].to_numpy(), ld.variants.names
        late = self._failing(locus.table, locus.table["variant"].to_numpy() if names is None else names[at])
        if (gone := np.logical_or.reduce([*late.values()])).all():
            raise NothingToFit(f"The filters leave no variant of {label} here. Loosen them.")
        absent = locus.absent
        absent = absent[
            ~np.logical_or.reduce([*self._failing(absent, absent["variant"].to_numpy()).values()])
        ]
        counts = {option: int(rows.sum() + late[option].sum()) for option, rows in early.items()}
        notices = [
            f"{option} left out {counted(count, 'variant')}." for option, count in counts.items() if count
        ]
        return replace(locus.only(~gone), absent=absent, untested=None, notices=[*locus.notices, *notices])
