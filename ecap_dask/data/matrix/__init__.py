"""X as the rest of the package sees it, whether it is held in memory, in a spool or in a store."""

from ecap_dask.data.matrix.base import SLAB_BYTES, Axis, Fingerprint, Matrix, block_width
from ecap_dask.data.matrix.values import MISSING_INT8

__all__ = ["MISSING_INT8", "SLAB_BYTES", "Axis", "Fingerprint", "Matrix", "block_width"]
