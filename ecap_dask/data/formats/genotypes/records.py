"""The rule that all genotype formats share, and the matrix that their records add up to.

A record is one column, which counts the alleles other than the reference, all together. A haploid call
counts twice, since PLINK's files cannot tell it from a homozygous one. See docs/genotypes.md.
"""

from __future__ import annotations

import json
import sys
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ecap_dask.data.limits import check_limits
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.pieces import PiecedMatrix, PieceWriter
from ecap_dask.data.matrix.values import INT8, MISSING_INT8
from ecap_dask.data.names import abridged, text_array
from ecap_dask.data.spread import Arrays, Shelf
from ecap_dask.data.variants.chromosomes import may_be_haploid
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

MIXED = 0
"""The ploidy of a variant whose samples' counts are on different scales, or on one that is not known."""
UNORDERED = "reference_unknown"
"""The annotation of variants whose file does not say which allele is the reference."""
ROUNDING = 0.01
"""How far a dosage that was printed with few digits may pass its bounds."""


def count_alleles(calls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts and ploidies, each of shape (...), from the numbers of the called alleles, (..., ploidy).

    As in BCF and VCF Zarr, -1 is a missing allele and -2 pads a call of lower ploidy. A missing call has
    ploidy 0.
    """
    counts, ploidy = np.zeros(calls.shape[:-1], INT8), np.zeros(calls.shape[:-1], INT8)
    missing = calls[..., 0] < 0
    for place in range(calls.shape[-1]):
        allele = calls[..., place]
        counts += allele > 0
        ploidy += allele >= 0
        missing |= allele == -1
    counts += counts * (ploidy == 1)
    counts[missing], ploidy[missing] = MISSING_INT8, 0
    return counts, ploidy


def dosage_counts(dosages: np.ndarray, calls: np.ndarray, sexual: np.ndarray) -> np.ndarray:
    """Dosages (variants, samples) on the scale of their ``calls``, which stand in for the missing ones.

    A call's form gives its ploidy, even if it is missing. But some programs write any missing call as ".", so
    that is haploid only on a ``sexual`` chromosome, shape (variants,), or beside a haploid call.
    """
    counts, ploidy = count_alleles(calls)
    possible = sexual[:, None] | (ploidy == 1).any(axis=1, keepdims=True)
    haploid = possible & ((calls != -2).sum(axis=-1) == 1)
    # Some imputation programs have doubled them already, and that shows.
    already = (haploid & (dosages > 1 + ROUNDING)).any(axis=1, keepdims=True)
    dosages = np.where(haploid & ~already, 2 * dosages, dosages)
    return np.where(np.isnan(dosages) & (ploidy > 0), counts, dosages)


def unsure_ploidy(label: str, count: int) -> list[str]:
    """The notice, if any, for dosages on X, Y or MT that come without calls."""
    notice = (
        f"{label}: {counted(count, 'variant')} on X, Y or MT have DS without GT, so their ploidy is unknown "
        "and they are read as written. Haploid dosages should run from 0 to 2."
    )
    return [notice] if count else []


def common_ploidy(ploidy: np.ndarray) -> int:
    """The highest count that a variant can have, from its samples' ploidies (n,), which are 0 if unknown."""
    highest = int(ploidy.max())
    if highest <= 2:
        return 2
    return highest if ploidy[ploidy > 0].min() == highest else MIXED


def variant_axis(
    names: Any, chromosomes: Any, positions: Any, counted_alleles: Any, other_alleles: Any, ploidy: Any = 2
) -> Axis:
    """Ids and annotations, from a value for each variant. ``ploidy`` is kept only where it is in question."""
    table = pd.DataFrame(
        {
            "chromosome": text_array(chromosomes),
            "position": np.asarray(positions, dtype=np.int64),
            "counted_allele": text_array(counted_alleles),
            "other_allele": text_array(other_alleles),
        }
    )
    ids = text_array(names)
    unnamed = (ids == ".") | (ids == "")
    ids[unnamed] = [f"{c}:{at}:{other}:{one}" for c, at, one, other in table[unnamed].itertuples(index=False)]
    ids[:] = [*map(abridged, ids)]
    if np.any(np.not_equal(ploidy, 2)) or any(map(may_be_haploid, table["chromosome"].unique())):
        table["ploidy"] = np.asarray(ploidy, dtype=np.int64)
    return Axis(ids, table)


def with_variants(matrix: Matrix, samples: Axis, variants: Axis) -> Matrix:
    assert variants.table is not None
    if several := sum("," in alleles for alleles in variants.table["counted_allele"]):
        matrix.notices = [
            *matrix.notices,
            f"{matrix.label}: {counted(several, 'variant')} with several ALT alleles count them together.",
        ]
    return matrix.with_axes(samples, variants)


class Records:
    """Collects a file's variants and their counts, in order and in bounded memory."""

    def __init__(
        self, label: str, samples: Axis, n_samples: int, folder: Path | None, file: IO[bytes] | None = None
    ) -> None:
        """The counts go to ``file``, or else to a temporary one in ``folder``."""
        check_limits(n_samples, 0, label)
        if not n_samples:
            raise EcapError(
                f"{label} has no samples, so it holds no genotypes. Give the file with the calls."
            )
        self.label, self.n_samples, self._samples = label, n_samples, samples
        self.notices: list[str] = []
        self._writer = PieceWriter(file) if file else PieceWriter.temporary(folder)
        self._parts: list[tuple[Path, np.ndarray]] = []
        self._names: list[str] = []
        self._chromosomes: list[str] = []
        self._positions: list[int] = []
        self._counted: list[str] = []
        self._other: list[str] = []
        self._ploidy: list[int] = []

    def __len__(self) -> int:
        return len(self._names)

    def describe(self, name: str, chromosome: str, position: int, reference: str, others: str) -> None:
        """The next variant, whose counts may follow later. ``others`` has commas between its alleles."""
        self._names.append(name)
        self._chromosomes.append(sys.intern(chromosome))
        self._positions.append(position)
        self._counted.append(others or ".")
        self._other.append(reference)

    def add(self, counts: np.ndarray, ploidy: int = 2) -> None:
        """The counts of the next variants, shape (variants, samples)."""
        self._writer.append(counts)
        self._ploidy += [ploidy] * len(counts)

    def matrix(self) -> Matrix:
        if not self._names:
            raise EcapError(f"{self.label} holds no variants. If it was cut short, copy it again.")
        self._writer.flush()
        own: list[tuple[Any, Any]] = [(self._writer, self._writer.index)]
        matrix = PiecedMatrix(self._parts or own, self.n_samples, self.label)
        matrix.notices = self.notices
        return with_variants(matrix, self._samples, variant_axis(*self._columns))

    @property
    def _columns(self) -> tuple[Any, Any, Any, Any, Any, Any]:
        return self._names, self._chromosomes, self._positions, self._counted, self._other, self._ploidy

    def as_part(self, **facts: Any) -> Arrays:
        """All but the counts, as a task's result; and any further facts."""
        self._writer.flush()
        described = zlib.compress(json.dumps([self._columns, facts]).encode(), 1)
        return {
            "described": np.frombuffer(described, np.uint8),
            "index": np.array(self._writer.index, np.int64),
        }

    def add_part(self, part: Arrays, shelf: Shelf) -> dict[str, Any]:
        """Returns its further facts."""
        columns, facts = json.loads(zlib.decompress(part["described"].data))
        columns[1] = map(sys.intern, columns[1])
        for own, more in zip(self._columns, columns, strict=True):
            own.extend(more)
        self._parts.append((shelf.path(part), part["index"]))
        return facts
