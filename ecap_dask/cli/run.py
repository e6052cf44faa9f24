"""A run from the command line: claim its folder, read its data, start its workers, write its results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecap_dask.cli.cluster_options import open_runner
from ecap_dask.cli.data_options import DataOptions, as_its_family
from ecap_dask.cli.publish import show_results, write_outcomes
from ecap_dask.cli.terminal import show_progress
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.errors import Failures
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.execution.runner import Runner
    from ecap_dask.results.fields import CvData, FitData
    from ecap_dask.runs.checkpoints import Checkpoints
    from ecap_dask.runs.workspace import Workspace


def open_workspace(kind: str, out: Path, overwrite: bool) -> Workspace:
    from ecap_dask.scans.result import workspace_for

    return workspace_for(kind, out, overwrite)


def run_responses(
    kind: str,
    analyse: Callable[[list[Dataset], Settings, Runner, Failures], Iterable[FitData | CvData]],
    data: DataOptions,
    out: Path,
    overwrite: bool,
    settings: Settings,
    cluster: ClusterOptions,
    extra: dict[str, Any] | None = None,
    narrow: Callable[[list[Dataset], Settings], tuple[list[Dataset], Settings]] | None = None,
) -> None:
    """A whole fit or cross-validation. A response that fails is named at the end, and stops no other."""

    def load(data: DataOptions, settings: Settings) -> tuple[list[Dataset], Settings, Failures]:
        failures = Failures()
        return data.load(settings, workspace.store_path, cluster.needs_store, failures), settings, failures

    with open_workspace(kind, out, overwrite) as workspace:
        workspace.available = cluster.memory_of_a_process
        datasets, settings, failures = as_its_family(load, data, settings)
        if narrow:
            datasets, settings = narrow(datasets, settings)
        settings = workspace.claim(datasets, settings, extra)
        with running(cluster, workspace.checkpoints) as runner:
            if data.family_is_open and len(datasets) == 1:
                from ecap_dask.pipeline.unordered import ask_if_unordered

                ask_if_unordered(datasets[0], settings, runner)
            outcomes = write_outcomes(analyse(datasets, settings, runner, failures), datasets, failures, out)
        show_results(out, outcomes)
    failures.raise_if_any(others_written=True)


@contextmanager
def running(cluster: ClusterOptions, checkpoints: Checkpoints | None = None) -> Iterator[Runner]:
    """A runner that shows its progress."""
    with show_progress() as progress, open_runner(cluster, checkpoints, progress) as runner:
        yield runner
