"""The signals of a result or a scan, behind one face."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.colocalisation import setless
from ecap_dask.data.variants.chromosomes import chromosome_key
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted
from ecap_dask.protected import protect
from ecap_dask.results.answer import SURE, threshold
from ecap_dask.results.fields import FitData
from ecap_dask.results.folder import read_fit, result_folders
from ecap_dask.results.kinds import REPORT, SCAN, SIGNALS
from ecap_dask.results.names import allele_column
from ecap_dask.scans.answer import are_findings
from ecap_dask.scans.result import ByTrait, Scan, load_scan

_DESCRIBED = (
    "feature",
    "chromosome",
    "position",
    "counted_allele",
    "effect_allele",
    "other_allele",
    "frequency",
)
_TRAITS_AT_ONCE = 256


class Signal(NamedTuple):
    trait: str
    number: int
    """Of its credible set, or -1 for a significant trait that has none."""
    members: list[str]
    """The most probable first."""
    chromosome: str
    """Empty if the set has no known place."""
    start: float
    end: float
    fragile: bool
    lacks_ld: bool = False
    """Whether it is the answer for one signal, of a locus that may have more."""

    @property
    def supposes_one(self) -> bool:
        """Whether its Bayes factors take it for the trait's only signal here."""
        return self.lacks_ld or self.number == setless.NO_SET


