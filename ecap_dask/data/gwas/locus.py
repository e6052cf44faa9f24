"""One locus: the statistics and the LD of the variants that both have, signed for the effect alleles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ecap_dask.data.derived.fills import fill_in_place
from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.ld_faults import complete_variants, fault_of, signs_by_frequency
from ecap_dask.data.gwas.matching import LdMatches, match, require_overlap
from ecap_dask.data.gwas.memory import Allowance
from ecap_dask.data.gwas.standard import ALLELE_DOUBT, COLUMNS
from ecap_dask.data.gwas.untested import Untested
from ecap_dask.data.matrix import SLAB_BYTES, Matrix
from ecap_dask.data.names import make_distinct
from ecap_dask.data.variants.matching import COMPLEMENT
from ecap_dask.errors import EcapError
from ecap_dask.messages import Notice, counted, listing

NO_LD = "no-ld"
"""The code of the fault of a locus for which no LD was given."""
_FEW_ON_OTHER_STRAND = 0.01
_CLEAR_FREQUENCY = 0.1
"""How far from a half a frequency must lie to show which allele it is of."""

_MANY_GAPS = 0.05  # of a variant's calls
_NOTICES = {
    "placed": "Matched {count} with {ld} by position and alleles, as the ids differ: {names}.",
    "swapped": "The LD counts the other allele of {count}, so their correlations changed sign: {names}.",
    "strand": "Matched {count} on the other strand of {ld}: {names}.",
    "ambiguous": "The strand of {count} with alleles A/T or C/G cannot be seen, and was taken to be like "
    "that of the rest: {names}.",
    "by frequency": "The files mix strands, so frequencies settled that of {count} with alleles A/T or C/G: "
    "{names}.",
    "doubtful": "Left out {count} with alleles A/T or C/G, whose strand is in doubt: {names}.",
    "unlike": "Left out {count} for which {ld} has other alleles: {names}.",
    "lacking": "Left out {count} that {ld} lacks: {names}.",
    "constant": "Left out {count} with no LD in {ld}, being constant or missing there: {names}.",
    "gappy": "Over 5% of the calls of {count} are missing in {ld}, and were filled in from the closest "
    "variants: {names}.",
    "repeated": "Left out {count} that {label} has twice with one z; the first was kept: {names}.",
    "conflicting": "Left out {count} that {label} has more than once with different z: {names}.",
}


@dataclass(frozen=True)
class Locus:
    table: pd.DataFrame
    """The variants that are usable in both. Beside the standard columns it has ``row`` (in the statistics),
    ``in_ld``, ``prior_weight``, ``panel_frequency``, ``panel_variance`` and ``lacks_ld``."""
    panel: np.ndarray | None
    """float32, shape (people, variants): dosages of the effect alleles, with no gap and none constant."""
    correlations: np.ndarray | None
    """Shape (variants, variants), in float32 if large. Not to be trusted if there is a ``fault``."""
    ld_samples: float | None
    """Infinite for the study's own LD, and None for a matrix of unstated origin."""
    fault: str | None
    absent: pd.DataFrame
    """The rows with a z for which there is no usable LD."""
    notices: list[str]
    ancestry: np.ndarray | None = None
    """The principal components of a panel, shape (people, components)."""
    untested: Untested | None = None
    allowance: Allowance = field(default_factory=Allowance)

    def only(self, kept: np.ndarray) -> Locus:
        panel, correlations = self.panel, self.correlations
        return replace(
            self,
            table=self.table[kept].reset_index(drop=True),
            panel=panel if panel is None else panel[:, kept],
            correlations=correlations if correlations is None else correlations[np.ix_(kept, kept)],
        )


def places_of(table: pd.DataFrame) -> np.ndarray:
    """In bases, with the chromosomes far apart; NaN where it is not known."""
    return 1e10 * pd.factorize(table["chromosome"])[0] + table["position"].to_numpy(float)


