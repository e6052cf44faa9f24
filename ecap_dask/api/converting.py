"""``convert``."""

from __future__ import annotations

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecap_dask.api.runners import runner_from
from ecap_dask.data.selection import Selection
from ecap_dask.pipeline.conversion import Conversion, parts_beside

if TYPE_CHECKING:
    from distributed import Client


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
    n_jobs: int | None = None,
    client: Client | None = None,
) -> Path:
    """Write a matrix as a store, in bounded memory, and return the store's path.

    ``inputs`` is a path or URL, a list of them to join side by side, or anything else that
    ``ECAPRegressor.fit`` takes as X. ``features_in`` is ``"rows"`` or ``"columns"``, for a file whose
    format does not say. ``na_values`` are codes for a missing cell, or ``"none"``. What had to be assumed or
    changed is logged as a warning. Large files go in parts, on ``n_jobs`` threads or a Dask ``client``, and a
    conversion of them that was stopped continues when it is called again.
    """
    selection = Selection(keep_samples, drop_samples, keep_features, drop_features)
    runner = runner_from(client, n_jobs)
    with parts_beside(out) as runner.checkpoints:
        store = Conversion(inputs, out, features_in, overwrite, na_values, selection).write(runner)
    for notice in store.notices:
        logging.getLogger("ecap_dask").warning("%s", notice)
    return Path(store.location)