class Study:
    """``label`` names it in messages."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.signals: list[Signal] = []
        self.notices: list[str] = []
        self.has_alleles = False
        self.allele_doubts: dict[str, str] = {}
        """By trait: why its effects may be for the other allele."""
        self.unnamed: set[int] = set()
        """The widths of those fits whose features have neither names nor places."""

    def factors(self, signals: Sequence[Signal]) -> Iterable[pd.DataFrame]:
        """For each, its variants as ``_plain`` has them, with ``log_bayes_factor``, ``z`` and ``lead_r2``."""
        raise NotImplementedError

    def _add_signals(self, members: pd.DataFrame) -> None:
        """``members`` has the rows of each set together, the most probable first."""
        plain = _plain(members)
        self.has_alleles |= bool(plain["allele"].ne("").any())
        names, chromosomes, positions = (
            plain[name].to_numpy() for name in ("feature", "chromosome", "position")
        )
        fragile, lacks_ld = members["fragile"].to_numpy(), members["min_correlation"].isna().to_numpy()
        for (trait, number), rows in members.groupby(["trait", "credible_set"], sort=False).indices.items():
            own = positions[rows[chromosomes[rows] == chromosomes[rows[0]]]]
            start, end = np.fmin.reduce(own), np.fmax.reduce(own)
            chromosome = "" if np.isnan(start) else chromosomes[rows[0]]
            self.signals.append(
                Signal(
                    trait,
                    int(number),
                    names[rows].tolist(),
                    chromosome,
                    start,
                    end,
                    bool(fragile[rows].any()),
                    bool(lacks_ld[rows[0]]),
                )
            )


class _Fits(Study):
    def __init__(self, results: Sequence[FitData], label: str) -> None:
        super().__init__(label)
        self._results = {result.response: result for result in results}
        self._variants: dict[str, pd.DataFrame] = {}
        for trait, result in self._results.items():
            if result.signals is None:
                raise EcapError(
                    f"{label} was written by a release that did not keep a fit's signals. Repeat the command "
                    "or the fit that made it, with --overwrite."
                )
            if sets := [found.features for found in result.credible_sets]:
                purity = [found.min_correlation for found in result.credible_sets for _ in found.features]
                members = result.features.iloc[np.concatenate(sets)]
                self._add_signals(members.assign(trait=trait, min_correlation=np.array(purity, float)))
            elif _is_significant(result):
                self._add_signals((members := setless.leading(result.features)).assign(trait=trait))
            else:
                continue
            if "position" not in members and members["feature"].eq("x" + members.index.astype(str)).all():
                self.unnamed.add(len(result.features))
            if doubt := (result.from_statistics or {}).get("allele_doubt"):
                self.allele_doubts[trait] = doubt

    def factors(self, signals: Sequence[Signal]) -> Iterable[pd.DataFrame]:
        return map(self._factors, signals)

    def _factors(self, signal: Signal) -> pd.DataFrame:
        result, number = self._results[signal.trait], signal.number
        if number == setless.NO_SET:
            return _without_a_set(result.features)
        kept = result.signals
        assert kept is not None
        if signal.trait not in self._variants:
            self._variants[signal.trait] = _plain(result.features.filter(_DESCRIBED))
        columns, logs, z, r2 = kept.of(number)
        variants = self._variants[signal.trait].iloc[columns].reset_index(drop=True)
        has_ld = result.features["lead_r2"].count()
        return variants.assign(log_bayes_factor=logs, z=z, lead_r2=r2 if has_ld else np.nan)


class _Scanned(Study):
    def __init__(self, scan: Scan, label: str) -> None:
        super().__init__(label)
        if not (scan.folder / SIGNALS).exists() and "p_value" not in scan.traits:
            raise EcapError(
                f"{label} was written by a release that did not keep a scan's signals. Repeat the command "
                "that made it, with --overwrite."
            )
        self._leads = scan.traits.set_index("trait")["lead_variant"]
        self._factors, self._probabilities = (
            ByTrait(scan.folder / name) for name in (SIGNALS, "probabilities.parquet")
        )
        is_finding, members = are_findings(scan, scan.traits), scan.credible_sets
        self._add_signals(members[members["trait"].isin(scan.traits["trait"][is_finding])])
        lacking = scan.traits["trait"][scan.traits["significant"] & scan.traits["sets"].eq(0)].tolist()
        for start in range(0, len(lacking), _TRAITS_AT_ONCE):
            rows = self._probabilities.read(lacking[start : start + _TRAITS_AT_ONCE])
            self._add_signals(pd.concat(setless.leading(own) for _, own in rows.groupby("trait")))
        if "allele_doubt" in scan.traits:
            self.allele_doubts = scan.traits.set_index("trait")["allele_doubt"].dropna().to_dict()
        if others := int(scan.traits["sets"][~is_finding].sum()):
            self.notices.append(
                f"Left out {counted(others, 'set')} of traits that are not significant in {label}."
            )

    def factors(self, signals: Sequence[Signal]) -> list[pd.DataFrame]:
        traits = list({signal.trait for signal in signals})
        stored = self._factors.read(traits)
        table = _plain(stored).assign(log_bayes_factor=stored["log_bayes_factor"], z=stored["z"])
        rows = stored.groupby(["trait", "credible_set"]).indices
        variants = self._probabilities.read(traits).groupby("trait")

        def of(signal: Signal) -> pd.DataFrame:
            own = variants.get_group(signal.trait)
            if signal.number == setless.NO_SET:
                return _without_a_set(own)
            # A scan keeps the LD with one variant of each trait, in the same order as each signal's rows.
            return table.iloc[rows[signal.trait, signal.number]].assign(
                lead_r2=own["lead_r2"].to_numpy()
                if self._leads[signal.trait] == signal.members[0]
                else np.nan,
                frequency=own["frequency"].to_numpy(),
            )

        return [*map(of, signals)]


def _is_significant(result: FitData) -> bool:
    if result.features["status"].eq("conditioned").any():  # its p-values are those without the covariates
        return result.probability_of_any_effect >= SURE
    heights = result.features["minus_log10_p"] if "minus_log10_p" in result.features else pd.Series()
    return bool(heights.count()) and (
        result.probability_of_any_effect >= SURE or heights.max() > -np.log10(threshold(result))
    )


def _without_a_set(variants: pd.DataFrame) -> pd.DataFrame:
    tested = setless.with_factors(variants)
    factors = {name: tested[name].to_numpy() for name in ("log_bayes_factor", "z")}
    return _plain(tested).assign(**factors, lead_r2=np.nan)


def study_of(given: Any) -> Study:
    """From a result, a fitted estimator, a scan, or the folder of any."""
    given = getattr(given, "result_", given)
    if isinstance(given, FitData):
        return _Fits([given], f"the fit of {quoted(given.response)}")
    if isinstance(given, Scan):
        protect(given.folder / REPORT)
        return _Scanned(given, str(given.folder))
    if not isinstance(given, str | os.PathLike):
        raise EcapError(
            f"Give a result, a fitted estimator, a scan, or the folder of one; got {type(given).__name__}."
        )
    protect((folder := Path(given)) / REPORT)
    if SCAN.is_in(folder):
        return _Scanned(load_scan(folder), str(folder))
    return _Fits([read_fit(place) for place in result_folders(folder)], str(folder))


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """``feature``, ``chromosome``, ``position``, ``allele``, ``other`` and ``frequency``, in one spelling."""

    def spelt(name: str | None, spell: Any) -> np.ndarray:
        if name not in table:
            return np.full(len(table), "", object)
        codes, found = pd.factorize(table[name])
        return np.array([*map(spell, found), ""], object)[codes]  # a missing value has the code -1

    def numbers(name: str) -> np.ndarray:
        if name not in table:
            return np.full(len(table), np.nan)
        return pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)

    positions = numbers("position")
    text = {
        "feature": table["feature"].to_numpy(object),
        "chromosome": spelt("chromosome", chromosome_key),
        "allele": spelt(allele_column(table), _allele),
        "other": spelt("other_allele", _allele),
    }
    return pd.DataFrame(text, dtype=object).assign(
        position=np.where(positions > 0, positions, np.nan), frequency=numbers("frequency")
    )


def _allele(cell: object) -> str:
    """PLINK and VCF write an allele that no sample has as 0 or a dot."""
    return "" if cell in ("0", ".") else ",".join(sorted(str(cell).upper().split(",")))
