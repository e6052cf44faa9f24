"""A fit's variants in a new file, counted for the same alleles and on the same scale."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ecap_dask.data.formats.genotypes.records import MIXED, UNORDERED
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.variants.chromosomes import may_be_haploid
from ecap_dask.data.variants.matching import COMPLEMENT, SIDES, match_variants
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, shorten
from ecap_dask.migrations import haploid

_MOST_NAMED = 10
_NOTICES = {
    "placed": "Matched {count} by position and alleles, as the names differ or repeat: {names}.",
    "split": "{label} has a record for each ALT allele of {count}, which were added up: {names}.",
    "moved": "{label} has {count} of the fit at another position, and they were matched by name: {names}. "
    "That is right if the files are of two genome builds.",
    "unlike": "{label} differs in the alleles or ploidy of {count}, which count as absent: {names}.",
    "swapped": "{label} has swapped alleles for {count}, so the fit's allele was counted: {names}.",
    "palindromic": "Of those, {count} are A/T or C/G ({names}): check that both files use one strand.",
    **haploid.NOTICES,
}


def names_alleles(table: pd.DataFrame) -> bool:
    return set(SIDES) <= set(table)


def has_unordered_alleles(matrix: Matrix) -> bool:
    """Neither BGEN nor PLINK 1, which orders alleles by their frequency, says which is the reference."""
    marked = not {"(C)M", UNORDERED}.isdisjoint(matrix.annotations)
    return marked or "PAT" in matrix.sample_annotations or ".bgen" in matrix.label.lower()


class _Unusable(Exception):
    """Why a variant's counts cannot stand for the fit's."""


class Alignment:
    """The ``columns`` of a fit's ``features`` among the ``variants`` of a matrix.

    ``named`` and ``unordered`` are as in ``match_variants``.
    """

    def __init__(
        self,
        matrix: Matrix,
        features: pd.DataFrame,
        variants: pd.DataFrame,
        columns: np.ndarray,
        named: np.ndarray,
        *,
        unordered: bool,
        fit_notices: Sequence[str],
    ) -> None:
        self._matrix, self._columns, self._named = matrix, columns, named
        self._old = _Described(features, haploid.fitted_on_plink(fit_notices))
        self._new = _Described(variants, "FID" in matrix.sample_annotations)
        self._noted: dict[str, list[str]] = defaultdict(list)
        self._found = match_variants(
            features, variants, columns, named, by_reference=True, unordered=unordered
        )
        self.absent = self._found.at < 0
        self.absent[[*self._found.split, *self._found.conflicts]] = False

    def values(self, needed: np.ndarray) -> np.ndarray:
        """Shape (n, columns), with NaN. One with other alleles becomes absent, unless it is ``needed``."""
        found, refused = self._found, list[str]()
        singles = enumerate(zip(found.at.tolist(), found.swapped.tolist(), strict=True))
        parts = [found.split.get(j, [single] * (single[0] >= 0)) for j, single in singles]
        raw = iter(self._matrix.take_floats([row for own in parts for row, _ in own]).T)
        values = np.zeros((self._matrix.shape[0], len(parts)))
        for j, own in enumerate(parts):
            counts = [next(raw) for _ in own]
            try:
                self._note_match(j)
                for (row, swapped), each in zip(own, counts, strict=True):
                    values[:, j] += self._recounted(each, self._columns[j], row, swapped)
            except _Unusable as reason:
                refused += [str(reason)] * bool(needed[j])
                self._noted["unlike"].append(self._old.names[self._columns[j]])
                self.absent[j] = True
        if refused:
            more = f"; and {len(refused) - _MOST_NAMED:,} more" * (len(refused) > _MOST_NAMED)
            raise EcapError(
                f"{self._matrix.label}: {'; '.join(refused[:_MOST_NAMED])}{more}. Put both files on the same "
                "strand, reference and ploidy, and split multiallelic records in both (`bcftools norm -m-`) "
                "or in neither."
            )
        values[:, self.absent] = np.nan
        return values

    def notices(self) -> list[str]:
        return [
            text.format(label=self._matrix.label, count=counted(len(names), "variant"), names=listing(names))
            for kind, text in _NOTICES.items()
            if (names := list(dict.fromkeys(self._noted[kind])))
        ]

    def _note_match(self, j: int) -> None:
        found, name = self._found, self._old.names[self._columns[j]]
        if j in found.conflicts:
            fitted, new = found.conflicts[j]
            why = ", and an insertion is not a deletion" * new.mirrors(fitted)
            raise _Unusable(f"{name!r} has alleles {new.alleles}, but the fit had {fitted.alleles}{why}")
        if j in found.split or found.at[j] not in (-1, self._named[j]):
            self._noted["split" if j in found.split else "placed"].append(name)
        elif found.moved[j]:
            self._noted["moved"].append(name)

    def _recounted(self, counts: np.ndarray, column: int, row: int, swapped: bool) -> np.ndarray:
        old, new, name = self._old, self._new, self._old.names[column]
        before, old_factor = haploid.current_ploidy(old.ploidy(column))
        now, new_factor = haploid.current_ploidy(new.ploidy(row))
        counts, unsure = counts * new_factor, old.scale_is_unknown(column) or new.scale_is_unknown(row)
        if before != now and MIXED not in (before, now) and not np.isnan(counts).all():
            raise _Unusable(f"{name!r} has ploidy {now}, but the fit had {before}")
        if swapped and (MIXED in (before, now) or unsure):
            raise _Unusable(
                f"{name!r} has swapped alleles, and its calls may have one allele or two, or more"
            )
        if swapped:
            counts, (one, other) = now - counts, old.alleles(column)
            self._noted["swapped"].append(name)
            self._noted["palindromic"] += [name] * (COMPLEMENT.get(one) == other)
        elif unsure:
            counts, kind = haploid.as_then_counted(counts, old.ploidy(column) is None, self._matrix, row)
            self._noted[kind].append(name)
        return counts / old_factor


class _Described:
    def __init__(self, table: pd.DataFrame, from_plink: bool) -> None:
        self._columns = {
            name: table[name].to_numpy()
            for name in table.columns.intersection(["chromosome", "ploidy", *SIDES])
        }
        self.names, self._from_plink = table["feature"].to_numpy(), from_plink

    def alleles(self, row: int) -> list[str]:
        return [shorten(self._columns[side][row], 20).upper() for side in SIDES]

    def ploidy(self, row: int) -> int | None:
        """Annotations are text, and partly empty, where only some of the joined files had them."""
        try:
            return int(float(self._columns["ploidy"][row]))
        except (KeyError, OverflowError, TypeError, ValueError):
            return None

    def scale_is_unknown(self, row: int) -> bool:
        sexual = "chromosome" in self._columns and may_be_haploid(self._columns["chromosome"][row])
        return haploid.scale_is_unknown(self.ploidy(row), sexual, self._from_plink)