def make_locus(
    table: pd.DataFrame, source: LdSource, label: str, *, strict: bool = True, memory: float | str = np.inf
) -> Locus:
    """``label`` names the statistics. Unless ``strict``, the two may have few variants in common, or none."""
    tested = table["z"].notna().to_numpy()
    if strict and not tested.any():
        raise EcapError(
            f"{label} has no variant with a statistic here. Check the region and its genome build."
        )
    table, allowance = _with_every_column(table), Allowance(memory, source.label, source.samples or np.inf)
    if source.is_none:
        return _without_ld(table[tested], label)
    found = match(table, source, label)
    if strict and source.variants.names is not None:
        require_overlap(table, found, source, label)
    rows = np.flatnonzero(tested & (found.at >= 0))
    frequency, (usable, gappy) = np.full(len(table), np.nan), np.zeros((2, len(table)), dtype=bool)
    if source.genotypes is not None:
        # The study's own z-scores are as correlated as its gappy calls, unless they are completed.
        is_panel = source.samples != np.inf or table["n"].min() <= 0.95 * table["n"].quantile(0.95)
        values, frequency[rows], usable[rows], gaps = _dosages(source.genotypes, found.at[rows], is_panel)
        gappy[rows] = is_panel & (gaps > _MANY_GAPS)
        frequency = frequency / _ploidy(source, found.at)
    else:
        assert source.matrix is not None
        values = source.matrix.among(found.at[rows], source.label, allowance)
        usable[rows] = complete_variants(values)
    _unmatch_other_indels(table, source, found, frequency, usable)
    kinds = {"constant": (found.at >= 0) & ~usable, "unlike": found.unlike}
    kinds["lacking"] = (found.at < 0) & ~found.unlike
    notices = _check_alleles(table, source, label, found, frequency, usable, kinds)
    _drop_repeats(table, found, usable, kinds)
    if strict:
        _refuse_several_traits(kinds["conflicting"][tested], label)
    if strict and not usable.any():
        raise EcapError(f"No variant of {label} varies in {source.label}. Give LD from other people.")

    kept, swapped = usable[rows], found.swapped[usable]
    panel = correlations = fault = None
    if source.genotypes is not None:
        panel = values if kept.all() else np.compress(kept, values, axis=1)
        panel *= np.where(swapped, -1, 1).astype(np.float32)
        panel += np.where(swapped, _ploidy(source, found.at[usable]), 0).astype(np.float32)
    else:
        correlations, signs = (
            values if kept.all() else values[np.ix_(kept, kept)],
            np.where(swapped, -1.0, 1.0).astype(values.dtype),
        )
        if strict:
            fault = fault_of(correlations, table["z"].to_numpy()[usable] * signs, source.label)
        if strict and not fault and source.matrix and not source.matrix.signs_known:
            by_frequency = signs_by_frequency(correlations, table[usable], signs)
            if by_frequency is not signs:
                signs = by_frequency.astype(values.dtype)
                notices.append(
                    f"The z-scores show that {source.label} counts each variant's minor or major allele, as "
                    "PLINK does by default, and that was allowed for."
                )
        if (signs < 0).any():
            correlations *= signs
            correlations *= signs[:, None]
    names = table["variant"].to_numpy(object)
    if source.variants.names is not None:
        kinds["placed"] = usable & (source.variants.names[found.at] != names)
    kinds |= {
        "swapped": usable & found.swapped,
        "strand": usable & found.other_strand,
        "gappy": usable & gappy,
    }
    notices += [
        text.format(ld=source.label, label=label, count=counted(len(some), "variant"), names=listing(some, 3))
        for kind, text in _NOTICES.items()
        if kind in kinds and len(some := names[kinds[kind] & tested])
    ]
    absent = table[tested & ~usable & ~kinds["repeated"]].reset_index(drop=True)
    table = table.assign(in_ld=found.at, panel_frequency=np.where(found.swapped, 1 - frequency, frequency))
    table = _completed(table[usable], source, found, usable, label, notices)
    absent = absent[~absent["variant"].duplicated() & ~absent["variant"].isin(table["variant"])]
    if panel is not None:
        table["panel_variance"] = panel.var(axis=0).astype(float)
    more = (source.ancestry, Untested.of(source, found.at[rows])) if strict else (None, None)
    notices = [*source.notices, *notices]
    return Locus(table, panel, correlations, source.samples, fault, absent, notices, *more, allowance)


