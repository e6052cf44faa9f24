"""PLINK 1 filesets, as counts of one allele."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import partial

import numpy as np

from ecap_dask.data.formats.genotypes.filesets import plink_files
from ecap_dask.data.formats.genotypes.records import variant_axis
from ecap_dask.data.formats.genotypes.samples import fam_samples
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.locations import local_path, require
from ecap_dask.data.io.named_layout import fixed_layout
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.arrays import LazyMatrix
from ecap_dask.data.matrix.values import INT8
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

BIM_COLUMNS = {"name": 1, "chromosome": 0, "position": 3, "counted_allele": 4, "other_allele": 5}


def read_plink(location: str, na_values: NaValues = NO_NA_VALUES) -> Matrix:
    """Counts of the .bim's first allele, as ``plink --recode A`` gives them."""
    bed, bim, fam = plink_files(location)
    path = local_path(bed, "PLINK filesets")
    require("bed_reader", "plink", bed)
    for file in (bed, bim, fam):
        if not os.path.isfile(local_path(file, "PLINK filesets")):
            raise EcapError(
                f"{file}: no such file. A PLINK fileset needs its .bed, .bim and .fam side by side."
            )
    with open(path, "rb") as opened:
        magic = opened.read(3)
    if magic != b"\x6c\x1b\x01":
        raise EcapError(
            f"{bed} is not a variant-major PLINK .bed file. Write it again with `plink --make-bed`."
        )
    samples, features = fam_samples(fam, na_values), _bim_variants(bim)
    assert samples.ids is not None and features.ids is not None
    n, p = len(samples.ids), len(features.ids)
    if (size := os.path.getsize(path)) != (expected := 3 + p * -(-n // 4)):
        raise EcapError(
            f"{bed} has {size:,} bytes, but the {counted(n, 'sample')} of {fam} and {counted(p, 'variant')} "
            f"of {bim} need {expected:,}. It is truncated, or the three files do not belong together."
        )
    matrix = LazyMatrix(partial(_Bed, path, (n, p)), bed)
    matrix.has_missing_code = True
    return matrix.with_axes(samples, features)


@dataclass(frozen=True)
class _Bed:
    path: str
    shape: tuple[int, int]
    dtype = INT8
    fortran_order = True

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        from bed_reader import open_bed

        with open_bed(self.path, iid_count=self.shape[0], sid_count=self.shape[1], num_threads=1) as bed:
            return bed.read(index, dtype="int8", order="F")  # a missing call is -127, as here


def _bim_variants(path: str) -> Axis:
    rows = fixed_layout(TextFile(path, quoted_breaks=False), 6).read(BIM_COLUMNS)
    names, chromosomes, counted, other = map(
        rows.cells, ("name", "chromosome", "counted_allele", "other_allele")
    )
    return variant_axis(names, chromosomes, rows.positions("position"), counted, other)
