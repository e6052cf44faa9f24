"""The three types that a matrix may have, and exact conversion between them."""

from __future__ import annotations

import numpy as np

from ecap_dask.errors import EcapError

MISSING_INT8 = -127
INT8, FLOAT32, FLOAT64 = np.dtype(np.int8), np.dtype(np.float32), np.dtype(np.float64)


def working_dtype(dtype: np.dtype, label: str) -> np.dtype:
    """The narrowest of int8, float32 and float64 that holds every value of ``dtype``."""
    if dtype.kind not in "biuf":
        raise EcapError(f"{label} holds values of type {dtype}; the matrix must hold real numbers.")
    return next((narrow for narrow in (INT8, FLOAT32) if np.can_cast(dtype, narrow)), FLOAT64)


def compact(block: np.ndarray) -> np.ndarray:
    """The block in the narrowest type that changes no value. In int8, NaN becomes the missing code."""
    if block.dtype == INT8:
        return block
    missing = np.isnan(block)
    with np.errstate(invalid="ignore", over="ignore"):
        small = block.astype(INT8)
        if (((small == block) & (small != MISSING_INT8)) | missing).all():
            small[missing] = MISSING_INT8
            return small
        single = block.astype(FLOAT32)
    return single if ((single == block) | missing).all() else block


def widen(block: np.ndarray, dtype: np.dtype = FLOAT64, *, has_missing_code: bool = True) -> np.ndarray:
    """The block in a type at least as wide, its missing codes turned to NaN if that type is a float."""
    if block.dtype == dtype:
        return block
    wide = block.astype(dtype)
    if has_missing_code and block.dtype == INT8:
        wide[block == MISSING_INT8] = np.nan
    return wide
