"""VCF Zarr, as dosages."""

from __future__ import annotations

from functools import partial

import numpy as np

from ecap_dask.data.arrays import LazyMatrix
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.names import text_array
from ecap_dask.data.readers.plink import variant_axis
from ecap_dask.data.readers.zarr_arrays import open_zarr
from ecap_dask.data.values import INT8, MISSING_INT8
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted


def read_vcz(location: str) -> Matrix:
    """Counts of the alleles other than the reference; the DS field where there are no calls."""
    group = open_zarr(location)
    field = next((name for name in ("call_genotype", "call_DS", "call_dosage") if name in group), None)
    if field is None:
        raise EcapError(f"{location} is VCF Zarr without genotypes: it has no call_genotype and no call_DS.")
    try:
        alleles = [text_array(row) for row in group["variant_allele"][:]]
        contigs = text_array(group["contig_id"][:] if "contig_id" in group else group.attrs["contigs"])
        features = variant_axis(
            group["variant_id"][:] if "variant_id" in group else ["."] * len(alleles),
            contigs[group["variant_contig"][:]],
            group["variant_position"][:],
            [",".join(a for a in row[1:] if a not in ("", ".")) or "." for row in alleles],
            [row[0] for row in alleles],
        )
        samples = Axis(text_array(group["sample_id"][:]))
    except (LookupError, RuntimeError, ValueError) as error:
        raise EcapError(f"{location} is incomplete or damaged VCF Zarr ({error}). Make it again.") from error
    matrix = LazyMatrix(partial(_Dosages, location, field), location, transposed=True)
    matrix.has_missing_code = matrix.dtype == INT8
    table = features.table
    assert table is not None
    if field == "call_genotype" and (ploidy := group[field].shape[2]) != 2:
        table["ploidy"] = ploidy
    if several := int(table["counted_allele"].str.contains(",").sum()):
        matrix.notices = [
            f"{location}: {counted(several, 'variant')} with several ALT alleles count them together."
        ]
    return matrix.with_axes(samples, features)


class _Dosages:
    """Variants by samples."""

    def __init__(self, location: str, field: str) -> None:
        self._calls = open_zarr(location)[field]
        self.shape, self.chunks = self._calls.shape[:2], self._calls.chunks[:2]
        self.dtype = INT8 if field == "call_genotype" else self._calls.dtype

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        calls = self._calls[index]
        if self.dtype != INT8:  # NaN is missing in the first place, and padding after it
            return calls if calls.ndim == 2 else calls[..., 0] + np.nansum(calls[..., 1:], axis=2)
        dosages, missing = np.zeros(calls.shape[:2], INT8), calls[..., 0] < 0
        for allele in np.moveaxis(calls, 2, 0):  # -1 is a missing allele; -2 pads a call of lower ploidy
            dosages += allele > 0
            missing |= allele == -1
        dosages[missing] = MISSING_INT8
        return dosages
