"""``colocalise``."""

from __future__ import annotations

import os
import warnings
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import pandas as pd

from ecap_dask.api.runners import runner_from
from ecap_dask.colocalisation.compare import compare
from ecap_dask.colocalisation.folder import check_free, write_comparison
from ecap_dask.colocalisation.priors import Priors
from ecap_dask.colocalisation.studies import study_of
from ecap_dask.data.io.locations import output_path
from ecap_dask.protected import protecting_inputs

if TYPE_CHECKING:
    from distributed import Client


def colocalise(
    a: Any,
    b: Any,
    *,
    p1: float = Priors.p1,
    p2: float = Priors.p2,
    p12: float = Priors.p12,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    client: Client | None = None,
) -> pd.DataFrame:
    """A row for each pair of overlapping signals, with ``h4`` the probability that they share a variant.

    ``a`` and ``b`` are results, fitted estimators, scans, or their folders. ``p1``, ``p2`` and ``p12`` are a
    variant's prior probabilities of carrying the first signal, the second, or both. The R package coloc uses
    half of this ``p12`` for its per-signal method. With ``out``, the folder of ``ecap coloc`` is written too.
    ``attrs`` has the ``notices`` and ``warnings``. Many pairs are
    compared on ``n_jobs`` threads or a Dask ``client``, whose workers must be able to read a scan's folder.
    """
    priors, runner = Priors(p1, p2, p12), runner_from(client, n_jobs)
    with protecting_inputs():
        if out is not None:
            check_free(output_path(out), overwrite)
        comparison = compare(study_of(a), study_of(b), priors, lambda _: nullcontext(runner))
        if out is not None:
            write_comparison(comparison, output_path(out))
    for warning in comparison.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    comparison.table.attrs |= {"notices": comparison.notices, "warnings": comparison.warnings}
    return comparison.table
