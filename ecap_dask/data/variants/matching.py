"""The one matcher of variants: where each is in another table, and which way round its alleles are there.

A table has ``feature``, and may have ``chromosome``, ``position``, ``counted_allele`` and ``other_allele``.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.names import abridged
from ecap_dask.data.variants.chromosomes import ChromosomesSeen, Naming
from ecap_dask.messages import shorten

COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
SIDES = ["counted_allele", "other_allele"]
_UNKNOWN = frozenset(("0", ".", ""))
"""How PLINK and VCF write the allele that no sample of theirs has."""
_NUMBERED = re.compile(r"#\d+$")
Place = tuple[str, int] | None


class Variant(NamedTuple):
    row: int
    name: str
    place: Place
    counted: frozenset[str]
    other: frozenset[str]
    """Either is empty if it is not known."""

    @property
    def alleles(self) -> str:
        return "/".join(shorten(",".join(sorted(side)) or ".", 20) for side in (self.counted, self.other))

    def counts(self, counted: frozenset[str], other: frozenset[str]) -> bool:
        """Whether it counts these alleles against those. One that is not known agrees with any."""
        return all(a == b or not a or not b for a, b in ((self.counted, counted), (self.other, other)))

    def is_like(self, wanted: Variant) -> bool:
        return self.counts(wanted.counted, wanted.other) or self.counts(wanted.other, wanted.counted)

    def mirrors(self, wanted: Variant) -> bool:
        """Whether it is the deletion of what the wanted one inserts, or the other way round."""
        swapped = self.counted and self.other and (self.counted, self.other) == (wanted.other, wanted.counted)
        return bool(swapped) and {*map(len, self.counted)} != {*map(len, self.other)}

    def on_other_strand(self) -> Variant | None:
        """None unless it has two single bases."""
        one, other = (COMPLEMENT.get("".join(side)) for side in (self.counted, self.other))
        return self._replace(counted=frozenset(one), other=frozenset(other)) if one and other else None


@dataclass
class Matches:
    """The arrays have an entry for each wanted variant."""

    at: np.ndarray
    """Its row in the other table, or -1."""
    swapped: np.ndarray
    """Whether that row counts its other allele."""
    other_strand: np.ndarray
    moved: np.ndarray
    """Whether it was found by name, at another position."""
    conflicts: dict[int, tuple[Variant, Variant]] = field(default_factory=dict)
    """For some that were not found: the variant, and one with its name or position but other alleles."""
    split: dict[int, list[tuple[int, bool]]] = field(default_factory=dict)
    """For those whose ALT alleles have a record each there: its row, and whether it is swapped."""

    @classmethod
    def plain(cls, at: np.ndarray) -> Matches:
        return cls(at, *np.zeros((3, len(at)), dtype=bool))


def match_variants(
    wanted: pd.DataFrame,
    offered: pd.DataFrame,
    rows: np.ndarray,
    named: np.ndarray,
    *,
    by_reference: bool = False,
    unordered: bool = False,
    either_strand: bool = False,
) -> Matches:
    """For these ``rows`` of ``wanted``. ``named`` has the offered row of the same name, or -1.

    A variant goes by its name if the alleles agree, and else by its position and alleles. With
    ``by_reference``, C→CT and CT→C at one place are two variants, even under one name unless a file is
    ``unordered`` and does not tell the reference. Without it they are one, as they are for statistics that
    name an effect allele.
    """
    key = Naming.of(
        *(ChromosomesSeen.of(t.get("chromosome", ()), t.get("position")) for t in (wanted, offered))
    ).key
    ours, theirs = _Listed(wanted, key), _Listed(offered, key)
    found = Matches.plain(np.full(len(rows), -1))
    if not len(offered):
        return found
    same, found.swapped = _plainly_the_same(ours, theirs, rows, named)
    found.at[same] = named[same]
    rest = np.flatnonzero(~same)
    search = _Search(ours, theirs, rows[rest], by_reference, unordered)
    for j in rest.tolist():
        variant, namesake = ours.variant(rows[j]), theirs.variant(named[j]) if named[j] >= 0 else None
        parts, conflict = search.find(variant, namesake)
        if conflict and either_strand and (complement := variant.on_other_strand()):
            parts = search.find(complement, namesake)[0]
            variant, found.other_strand[j] = complement if parts else variant, bool(parts)
        if len(parts) == 1:
            found.at[j], found.swapped[j] = parts[0].row, not parts[0].counts(variant.counted, variant.other)
            found.moved[j] = None not in (variant.place, parts[0].place) and variant.place != parts[0].place
        elif parts:
            found.split[j] = [(part.row, part.other != variant.other) for part in parts]
        elif conflict:
            found.conflicts[j] = variant, conflict
    return found


class _Listed:
    def __init__(self, table: pd.DataFrame, key: Callable[[object], str]) -> None:
        self.names = table["feature"].to_numpy(object)
        blank = pd.Series("", table.index, object)
        codes, labels = pd.factorize(table.get("chromosome", blank))
        self.chromosomes = np.array([*map(key, labels), ""], object)[codes]
        # Positions are text where only some of the joined files had them.
        positions = pd.to_numeric(table.get("position", blank), errors="coerce").to_numpy(float, na_value=0)
        self.positions = np.where(
            (self.chromosomes != "") & (positions > 0) & (positions < 2**53), positions, 0
        )
        self.counted, self.other = (table.get(side, blank).to_numpy(object) for side in SIDES)

    def variant(self, row: int) -> Variant:
        place = (self.chromosomes[row], int(self.positions[row])) if self.positions[row] else None
        return Variant(
            int(row), self.names[row], place, _alleles(self.counted[row]), _alleles(self.other[row])
        )

    def by_place(self, positions: np.ndarray) -> dict[Place, list[Variant]]:
        found = defaultdict(list)
        for row in np.flatnonzero(np.isin(self.positions, positions) & (self.positions > 0)).tolist():
            variant = self.variant(row)
            found[variant.place].append(variant)
        return found

    @cached_property
    def repeated(self) -> set[str]:
        """The names that several of its variants had, before they got #2 and so on."""
        return {_NUMBERED.sub("", name) for name in self.names if "#" in name}


