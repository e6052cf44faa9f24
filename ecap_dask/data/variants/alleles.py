"""Finding a fit's variants among those of a new file, and counting the same alleles there."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats.genotypes.records import MIXED, UNORDERED, chromosome_key, may_be_haploid
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.names import abridged
from ecap_dask.data.variants.chromosomes import Naming, Side
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, shorten

_UNKNOWN = frozenset(("0", ".", ""))
"""How PLINK and VCF write the allele that no sample of theirs has."""
_NUMBERED = re.compile(r"#\d+$")
_MOST_NAMED = 10


def names_alleles(table: pd.DataFrame) -> bool:
    return {"counted_allele", "other_allele"} <= set(table)


def has_unordered_alleles(matrix: Matrix) -> bool:
    """Neither BGEN nor PLINK 1, which orders alleles by their frequency, says which is the reference."""
    marked = not {"(C)M", UNORDERED}.isdisjoint(matrix.annotations)
    return marked or "PAT" in matrix.sample_annotations or ".bgen" in matrix.label.lower()


def at_same_places(old: pd.DataFrame, new: pd.DataFrame, columns: np.ndarray) -> np.ndarray:
    """For these rows of ``old``, the row of ``new`` at their place; -1 unless each has just one there."""
    sides = [Side.of(table["chromosome"], table["position"]) for table in (old, new)]
    key, wanted = Naming.of(*sides).key, pd.to_numeric(old["position"].iloc[columns], errors="coerce")

    def alone(table: pd.DataFrame) -> dict[int, tuple[str, int | None]]:
        near = np.flatnonzero(pd.to_numeric(table["position"], errors="coerce").isin(wanted[wanted > 0]))
        cells = table[["chromosome", "position"]].iloc[near].itertuples(index=False)
        places = pd.Series([(key(chromosome), _whole(at)) for chromosome, at in cells], near, object)
        return places.drop_duplicates(keep=False).to_dict()

    places, rows = alone(old), {place: row for row, place in alone(new).items()}
    return np.array([rows.get(places[j], -1) if j in places else -1 for j in columns.tolist()], np.int64)


@dataclass(frozen=True)
class _Variant:
    index: int
    name: str
    chromosome: str
    place: tuple[str, int] | None
    counted: frozenset[str]
    other: frozenset[str]
    ploidy: int | None
    """None if its table has no such column."""

    @classmethod
    def of(
        cls, table: pd.DataFrame, names: np.ndarray, rows: Any, key: Callable[[object], str] = chromosome_key
    ) -> list[_Variant]:
        variants = []
        for index, row in zip(map(int, rows), table.iloc[rows].to_dict("records"), strict=True):
            chromosome, position = key(row.get("chromosome", "")), _whole(row.get("position"))
            one, other = (
                frozenset(abridged(allele).upper() for allele in str(row[side]).upper().split(",")) - _UNKNOWN
                for side in ("counted_allele", "other_allele")
            )
            place = (chromosome, position) if chromosome and position else None
            variants.append(
                cls(index, names[index], chromosome, place, one, other, _whole(row.get("ploidy")))
            )
        return variants

    @property
    def alleles(self) -> str:
        return "/".join(shorten(",".join(sorted(side)) or ".", 20) for side in (self.counted, self.other))

    def counts(self, counted: frozenset[str], other: frozenset[str]) -> bool:
        """Whether it counts these alleles against those. One that is not known agrees with any."""
        return all(a == b or not a or not b for a, b in ((self.counted, counted), (self.other, other)))

    def mirrors(self, fitted: _Variant) -> bool:
        """Whether it is the deletion of what the fitted one inserts, or the other way round."""
        swapped = self.counted and self.other and (self.counted, self.other) == (fitted.other, fitted.counted)
        return bool(swapped) and {*map(len, self.counted)} != {*map(len, self.other)}

    def is_like(self, fitted: _Variant) -> bool:
        return self.counts(fitted.counted, fitted.other) or self.counts(fitted.other, fitted.counted)


class Alignment:
    """For each of a fit's ``columns``, the new variants whose counts add up to it; none if it is absent.

    ``named`` holds the position of the new variant of the same name, or -1. ``fit_notices`` serve to tell
    which format a fit of release 0.2 was made from. ``variants`` stands in for the matrix's own features.

    With ``by_reference``, C→CT and CT→C at one place are two variants, even under one name unless a side is
    ``unordered``. Without it they are one, as for statistics that name an effect allele.
    """

    def __init__(
        self,
        matrix: Matrix,
        features: pd.DataFrame,
        columns: np.ndarray,
        named: np.ndarray,
        fit_notices: Sequence[str] = (),
        *,
        variants: Axis | None = None,
        by_reference: bool = False,
        unordered: bool = False,
    ) -> None:
        self._matrix, self._from_plink = matrix, any(".bed" in notice for notice in fit_notices)
        self._noted: dict[str, list[str]] = defaultdict(list)
        self._refused: list[str] = []
        self._by_reference = by_reference
        self._unordered = unordered or self._from_plink or has_unordered_alleles(matrix)
        variants = variants or Axis(matrix.feature_names, matrix.annotations)
        old_names, new_names, table = features["feature"].to_numpy(), variants.ids, variants.table
        assert new_names is not None and table is not None
        key = Naming.of(*(Side.of(t.get("chromosome", ()), t.get("position")) for t in (features, table))).key
        self._needed = _Variant.of(features, old_names, columns, key)
        self._old = _by_place(features, old_names, self._needed, key)
        self._new = _by_place(table, new_names, self._needed, key)
        self._repeated = {_NUMBERED.sub("", name) for name in (*old_names, *new_names) if "#" in name}
        namesakes = {v.index: v for v in _Variant.of(table, new_names, named[named >= 0], key)}
        self._parts = [self._find(v, namesakes.get(at)) for v, at in zip(self._needed, named, strict=True)]

    @property
    def absent(self) -> np.ndarray:
        return np.array([not parts for parts in self._parts], dtype=bool)

    def values(self, needed: np.ndarray) -> np.ndarray:
        """Shape (n, columns), with NaN. One with other alleles becomes absent, unless it is ``needed``."""
        raw = iter(self._matrix.take_floats([part.index for parts in self._parts for part in parts]).T)
        values = np.zeros((self._matrix.shape[0], len(self._needed)))
        for j, (fitted, parts) in enumerate(zip(self._needed, self._parts, strict=True)):
            refused = len(self._refused)
            for part in parts:
                values[:, j] += self._recounted(next(raw), fitted, part, alone=len(parts) == 1)
            if len(self._refused) > refused and not needed[j]:
                del self._refused[refused:]
                self._noted["unlike"].append(fitted.name)
                self._parts[j] = []
        values[:, self.absent] = np.nan
        if self._refused:
            more = len(self._refused) - _MOST_NAMED
            raise EcapError(
                f"{self._matrix.label}: {'; '.join(self._refused[:_MOST_NAMED])}"
                f"{f'; and {more:,} more' if more > 0 else ''}. Put both files on the same strand, reference "
                "and ploidy, and split multiallelic records in both (`bcftools norm -m-`) or in neither."
            )
        return values

    def notices(self) -> list[str]:
        return [
            text.format(label=self._matrix.label, count=counted(len(names), "variant"), names=listing(names))
            for kind, text in _NOTICES.items()
            if (names := list(dict.fromkeys(self._noted[kind])))
        ]

    def _find(self, fitted: _Variant, namesake: _Variant | None) -> list[_Variant]:
        # Which of two variants of one name got the ending #2 depends on the file.
        doubtful = fitted.place is not None and _NUMBERED.sub("", fitted.name) in self._repeated
        if namesake and not doubtful and namesake.is_like(fitted) and not self._is_another(namesake, fitted):
            if fitted.place and namesake.place and fitted.place != namesake.place:
                self._noted["moved"].append(fitted.name)
            return [namesake]
        here = sorted(self._new.get(fitted.place, []), key=lambda variant: variant != namesake)
        here = [variant for variant in here if not self._is_another(variant, fitted)]
        if parts := self._among(fitted, here):
            if parts != [namesake]:
                self._noted["placed" if len(parts) == 1 else "split"].append(fitted.name)
            return parts
        if namesake and not doubtful:
            return [namesake]
        # Other alleles at its place are better named than called absent.
        return [variant for variant in here if not variant.is_like(fitted)][:1]

    def _is_another(self, new: _Variant, fitted: _Variant) -> bool:
        """One rs number may stand for both an insertion and a deletion. Two builds may swap them."""
        if not (self._by_reference and new.mirrors(fitted)):
            return False
        return new.name != fitted.name or (new.place == fitted.place and not self._unordered)

    def _among(self, fitted: _Variant, here: list[_Variant]) -> list[_Variant]:
        def having(
            variants: list[_Variant], counted: frozenset[str], other: frozenset[str]
        ) -> list[_Variant]:
            return [v for v in variants if (v.counted, v.other) == (counted, other)][:1]

        if same := having(here, fitted.counted, fitted.other):
            return same
        # A to AT and AT to A are two variants, where the fit has both.
        if having(self._old.get(fitted.place, []), fitted.other, fitted.counted):
            return []
        if swapped := having(here, fitted.other, fitted.counted):
            return swapped
        each = [frozenset([allele]) for allele in sorted(fitted.counted)]
        split = [having(here, one, fitted.other) or having(here, fitted.other, one) for one in each]
        if len(split) > 1 and all(split):
            return [part for (part,) in split]
        return here if len(here) == 1 and here[0].is_like(fitted) else []

    def _recounted(self, counts: np.ndarray, fitted: _Variant, new: _Variant, *, alone: bool) -> np.ndarray:
        problem = f"{fitted.name!r} has alleles {new.alleles}, but the fit had {fitted.alleles}"
        turn = not new.counts(fitted.counted, fitted.other) if alone else new.other != fitted.other
        # Release 0.2 counted the calls of a wholly haploid file once, and recorded a ploidy of 1.
        before, now = (2 if variant.ploidy in (None, 1) else variant.ploidy for variant in (fitted, new))
        counts = counts * (2 if new.ploidy == 1 else 1)
        if self._is_another(new, fitted):
            self._refused.append(f"{problem}, and an insertion is not a deletion")
        elif alone and not new.is_like(fitted):
            self._refused.append(problem)
        elif before != now and MIXED not in (before, now) and not np.isnan(counts).all():
            self._refused.append(f"{fitted.name!r} has ploidy {now}, but the fit had {before}")
        elif turn and (MIXED in (before, now) or self._unsure_of_haploids(fitted, new)):
            self._refused.append(f"{problem}, and its calls may have one allele or two, or more")
        elif turn:
            counts = now - counts
            self._noted["swapped"].append(fitted.name)
            if fitted.counted | fitted.other in ({"A", "T"}, {"C", "G"}):
                self._noted["palindromic"].append(fitted.name)
        elif self._unsure_of_haploids(fitted, new):
            counts = self._as_release_0_2(counts, fitted, new)
        return counts / (2 if fitted.ploidy == 1 else 1)

    def _unsure_of_haploids(self, fitted: _Variant, new: _Variant) -> bool:
        """Release 0.2 recorded no ploidy on X, Y and MT, and counted VCF Zarr's haploid calls once."""
        old_fit = fitted.ploidy is None and may_be_haploid(fitted.chromosome) and not self._from_plink
        old_store = new.ploidy is None and may_be_haploid(new.chromosome)
        return old_fit or (old_store and "FID" not in self._matrix.sample_annotations)

    def _as_release_0_2(self, counts: np.ndarray, fitted: _Variant, new: _Variant) -> np.ndarray:
        haploid_calls = getattr(self._matrix, "haploid_calls", None)
        if fitted.ploidy is None and haploid_calls:
            if (haploid := haploid_calls(new.index)).any():
                self._noted["halved"].append(fitted.name)
            return np.where(haploid, counts / 2, counts)
        self._noted["unsure"].append(fitted.name)
        return counts


