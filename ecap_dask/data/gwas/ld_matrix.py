"""A matrix of correlations, of which only a locus's part is ever copied."""

from __future__ import annotations

import mmap
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecap_dask.data.formats.square import too_large
from ecap_dask.data.gwas.ld_faults import BAND, fill_triangle
from ecap_dask.data.gwas.memory import Allowance
from ecap_dask.data.gwas.variants import LdVariants

_MOST_IN_DOUBLE = 3000  # variants; a larger matrix is held in float32


@dataclass(frozen=True)
class LdMatrix:
    values: Any
    """Shape (p, p): an array, which may be mapped from its file, or a sparse one in CSR form."""
    variants: LdVariants
    samples: int | None = None
    in_step_with_z: bool = False
    """FINEMAP's convention: the statistics have the matrix's signs, whichever allele they are for."""
    notices: list[str] = field(default_factory=list)
    signs_known: bool = False
    """Whether it is sure which alleles it counts. PLINK's own choice differs from its list of variants."""

    def among(self, variants: np.ndarray, label: str, allowance: Allowance | None = None) -> np.ndarray:
        """A copy of these rows and columns. If only one half of the matrix was written, it is mirrored."""
        count, values = len(variants), self.values
        kind = np.dtype(np.float32 if count > _MOST_IN_DOUBLE else np.float64)
        held = (
            0
            if isinstance(values, np.memmap)
            else (values if isinstance(values, np.ndarray) else values.data).nbytes
        )
        (allowance or Allowance()).need_for_factor(held + kind.itemsize * count**2, count)
        try:
            part = np.empty((count, count), kind)
        except MemoryError:
            raise too_large(f"The locus's part of {label}", count) from None
        for start in range(0, count, BAND):
            rows = values[variants[start : start + BAND]][:, variants]
            part[start : start + BAND] = rows if isinstance(rows, np.ndarray) else rows.toarray()
            if isinstance(mapped := getattr(values, "base", None), mmap.mmap):
                mapped.madvise(mmap.MADV_DONTNEED)  # or the whole file would count as this process's memory
        fill_triangle(part, variants)
        return part
