"""From detected files to one matrix: each format's reader, and the join of several inputs."""

from __future__ import annotations

from dataclasses import replace

from ecap_dask.data.formats import anndata, bare_arrays, geo_gct
from ecap_dask.data.formats.detect import Detected, Format
from ecap_dask.data.formats.genotypes import bcf, bgen, pgen, plink, vcf, vcftools
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.letter_tables import read_any_grid
from ecap_dask.data.ids import Known
from ecap_dask.data.io.layout import find_layout
from ecap_dask.data.io.parquet import ParquetTable
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.joined import JoinedMatrix
from ecap_dask.data.matrix.recoded import with_missing_codes
from ecap_dask.data.matrix.spool import by_columns
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.data.missing_codes import MATRIX
from ecap_dask.errors import EcapError

_MAY_HOLD_CODES = (
    *(Format.TABLE, Format.PARQUET, Format.GEO, Format.GCT),
    *(Format.NPY, Format.ZARR_ARRAY, Format.ANNDATA_HDF5, Format.ANNDATA_ZARR),
)


def read_matrix(found: list[Detected], hints: Hints) -> Matrix:
    # A shell expands chr1.* to the three files of one PLINK fileset.
    inputs = {(f.files()[0], f.location if f.workbook else f.field): f for f in found}
    if len(inputs) == 1:
        return _recoded(found[0], hints)
    parts: list[Matrix] = []
    for one in inputs.values():
        parts.append(by_columns(_recoded(one, hints), hints.folder))
        if not hints.sample_ids and parts[0].sample_ids is not None:
            hints = replace(hints, sample_ids=Known(parts[0].sample_ids))
    return JoinedMatrix(parts)


def _recoded(found: Detected, hints: Hints) -> Matrix:
    """Genotype formats mark missing calls themselves, and a store was searched for codes when it was made."""
    matrix, rule = _read(found, hints), hints.na_values.rule(MATRIX)
    if found.format in _MAY_HOLD_CODES:
        return with_missing_codes(matrix, rule)
    if rule.numbers and "counted_allele" in matrix.annotations:  # 0 for no diagnosis is not meant for calls
        rule = hints.na_values.rule(MATRIX, only_named=True)
    return with_missing_codes(matrix, replace(rule, guess=False))


def _read(found: Detected, hints: Hints) -> Matrix:
    location = found.location
    match found.format:
        case Format.STORE:
            return StoreMatrix(location)
        case Format.ZARR_ARRAY:
            return bare_arrays.read_zarr_array(location, hints)
        case Format.NPY:
            return bare_arrays.read_npy(location, hints)
        case Format.PLINK:
            return plink.read_plink(location, hints.na_values)
        case Format.PGEN:
            return pgen.read_pgen(location, hints)
        case Format.BGEN:
            return bgen.read_bgen(location, hints)
        case Format.VCF:
            return vcf.read_vcf(location, found.field, hints)
        case Format.BCF:
            return bcf.read_bcf(location, found.field, hints)
        case Format.VCFTOOLS:
            return vcftools.read_012(location, hints)
        case Format.VCF_ZARR:
            from ecap_dask.data.formats.genotypes.vcf_zarr import read_vcz

            return read_vcz(location, found.field)
        case Format.ANNDATA_HDF5 | Format.ANNDATA_ZARR:
            return anndata.read_anndata(location, found.format is Format.ANNDATA_HDF5, found.field)
        case Format.GEO:
            return geo_gct.read_geo(found.lines(), hints)
        case Format.GCT:
            return geo_gct.read_gct(found.lines(), hints)
        case Format.PARQUET:
            if (table := ParquetTable(location)).nested:
                raise EcapError(f"{table.label} has nested columns. Save it with one number in each cell.")
            return read_any_grid(table, hints)
    return read_any_grid(find_layout(found.lines(), known=hints.sample_ids), hints)
