"""Whatever a caller passes as X, as a ``Matrix``."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.arrays import ArrayMatrix, LazyMatrix, SparseMatrix
from ecap_dask.data.hints import Hints
from ecap_dask.data.inputs import load_matrix
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.names import make_distinct, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing


def as_matrix(X: Any, hints: Hints | None = None) -> Matrix:
    """An array, DataFrame, SciPy sparse matrix, Dask array, Zarr array, path or URL, as a matrix."""
    if isinstance(X, Matrix):
        return X
    if isinstance(X, str | os.PathLike):
        return load_matrix([os.fspath(X)], hints)
    if isinstance(X, pd.DataFrame):
        return _from_frame(X)
    if hasattr(X, "tocsc"):
        return SparseMatrix(X)
    if hasattr(X, "compute_chunk_sizes"):
        matrix = LazyMatrix(_Held(X.compute_chunk_sizes() if np.isnan(X.shape).any() else X), "X")
        matrix.in_memory = True  # its graph may hold the values
        return matrix
    if type(X).__module__.startswith("zarr.") and hasattr(X, "store"):
        return _from_zarr(X)
    return ArrayMatrix(_numbers(X))


@dataclass(frozen=True)
class _Held:
    """An opener for an array that pickles by itself."""

    array: Any

    def __call__(self) -> Any:
        return self.array


def _from_zarr(node: Any) -> Matrix:
    from zarr.storage import MemoryStore

    from ecap_dask.data.readers.packed import unpacked
    from ecap_dask.data.readers.zarr_arrays import ZarrMatrix, local_folder

    folder = local_folder(node)  # as an absolute path, since workers may have another working directory
    if not hasattr(node, "shape"):
        if folder is None:
            raise EcapError("X is a Zarr group. Pass its path or URL, or an array in it.")
        return as_matrix(folder)
    if folder:
        return ZarrMatrix(folder)
    matrix = LazyMatrix(_Held(unpacked(node, "X")), "X")
    matrix.in_memory = isinstance(node.store, MemoryStore)
    return matrix


def _from_frame(frame: pd.DataFrame) -> Matrix:
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        values = frame.to_numpy(np.result_type(*dtypes) if dtypes else float)
    elif all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
        values = frame.sparse.to_coo()
    else:
        try:
            values = frame.to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            text = frame.select_dtypes(exclude=["number", "bool"]).columns
            raise EcapError(
                f"X has columns that are not numeric: {listing(text)}. Drop them, or pass them as covariates."
            ) from error
    matrix = ArrayMatrix(values) if isinstance(values, np.ndarray) else SparseMatrix(values)
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        matrix.samples = Axis(text_array(frame.index))
    if not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        names, matrix.notices = make_distinct(text_array(frame.columns), "X")
        matrix.features = Axis(names)
    return matrix


def _numbers(X: Any) -> np.ndarray:
    try:
        values = np.ma.filled(X.astype(np.float64), np.nan) if np.ma.isMaskedArray(X) else np.asarray(X)
        return values.astype(np.float64) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        raise EcapError(f"X must be a matrix of numbers: {error}") from error
