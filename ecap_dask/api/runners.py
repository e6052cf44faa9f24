"""Where the Python interface runs its tasks."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

from ecap_dask.clusters.clients import active_client
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner

if TYPE_CHECKING:
    from distributed import Client


def runner_from(client: Client | None, n_jobs: int | None) -> Runner:
    """The given or active Dask client, else threads: one for None, all cores for −1, as in joblib."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise EcapError(f"n_jobs must be a number of threads, or -1 for all cores; got {n_jobs!r}.")
    threads = n_jobs or 1
    if threads < 0:
        threads = max(ClusterOptions().local_workers + 1 + threads, 1)
    return Runner(client or active_client(), threads=threads)