def _with_every_column(table: pd.DataFrame) -> pd.DataFrame:
    usual = {"row": np.arange(len(table)), "in_ld": -1, "prior_weight": 1.0, "lacks_ld": False}
    usual |= dict.fromkeys((*COLUMNS, "panel_frequency", "panel_variance"), np.nan)
    table = table.assign(**{name: value for name, value in usual.items() if name not in table})
    return table.assign(maf=table["maf"].fillna(0.5 - (table["frequency"] - 0.5).abs()))


def _without_ld(table: pd.DataFrame, label: str) -> Locus:
    name = "position" if table["position"].notna().all() else "variant"  # one variant may have two rs numbers
    table = table.drop_duplicates([name, "effect_allele", "other_allele", "z"])
    _refuse_several_traits(table["variant"].duplicated(keep=False).to_numpy(), label)
    names, notices = make_distinct(table["variant"].to_numpy(object), label)
    table = table.assign(variant=names).reset_index(drop=True)
    return Locus(table, None, None, None, Notice(NO_LD, "No LD was given."), table[:0], notices)


def _refuse_several_traits(repeated: np.ndarray, label: str) -> None:
    if repeated.sum() > max(0.3 * len(repeated), 10):
        raise EcapError(
            f"{label} has {counted(int(repeated.sum()), 'row')} that repeat a variant with another "
            "statistic, as a table of several traits, genes or tissues would. Name the column that tells "
            "them apart with --column trait=NAME, and choose one with --trait."
        )


def _ploidy(source: LdSource, at: np.ndarray) -> np.ndarray:
    if "ploidy" not in source.variants.table:
        return np.full(len(at), 2.0)
    return np.fmax(
        pd.to_numeric(source.variants.table["ploidy"].iloc[at], errors="coerce").to_numpy(float), 2
    )


