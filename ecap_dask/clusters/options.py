"""The user's choice of where to run."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from ecap_dask.clusters.resources import SYSTEMS, Request, Resources
from ecap_dask.clusters.tls import Keys
from ecap_dask.errors import EcapError
from ecap_dask.runs.machine import available_memory

LOCAL = ("threads", "processes")


@dataclass(frozen=True)
class ClusterOptions:
    """Where to run. ``workers`` counts threads, processes or, for a batch queue, jobs at most."""

    scheduler: str = "threads"
    workers: int | None = None
    request: Request = field(default_factory=Request)
    interface: str | None = None
    tls: bool = True
    keys: Keys | None = None

    def __post_init__(self) -> None:
        attaches = self.scheduler not in (*LOCAL, *SYSTEMS)
        if attaches and not (is_scheduler_file(self.scheduler) or ":" in self.scheduler):
            raise EcapError(
                f"--scheduler must be {', '.join((*LOCAL, *SYSTEMS))}, an address such as "
                f"tls://node1:8786, or a scheduler file; got {self.scheduler!r}."
            )
        if self.scheduler not in SYSTEMS and (self.request != Request() or self.interface):
            raise EcapError(
                "--queue, --account, --cores, --job-memory, --walltime and --interface describe the jobs "
                f"of a batch queue. Add --scheduler with one of {', '.join(SYSTEMS)}."
            )
        if self.keys and (self.scheduler in LOCAL or not self.tls):
            raise EcapError("TLS keys go with a scheduler's address or a batch queue, and not with --no-tls.")

    @property
    def needs_store(self) -> bool:
        """Whether tasks run in other processes, which read the matrix from a store."""
        return self.scheduler != "threads"

    def memory_of_a_process(self) -> int:
        """Of one that runs tasks. The workers of the user's own cluster are taken to be like this machine."""
        if self.scheduler in SYSTEMS:
            return Resources.resolve(self.scheduler, self.request).memory
        return available_memory() // (self.local_workers if self.scheduler == "processes" else 1)

    @property
    def local_workers(self) -> int:
        if self.workers:
            return self.workers
        from dask.system import CPU_COUNT

        return CPU_COUNT


def is_scheduler_file(scheduler: str) -> bool:
    return scheduler.endswith(".json") or Path(scheduler).is_file()
