"""The start of a run: claim its folder, read its data, and start its workers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecap_dask.cli.cluster_options import open_runner
from ecap_dask.cli.data_options import DataOptions
from ecap_dask.cli.terminal import show_progress
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.execution.runner import Runner
    from ecap_dask.runs.checkpoints import Checkpoints
    from ecap_dask.runs.workspace import Workspace


def open_workspace(kind: str, out: Path, overwrite: bool) -> Workspace:
    from ecap_dask.results.folder import discard_results
    from ecap_dask.runs.workspace import Workspace

    return Workspace(out, kind, overwrite, discard=discard_results)


@contextmanager
def claimed(
    kind: str,
    data: DataOptions,
    out: Path,
    overwrite: bool,
    settings: Settings,
    cluster: ClusterOptions,
    extra: dict[str, Any] | None = None,
) -> Iterator[tuple[Workspace, list[Dataset], Settings]]:
    """The locked folder, a data set for each response, and the settings with their seed."""
    with open_workspace(kind, out, overwrite) as workspace:
        datasets = data.load(settings, workspace.store_path, cluster.needs_store)
        yield workspace, datasets, workspace.claim(datasets, settings, extra)


@contextmanager
def running(cluster: ClusterOptions, checkpoints: Checkpoints | None = None) -> Iterator[Runner]:
    """A runner that shows its progress."""
    with show_progress() as progress, open_runner(cluster, checkpoints, progress) as runner:
        yield runner
