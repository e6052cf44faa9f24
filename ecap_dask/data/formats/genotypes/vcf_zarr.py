"""VCF Zarr, as counts of alleles."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ecap_dask.data.formats.genotypes.records import (
    common_ploidy,
    count_alleles,
    dosage_counts,
    unsure_ploidy,
    variant_axis,
    with_variants,
)
from ecap_dask.data.io.locations import absolute, shown
from ecap_dask.data.io.zarr_stores import open_zarr
from ecap_dask.data.matrix import SLAB_BYTES, Axis, Matrix
from ecap_dask.data.matrix.arrays import LazyMatrix
from ecap_dask.data.matrix.values import FLOAT32, INT8
from ecap_dask.data.names import text_array
from ecap_dask.data.variants.chromosomes import may_be_haploid
from ecap_dask.errors import EcapError

_CALLS = "call_genotype"
_FIELDS = {"GT": (_CALLS,), "DS": ("call_DS", "call_dosage"), "": (_CALLS, "call_DS", "call_dosage")}


class VczMatrix(LazyMatrix):
    def __init__(self, location: str, array: str) -> None:
        super().__init__(partial(_Counts, absolute(location), array), location, transposed=True)
        self.has_missing_code = self.dtype == INT8

    def haploid_calls(self, column: int) -> np.ndarray:
        """Whether each sample's call of this variant is haploid, shape (n,)."""
        return self._array.ploidy((slice(column, column + 1), slice(0, self.shape[0])))[0] == 1


def read_vcz(location: str, field: str) -> Matrix:
    """``field`` is GT, DS, or empty for GT if the file has it."""
    group, label = open_zarr(location), shown(location)
    try:
        array = next((name for name in _FIELDS[field] if name in group), None)
        if array is None:
            raise EcapError(
                f"{label} is VCF Zarr without genotypes: it has no {' or '.join(_FIELDS[field])}."
            )
        alleles = [text_array(row) for row in group["variant_allele"][:]]
        contigs = _contigs(group)
        chromosomes = contigs[group["variant_contig"][:]]
        variants = variant_axis(
            group["variant_id"][:] if "variant_id" in group else ["."] * len(alleles),
            chromosomes,
            group["variant_position"][:],
            [",".join(a for a in row[1:] if a not in ("", ".")) or "." for row in alleles],
            [row[0] for row in alleles],
            _ploidy_by_variant(group),
        )
        samples = text_array(group["sample_id"][:])
        if group[array].shape[:2] != (len(alleles), len(samples)):
            raise ValueError(f"{array} has shape {group[array].shape}")
        matrix = VczMatrix(location, array)
    except EcapError:
        raise
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        raise EcapError(f"{label} is incomplete or damaged VCF Zarr ({error}). Make it again.") from error
    if _CALLS not in group:
        sexual = [name for name in contigs if may_be_haploid(name)]
        matrix.notices = unsure_ploidy(label, int(np.isin(chromosomes, sexual).sum()))
    return with_variants(matrix, Axis(samples), variants)


def _contigs(group: Any) -> np.ndarray:
    return text_array(group["contig_id"][:] if "contig_id" in group else group.attrs["contigs"])


def _ploidy_by_variant(group: Any) -> int | list[int]:
    """This takes a pass over the calls, but only of a file with room for more than two alleles a call."""
    if _CALLS not in group or (calls := group[_CALLS]).shape[2] <= 2:
        return 2
    step = max(min(SLAB_BYTES // (calls.shape[1] * calls.shape[2]), calls.chunks[0]), 1)
    blocks = (count_alleles(calls[start : start + step])[1] for start in range(0, calls.shape[0], step))
    return [common_ploidy(row) for block in blocks for row in block]


class _Counts:
    """Variants by samples."""

    def __init__(self, location: str, array: str) -> None:
        group = open_zarr(location)
        self._calls = group.get(_CALLS)
        self._dosages = None if array == _CALLS else group[array]
        self.shape, self.chunks = group[array].shape[:2], group[array].chunks[:2]
        self.dtype = INT8 if self._dosages is None else np.result_type(self._dosages.dtype, FLOAT32)
        if self._dosages is not None:
            self._sexual = np.array([*map(may_be_haploid, _contigs(group))])[group["variant_contig"][:]]

    def ploidy(self, index: tuple[slice, slice]) -> np.ndarray:
        if self._calls is None:
            return np.zeros([part.stop - part.start for part in index], INT8)
        return count_alleles(self._calls[index])[1]

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        if self._dosages is None:
            assert self._calls is not None
            return count_alleles(self._calls[index])[0]
        values = self._dosages[index]
        # Integers have -1 for a missing value and -2 for padding, where floats have NaN.
        with np.errstate(invalid="ignore"):
            values = np.where((values == -1) | (values == -2), np.nan, values).astype(self.dtype)
            if values.ndim == 3:
                values = values[..., 0] + np.nansum(values[..., 1:], axis=2)
        if self._calls is None:
            return values
        # Whether a variant's haploid dosages are doubled depends on all of its samples.
        if index[1].stop - index[1].start < self.shape[1]:
            return self[index[0], slice(0, self.shape[1])][:, index[1]]
        return dosage_counts(values, self._calls[index], self._sexual[index[0]])