def _plainly_the_same(
    ours: _Listed, theirs: _Listed, rows: np.ndarray, named: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which have a namesake at their place with the same two bases, as most do; and which are swapped."""
    alike = (named >= 0) & (ours.positions[rows] == theirs.positions[named])
    alike &= ours.chromosomes[rows] == theirs.chromosomes[named]
    one, other = pd.Series(ours.counted[rows]), pd.Series(ours.other[rows])
    alike &= (one.isin(COMPLEMENT) & other.isin(COMPLEMENT)).to_numpy()
    direct = alike & ((one == theirs.counted[named]) & (other == theirs.other[named])).to_numpy()
    swapped = alike & ~direct & ((one == theirs.other[named]) & (other == theirs.counted[named])).to_numpy()
    if swapped.any() and (repeated := ours.repeated | theirs.repeated):
        swapped &= [_NUMBERED.sub("", name) not in repeated for name in ours.names[rows]]
    return direct | swapped, swapped


class _Search:
    def __init__(
        self, ours: _Listed, theirs: _Listed, rows: np.ndarray, by_reference: bool, unordered: bool
    ) -> None:
        self._by_reference, self._unordered = by_reference, unordered
        self._ours, self._theirs = (table.by_place(ours.positions[rows]) for table in (ours, theirs))
        self._repeated = ours.repeated | theirs.repeated if len(rows) else set()

    def find(self, wanted: Variant, namesake: Variant | None) -> tuple[list[Variant], Variant | None]:
        """The variants whose counts add up to the wanted one; or, with none, one that conflicts with it."""
        # Which of two variants of one name got the ending #2 depends on the file.
        trusted = None if wanted.place and _NUMBERED.sub("", wanted.name) in self._repeated else namesake
        if trusted and trusted.is_like(wanted) and not self._is_another(trusted, wanted):
            return [trusted], None
        here = sorted(self._theirs.get(wanted.place, []), key=lambda variant: variant != namesake)
        here = [variant for variant in here if not self._is_another(variant, wanted)]
        if parts := self._among(wanted, here):
            return parts, None
        return [], trusted or next((variant for variant in here if not variant.is_like(wanted)), None)

    def _is_another(self, offered: Variant, wanted: Variant) -> bool:
        """One rs number may stand for both an insertion and a deletion. Two builds may swap them."""
        if not (self._by_reference and offered.mirrors(wanted)):
            return False
        return offered.name != wanted.name or (offered.place == wanted.place and not self._unordered)

    def _among(self, wanted: Variant, here: list[Variant]) -> list[Variant]:
        def having(variants: list[Variant], counted: frozenset[str], other: frozenset[str]) -> list[Variant]:
            return [v for v in variants if (v.counted, v.other) == (counted, other)][:1]

        beside = self._ours.get(wanted.place, [])
        if not all(variant.counted or variant.other for variant in (wanted, *here[:1])):
            return here if len(here) == len(beside) == 1 else []  # a position alone must be unambiguous
        if same := having(here, wanted.counted, wanted.other):
            return same
        if having(
            beside, wanted.other, wanted.counted
        ):  # A to AT and AT to A are two, where a table has both
            return []
        if swapped := having(here, wanted.other, wanted.counted):
            return swapped
        each = [frozenset([allele]) for allele in sorted(wanted.counted)]
        split = [having(here, one, wanted.other) or having(here, wanted.other, one) for one in each]
        if len(split) > 1 and all(split):
            return [part for (part,) in split]
        return here if len(here) == 1 and here[0].is_like(wanted) else []


@lru_cache(maxsize=4096)
def _alleles(cell: Any) -> frozenset[str]:
    text = "" if pd.isna(cell) else str(cell).upper()
    return frozenset(abridged(allele).upper() for allele in text.split(",")) - _UNKNOWN