_NOTICES = {
    "placed": "Matched {count} by position and alleles, as the names differ or repeat: {names}.",
    "split": "{label} has a record for each ALT allele of {count}, which were added up: {names}.",
    "moved": "{label} has {count} of the fit at another position, and they were matched by name: {names}. "
    "That is right if the files are of two genome builds.",
    "unlike": "{label} differs in the alleles or ploidy of {count}, which count as absent: {names}.",
    "swapped": "{label} has swapped alleles for {count}, whose counts were turned: {names}.",
    "palindromic": "Of those, {count} are A/T or C/G ({names}): check that both files use one strand.",
    "halved": "The fit is from release 0.2, so haploid calls of {count} were counted 0 or 1, as it read VCF "
    "Zarr: {names}. If it was fitted on PLINK files, that is wrong: fit again.",
    "unsure": "The fit or {label} is from release 0.2, which counted haploid calls as 0 or 1 in VCF Zarr and "
    "as 0 or 2 elsewhere. If just one of them came from VCF Zarr, make it again: it affects {names}.",
}


def _by_place(
    table: pd.DataFrame, names: np.ndarray, needed: list[_Variant], key: Callable[[object], str]
) -> dict[Any, list[_Variant]]:
    """The variants of a table that stand where a needed one does."""
    found: dict[Any, list[_Variant]] = defaultdict(list)
    if "position" in table:
        positions = pd.to_numeric(table["position"], errors="coerce")
        near = np.flatnonzero(positions.isin([variant.place[1] for variant in needed if variant.place]))
        for variant in _Variant.of(table, names, near, key):
            if variant.place:
                found[variant.place].append(variant)
    return found


def _whole(value: Any) -> int | None:
    """Annotations are text where only some of the joined files had them."""
    try:
        return int(float(value))
    except (OverflowError, TypeError, ValueError):
        return None
