"""Files to a store."""

from __future__ import annotations

import logging
import os
from pathlib import Path
from typing import Any

from ecap_dask.data.formats.hints import Hints, Progress
from ecap_dask.data.formats.inputs import open_matrix
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.data.matrix.store_writer import check_destination, write_store
from ecap_dask.data.missing_codes import NaValues
from ecap_dask.data.selection import EVERYTHING, Selection
from ecap_dask.errors import EcapError
from ecap_dask.protected import protecting_inputs


def convert(
    inputs: Any,
    out: str | os.PathLike[str],
    *,
    features_in: str | None = None,
    overwrite: bool = False,
    na_values: Any = None,
    keep_samples: Any = None,
    drop_samples: Any = None,
    keep_features: Any = None,
    drop_features: Any = None,
) -> Path:
    """Write a matrix as a store, in bounded memory, and return the store's path.

    ``inputs`` is a path or URL, a list of them to join side by side, or anything else that
    ``ECAPRegressor.fit`` takes as X. ``features_in`` is ``"rows"`` or ``"columns"``, for a file whose
    format does not say. ``na_values`` are codes for a missing cell, or ``"none"``. What had to be assumed or
    changed is logged as a warning.
    """
    selection = Selection(keep_samples, drop_samples, keep_features, drop_features)
    store = make_store(
        inputs, out, features_in=features_in, overwrite=overwrite, na_values=na_values, selection=selection
    )
    for notice in store.notices:
        logging.getLogger("ecap_dask").warning("%s", notice)
    return Path(store.location)


@protecting_inputs()
def make_store(
    inputs: Any,
    out: str | os.PathLike[str],
    *,
    features_in: str | None,
    overwrite: bool,
    na_values: Any = None,
    progress: Progress | None = None,
    selection: Selection = EVERYTHING,
) -> StoreMatrix:
    destination = check_destination(out, overwrite)  # before the reading, which may take long
    nearby = next(folder for folder in destination.parents if folder.is_dir())
    hints = Hints(features_in, folder=nearby, na_values=NaValues.parse(na_values))
    hints.na_values.check_names(())
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if isinstance(paths, list | tuple) and all(isinstance(path, str | os.PathLike) for path in paths):
        matrix = open_matrix([os.fspath(path) for path in paths], hints)
    elif features_in == "rows":
        raise EcapError("features_in applies to files. Pass an array as samples by features: X.T.")
    else:
        matrix = as_matrix(inputs, hints)
    return write_store(selection.part_of(matrix), out, overwrite=overwrite, progress=progress)
