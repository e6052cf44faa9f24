"""``scan``: the Python front of ``ecap scan``."""

from __future__ import annotations

import os
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ecap_dask.api.functions import settings_from
from ecap_dask.api.runners import runner_from
from ecap_dask.data.dataset import Dataset
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.io.locations import output_path
from ecap_dask.data.matrix import Axis
from ecap_dask.data.names import text_array
from ecap_dask.data.samples.covariates import as_frame
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.data.selection import Selection
from ecap_dask.data.traits import Traits, load_traits, traits_from_arrays
from ecap_dask.data.variants.weights import with_prior_weights
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.runs.workspace import Workspace
from ecap_dask.scans.fits import Scanned
from ecap_dask.scans.options import ScanOptions
from ecap_dask.scans.result import Scan, workspace_for
from ecap_dask.scans.run import run_scan
from ecap_dask.scans.study import Study
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from distributed import Client


def scan(
    X: Any,
    traits: Any,
    *,
    window: int | str | None = None,
    positions: Any = None,
    variant_positions: Any = None,
    covariates: Any = None,
    weights: Any = None,
    kinship: Any = None,
    groups: Any = None,
    studies: Any = None,
    min_maf: float = 0.0,
    prior_weights: Any = None,
    annotations: Any = None,
    na_values: Any = None,
    keep_samples: Any = None,
    drop_samples: Any = None,
    keep_features: Any = None,
    drop_features: Any = None,
    condition: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    random_state: Any = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    **settings: Any,
) -> Scan:
    """Fit each trait to the variants within ``window`` of it, or without a window to all of X.

    X is anything that ``ECAPRegressor`` takes. ``traits`` is a path, as for ``ecap scan --y``, or a data
    frame or array of shape (samples, traits) with NaN for missing values. Beside a path, ``covariates`` is a
    path, a list of column names or a data frame, ``weights``, ``groups`` and ``studies`` a column's name and
    ``kinship`` a path.
    The positions are paths or data frames. ``annotations`` lists BED files, tables by variant or
    ``"distance"``, from which prior weights are learnt.

    The results go to the folder ``out``, where a stopped scan resumes; without one, to a temporary folder
    that lasts as long as the ``Scan``. ``settings`` are those of ``ECAPRegressor``, or with
    ``family="binary"`` those of ``ECAPClassifier``.
    """
    chosen, runner = settings_from(settings, random_state), runner_from(client, n_jobs)
    options = ScanOptions(
        window=window,
        positions=positions,
        variant_positions=variant_positions,
        min_maf=min_maf,
        annotations=annotations,
    )

    def study(workspace: Workspace) -> Study:
        sampling = {"weights": weights, "kinship": kinship, "groups": groups, "studies": studies}
        selection = Selection(keep_samples, drop_samples, keep_features, drop_features, condition)
        if _is_path(traits):
            read = _from_file(X, traits, covariates, na_values, sampling, selection, workspace, chosen)
        elif _is_path(covariates):
            raise EcapError("With traits in memory, give the covariates as a data frame or an array too.")
        else:
            read = traits_from_arrays(
                X, traits, covariates, na_values, workspace.work, chosen, selection=selection, **sampling
            )
        return Study(with_prior_weights([read[0]], prior_weights)[0], read[1], options)

    return scan_into(out, overwrite, study, chosen, runner)


def scan_into(
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    make: Callable[[Workspace], Scanned],
    settings: Settings,
    runner: Runner,
) -> Scan:
    with ExitStack() as cleanup:
        folder = (
            Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ecap-")))
            if out is None
            else output_path(out)
        )
        with workspace_for("scan", folder, overwrite) as workspace:
            study = make(workspace)
            runner.checkpoints = None if out is None else workspace.checkpoints
            result = run_scan(study, study.claim(workspace, settings), runner, folder)
        weakref.finalize(result, cleanup.pop_all().close)
    return result


def _from_file(
    X: Any,
    traits: Any,
    covariates: Any,
    na_values: Any,
    sampling: dict[str, Any],
    selection: Selection,
    workspace: Workspace,
    settings: Settings,
) -> tuple[Dataset, Traits]:
    given = {name: value for name, value in sampling.items() if value is not None}
    if not all(map(_is_path, given.values())):
        raise EcapError(
            "With traits in a file, give weights, groups and studies as names of columns, and kinship as a "
            "path."
        )
    options: dict[str, Any] = {"na_values": na_values} | {name: os.fspath(v) for name, v in given.items()}
    if _is_path(covariates):
        options["covariate_file"] = os.fspath(covariates)
    elif isinstance(covariates, list | tuple) and all(isinstance(name, str) for name in covariates):
        options["covariates"] = covariates
    elif isinstance(covariates, pd.DataFrame | pd.Series):
        frame = as_frame(covariates)
        options["covariate_file"] = SampleTable.of_samples(Axis(text_array(frame.index), frame), "covariates")
    elif covariates is not None:
        raise EcapError("With traits in a file, give the covariates as a data frame indexed by sample id.")
    x = [os.fspath(X)] if _is_path(X) else as_matrix(X)
    return load_traits(
        x,
        os.fspath(traits),
        store_at=workspace.store_path,
        memory=settings.memory_bytes,
        settings=settings,
        **options,
        **vars(selection),
    )


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
