"""Whatever a caller passes as X, as a ``Matrix``."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats import anndata
from ecap_dask.data.formats.genotypes.letters import are_calls, counted_alleles, is_call, is_no_call
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import load_matrix
from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.io.frames import is_numbered, labelled
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix, LazyMatrix, SparseMatrix
from ecap_dask.data.matrix.recoded import with_missing_codes
from ecap_dask.data.missing_codes import MATRIX
from ecap_dask.data.names import capped, make_distinct, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing


def as_matrix(X: Any, hints: Hints | None = None) -> Matrix:
    """An array, table, SciPy sparse matrix, Dask or Zarr array, AnnData, path or URL, as a matrix."""
    hints = hints or Hints()
    if isinstance(X, Matrix):
        return X
    if isinstance(X, str | os.PathLike):
        return load_matrix([os.fspath(X)], hints)
    if _is_zarr(X) and not hasattr(X, "shape"):
        return load_matrix([_folder_of_group(X)], hints)
    return with_missing_codes(_from_object(X), hints.na_values.rule(MATRIX))


def is_anndata(X: Any) -> bool:
    return hasattr(X, "obs_names") and hasattr(X, "var_names")


def _from_object(X: Any) -> Matrix:
    if is_anndata(X):
        return _from_anndata(X)
    if isinstance(table := labelled(X, numbers_only=True), pd.DataFrame):
        return _from_frame(table)
    if hasattr(X, "tocsc"):
        return SparseMatrix(X)
    if hasattr(X, "compute_chunk_sizes"):
        matrix = LazyMatrix(_Held(X.compute_chunk_sizes() if np.isnan(X.shape).any() else X), "X")
        matrix.in_memory = True  # its graph may hold the values
        return matrix
    if _is_zarr(X):
        return _from_zarr(X)
    return ArrayMatrix(_numbers(X))


@dataclass(frozen=True)
class _Held:
    """An opener for an array that pickles by itself."""

    array: Any

    def __call__(self) -> Any:
        return self.array


def _from_anndata(data: Any) -> Matrix:
    if data.X is None:
        raise EcapError("X is an AnnData with no matrix X. Copy one of its layers to X.")
    if data.isbacked and not data.is_view:
        matrix = anndata.read_anndata(os.fspath(data.filename), True)
    else:
        matrix = _from_object(data.X)
    return matrix.with_axes(_axis(data.obs), _axis(data.var))


def _axis(frame: pd.DataFrame) -> Axis:
    """AnnData names its rows and columns 0, 1, 2 where it was given no names."""
    axis = anndata.frame_axis(frame)
    return Axis(None, axis.table) if list(frame.index) == [*map(str, range(len(frame)))] else axis


def _is_zarr(X: Any) -> bool:
    return type(X).__module__.startswith("zarr.") and hasattr(X, "store")


def _folder_of_group(group: Any) -> str:
    from ecap_dask.data.formats.zarr_arrays import local_folder

    if (folder := local_folder(group)) is None:
        raise EcapError("X is a Zarr group. Pass its path or URL, or an array in it.")
    return folder


def _from_zarr(node: Any) -> Matrix:
    from zarr.storage import MemoryStore

    from ecap_dask.data.formats.packed import unpacked
    from ecap_dask.data.formats.zarr_arrays import ZarrMatrix, local_folder

    folder = local_folder(node)  # as an absolute path, since workers may have another working directory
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
            if (calls := _from_calls(frame)) is not None:
                return calls
            text = frame.select_dtypes(exclude=["number", "bool"]).columns
            raise EcapError(
                f"X has columns that are not numeric: {listing(text)}. Drop them, or pass them as covariates."
            ) from error
    matrix = ArrayMatrix(values) if isinstance(values, np.ndarray) else SparseMatrix(values)
    if not is_numbered(frame.index):
        matrix.samples = Axis(text_array(frame.index))
    if not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        names, matrix.notices = make_distinct(capped(text_array(frame.columns)), "X")
        matrix.features = Axis(names)
    return matrix


def _from_calls(frame: pd.DataFrame) -> Matrix | None:
    places, distinct = pd.factorize(frame.to_numpy(object).ravel(), use_na_sentinel=False)
    calls = [*map(as_cell, distinct)]
    if not (are_calls(calls) and all(is_call(call) or is_no_call(call) for call in calls)):
        return None
    numbered = pd.DataFrame(places.reshape(frame.shape), frame.index, frame.columns)
    return ArrayMatrix.holding(counted_alleles(_from_frame(numbered), calls, None))


def _numbers(X: Any) -> np.ndarray:
    try:
        values = np.ma.filled(X.astype(np.float64), np.nan) if np.ma.isMaskedArray(X) else np.asarray(X)
        return values.astype(np.float64) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        raise EcapError(f"X must be a matrix of numbers: {error}") from error
