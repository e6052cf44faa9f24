"""Bare arrays, with any file of ids beside them: NumPy's .npy and plain Zarr."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from tokenize import TokenError

import numpy as np

from ecap_dask.data.formats.hints import Hints, assumption
from ecap_dask.data.formats.id_files import id_file_of, read_id_file
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.locations import absolute, is_url, shown
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.arrays import LazyMatrix
from ecap_dask.data.names import text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted


def load_npy(location: str) -> np.ndarray:
    try:
        if not is_url(absolute(location)):
            return np.load(absolute(location), mmap_mode="r", allow_pickle=False)
        with open_binary(location) as file:
            return np.load(file, allow_pickle=False)
    except EcapError:
        raise
    except (EOFError, OverflowError, SyntaxError, TokenError, TypeError, ValueError) as error:
        raise EcapError(
            f"{location} is truncated, or holds Python objects, which are never unpickled ({error}). "
            "Save it again as an array of numbers."
        ) from error


class _Npy:
    """Mapped anew for each block, so that the pages already read do not add up in memory."""

    def __init__(self, path: str) -> None:
        array = load_npy(path)
        self._path, self._downloaded = path, array if is_url(path) else None
        self.shape, self.dtype, self.fortran_order = array.shape, array.dtype, np.isfortran(array)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        return np.array((load_npy(self._path) if self._downloaded is None else self._downloaded)[index])


def read_npy(location: str, hints: Hints) -> Matrix:
    opener = partial(_Npy, absolute(location))
    return _with_ids(partial(LazyMatrix, opener, location), opener().shape, location, hints)


def read_zarr_array(location: str, hints: Hints) -> Matrix:
    from ecap_dask.data.formats.zarr_arrays import ZarrMatrix
    from ecap_dask.data.io.zarr_stores import open_zarr

    return _with_ids(partial(ZarrMatrix, location), open_zarr(location).shape, location, hints)


def samples_beside(location: str, n: int) -> list[str] | None:
    """The ids of an array's ``n`` samples, if a file beside it lists them."""
    if not (id_file := id_file_of(location)):
        return None
    if len(ids := read_id_file(id_file).names) != n:
        raise EcapError(
            f"{location} has {counted(n, 'sample')}, but {id_file} beside it lists {len(ids):,}. "
            "Give that file a line for each sample, or rename it if it does not belong to the array."
        )
    return ids


def _with_ids(make: Callable[..., Matrix], shape: tuple[int, ...], location: str, hints: Hints) -> Matrix:
    if not (id_file := id_file_of(location)):
        return _oriented(make, shape, hints)
    listed = read_id_file(id_file).names
    known = hints.sample_ids.among(listed)
    matrix = _oriented(make, shape, replace(hints, n_samples=len(listed)) if known else hints)
    if not known and len(listed) == matrix.shape[1] != matrix.shape[0]:
        notice = f"{shown(id_file)} was not used: it has as many ids as {matrix.label} has features."
    else:
        notice = f"Took the samples of {matrix.label} from {shown(id_file)}."
        matrix.with_axes(Axis(text_array(samples_beside(location, matrix.shape[0]) or ())), Axis())
    matrix.notices = [*matrix.notices, notice]
    return matrix


def _oriented(make: Callable[..., Matrix], shape: tuple[int, ...], hints: Hints) -> Matrix:
    if hints.features_in or len(shape) != 2:
        return make(transposed=hints.features_in == "rows")
    by_count = hints.by_count(*shape)
    matrix = make(transposed=bool(by_count))
    if by_count is not False:
        reason = "going by its size" if by_count else "as is usual for arrays"
        matrix.notices = [*matrix.notices, assumption(matrix.label, bool(by_count), reason)]
    return matrix
