"""AnnData in HDF5 or Zarr. One matrix is read, a block at a time, with obs and var."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import pandas as pd

from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.locations import absolute, is_url, require, shown
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.arrays import LazyMatrix
from ecap_dask.data.names import text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing, quoted


def read_anndata(location: str, hdf5: bool, name: str = "") -> Matrix:
    """``name`` is that of a layer, or ``raw``; by default the matrix is X."""
    root = _open(location, hdf5)
    places = {"X": "X", "raw": "raw/X"} | {layer: f"layers/{layer}" for layer in _layers(root, name)}
    held = {own: place for own, place in places.items() if _holds_matrix(root, place)}
    if (place := held.get(name.removeprefix("layers/") or "X")) is None:
        lacks = f"no layer {quoted(name)}" if name not in ("", "X", "raw") else f"no matrix {name or 'X'}"
        cure = "Put the values in X and save it again."
        if held:
            cure = f"It has {listing(held, 20)}. Name one, as in '{shown(location)}#{next(iter(held))}'."
        raise EcapError(f"{location} is an AnnData with {lacks}. {cure}")
    label = f"{location}#{name}" if name else location
    matrix = LazyMatrix(partial(_values, absolute(location), hdf5, place), label)
    if not name and len(held) > 1:
        others = [own for own in held if own != "X"]
        choice = f"To choose another, write '{matrix.label}#{others[0]}'."
        matrix.notices = [f"{matrix.label}: read X, not {listing(others)}. {choice}"]
    features = _axis(root, "raw/var" if place == "raw/X" else "var", location)
    return matrix.with_axes(_axis(root, "obs", location), features)


def _layers(root: Any, wanted: str) -> list[str]:
    if "layers" not in root:
        return []
    try:
        return sorted(root["layers"])
    except NotImplementedError:  # a folder on a server cannot be listed
        return [wanted.removeprefix("layers/")] * (wanted not in ("", "X", "raw"))


def _holds_matrix(root: Any, place: str) -> bool:
    stored = root.get(place)
    return not (
        stored is None or getattr(stored, "shape", None) == () or stored.attrs.get("encoding-type") == "null"
    )


def anndata_samples(location: str, hdf5: bool) -> Axis:
    return _axis(_open(location, hdf5), "obs", location)


def _open(location: str, hdf5: bool) -> Any:
    require("anndata", "anndata", location)
    if not hdf5:
        from ecap_dask.data.io.zarr_stores import open_zarr

        return open_zarr(location)
    import h5py

    path = absolute(location)
    try:
        root = h5py.File(open_binary(path) if is_url(path) else path, "r")
    except OSError as error:
        raise EcapError(f"{location} is truncated, damaged or open for writing ({error}).") from error
    if "obs" not in root or "var" not in root:
        raise EcapError(f"{location} is HDF5 but not AnnData: it has no obs and var. Save it as .h5ad.")
    return root


def _values(location: str, hdf5: bool, place: str) -> Any:
    from anndata.io import sparse_dataset

    stored = _open(location, hdf5)[place]
    return stored if hasattr(stored, "dtype") else sparse_dataset(stored)


def _axis(root: Any, side: str, label: str) -> Axis:
    from anndata.io import read_elem

    try:
        with warnings.catch_warnings(action="ignore"):  # about the encodings of older releases
            frame = read_elem(root[side])
    except Exception as error:  # anndata's own errors share no narrower base
        raise EcapError(f"Cannot read {side} of {label} ({error}). Save it again with anndata.") from error
    if not isinstance(frame, pd.DataFrame):
        raise EcapError(
            f"{label} is in the layout of anndata before 0.7. Read and save it with a later release."
        )
    return frame_axis(frame)


def frame_axis(frame: pd.DataFrame) -> Axis:
    """``obs`` or ``var`` as ids and annotations."""
    columns = {str(name): _plain(column) for name, column in frame.reset_index(drop=True).items()}
    return Axis(text_array(frame.index), pd.DataFrame(columns) if columns else None)


def _plain(column: pd.Series) -> Any:
    """A column in one of the types that a store keeps."""
    if pd.api.types.is_numeric_dtype(column):
        whole = not pd.api.types.is_float_dtype(column) and not column.hasnans
        return column.to_numpy("int64") if whole else column.to_numpy("float64", na_value=float("nan"))
    cells = text_array(map(as_cell, column.astype(object)))
    return pd.Categorical(cells) if isinstance(column.dtype, pd.CategoricalDtype) else cells