def _dosages(genotypes: Matrix, columns: np.ndarray, fill: bool) -> tuple[np.ndarray, ...]:
    """The columns; their means; whether each varies; and its share of gaps.

    Without ``fill`` a gap takes the mean. In a panel that would shrink r, and so split one signal into two.
    """
    people = genotypes.shape[0]
    panel, (means, seen) = np.empty((people, len(columns)), np.float32), np.empty((2, len(columns)))
    step = max(SLAB_BYTES // (16 * people), 1)
    parts = [slice(start, start + step) for start in range(0, len(columns), step)]
    for part in parts:
        panel[:, part] = values = genotypes.take_floats(columns[part])
        seen[part] = people - np.isnan(values).sum(axis=0)
        means[part] = np.nansum(values, axis=0) / np.maximum(seen[part], 1)
    if (seen < people).any():
        if fill:
            fill_in_place(panel)
        for part in parts:
            np.copyto(panel[:, part], means[part], where=np.isnan(panel[:, part]))
    varies = np.ptp(panel, axis=0) > 1e-6 * np.abs(means)
    return panel, means, varies, 1 - seen / people


def _unmatch_other_indels(
    table: pd.DataFrame, source: LdSource, found: LdMatches, frequency: np.ndarray, usable: np.ndarray
) -> None:
    """In place. A swapped indel of another id and a far different frequency is the opposite event."""
    if source.variants.names is None or not found.swapped.any():
        return
    lengths = [
        table[side].astype(object).str.len().to_numpy(float) for side in ("effect_allele", "other_allele")
    ]
    differs = (np.abs(lengths[0] - lengths[1]) > 0) & (
        source.variants.names[found.at] != table["variant"].to_numpy()
    )
    other = differs & found.swapped & (np.abs(table["frequency"].to_numpy(float) - (1 - frequency)) > 0.25)
    found.at[other], found.unlike[other], usable[other] = -1, True, False


def _check_alleles(
    table: pd.DataFrame,
    source: LdSource,
    label: str,
    found: LdMatches,
    frequency: np.ndarray,
    usable: np.ndarray,
    kinds: dict[str, np.ndarray],
) -> list[str]:
    """Settle the strand of A/T and C/G variants, in place. ``frequency`` is of the LD's counted alleles."""
    if not (source.variants.has_alleles and table["effect_allele"].notna().any()):
        order = " Its variants were taken to be in the same order." * (source.variants.names is None)
        return [f"The alleles of {label} could not be checked against {source.label}, which must count those "
                f"that the effects are for.{order}"]  # fmt: skip
    one, other = (pd.Series(side) for side in source.variants.alleles(found.at))
    ambiguous = usable & (one.map(COMPLEMENT) == other).to_numpy()
    unambiguous = usable & ~ambiguous & (one.isin(list(COMPLEMENT)) & other.isin(list(COMPLEMENT))).to_numpy()
    share = found.other_strand[unambiguous].mean() if unambiguous.any() else 0.0
    if share >= 1 - _FEW_ON_OTHER_STRAND:
        found.swapped ^= ambiguous
        found.other_strand |= ambiguous
    ours, theirs = (
        table["frequency"].to_numpy(float) - 0.5,
        np.where(found.swapped, -1, 1) * (frequency - 0.5),
    )
    clear = usable & (np.abs(ours) > _CLEAR_FREQUENCY) & (np.abs(theirs) > _CLEAR_FREQUENCY)
    opposed, notices = clear & (ours * theirs < 0), list[str]()
    if (opposed & ~ambiguous).sum() > max(0.2 * (clear & ~ambiguous).sum(), 2):
        text = (
            f"For {counted(int(opposed.sum()), 'variant')}, the allele that is the rarer in {label} is the "
            f"commoner in {source.label}. So either the effects are for the other allele, and every sign is "
            "reversed, or only the frequencies are. In the first case, name the right column with --column "
            "effect_allele=NAME; in the second, give --column frequency= with no name."
        )
        notices.append(Notice(ALLELE_DOUBT, text))
        clear = opposed = np.zeros_like(clear)
    if _FEW_ON_OTHER_STRAND < share < 1 - _FEW_ON_OTHER_STRAND:
        found.swapped ^= ambiguous & opposed
        found.other_strand |= ambiguous & opposed
        kinds |= {"by frequency": ambiguous & clear, "doubtful": ambiguous & ~clear}
    else:
        kinds |= {"ambiguous": ambiguous & ~opposed, "doubtful": ambiguous & opposed}
    usable &= ~kinds["doubtful"]
    return notices


def _drop_repeats(
    table: pd.DataFrame, found: LdMatches, usable: np.ndarray, kinds: dict[str, np.ndarray]
) -> None:
    kinds["repeated"], kinds["conflicting"] = np.zeros((2, len(table)), dtype=bool)
    at = pd.Series(found.at[usable])
    if not at.is_unique:
        z = pd.Series((table["z"].to_numpy() * np.where(found.swapped, -1, 1))[usable]).groupby(at)
        differ = (z.transform("max") - z.transform("min") > 0.01).to_numpy()
        kinds["conflicting"][usable], kinds["repeated"][usable] = differ, at.duplicated().to_numpy() & ~differ
        usable &= ~kinds["conflicting"] & ~kinds["repeated"]


def _completed(
    table: pd.DataFrame,
    source: LdSource,
    found: LdMatches,
    usable: np.ndarray,
    label: str,
    notices: list[str],
) -> pd.DataFrame:
    """With distinct names, and the positions and other alleles that only the LD gives."""
    table, at, variants = table.reset_index(drop=True), found.at[usable], source.variants
    table.attrs = {}
    table["variant"], renamed = make_distinct(table["variant"].to_numpy(object), label)
    notices += renamed
    if variants.has_positions and (unplaced := table[["chromosome", "position"]].isna().any(axis=1)).any():
        for name, theirs in zip(("chromosome", "position"), variants.places(at), strict=True):
            table[name] = np.where(unplaced, theirs, table[name])
    if table["position"].notna().all():
        table["position"] = table["position"].astype(np.int64)
    if (
        variants.has_alleles
        and (lacking := table["other_allele"].isna() & table["effect_allele"].notna()).any()
    ):
        theirs = np.where(found.swapped[usable], *variants.alleles(at))
        table["other_allele"] = np.where(lacking, theirs, table["other_allele"])
    return table
