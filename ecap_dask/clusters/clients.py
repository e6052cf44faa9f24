"""From the user's choice of scheduler to a Dask client. ``distributed`` is imported only if needed."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ecap_dask.clusters.resources import SYSTEMS, Request
from ecap_dask.clusters.tls import Keys
from ecap_dask.errors import EcapError
from ecap_dask.execution.processes import local_client

if TYPE_CHECKING:
    from distributed import Client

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
        if attaches and not (_is_scheduler_file(self.scheduler) or ":" in self.scheduler):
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

    @property
    def local_workers(self) -> int:
        from dask.system import CPU_COUNT

        return self.workers or CPU_COUNT


@dataclass(frozen=True)
class Connection:
    client: Client | None
    watch: Callable[[int], None] | None = None
    """To be told, often, how many items are unfinished."""


@contextmanager
def connect(options: ClusterOptions, folder: Path | None = None) -> Iterator[Connection]:
    """Start or attach to a cluster. A batch queue's keys and logs go in ``folder``, which nodes share."""
    if options.scheduler == "threads":
        yield Connection(None)
    elif options.scheduler == "processes":
        with local_client(options.local_workers) as client:
            yield Connection(client)
    elif options.scheduler in SYSTEMS:
        from ecap_dask.clusters.elastic import elastic_cluster

        with elastic_cluster(options, folder) as connection:
            yield connection
    else:
        with _attach(options.scheduler, options.keys) as client:
            yield Connection(client)


def active_client() -> Client | None:
    """The user's current client, if any. None inside a task, where waiting for tasks could deadlock."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client, get_worker

    try:
        get_worker()
    except ValueError:
        try:
            return Client.current()
        except ValueError:
            pass
    return None


def _is_scheduler_file(scheduler: str) -> bool:
    return scheduler.endswith(".json") or Path(scheduler).is_file()


def _attach(address: str, keys: Keys | None) -> Client:
    from distributed import Client, Security

    if _is_scheduler_file(address):
        # Given the file, Dask would wait for ever for it to appear.
        try:
            address = str(json.loads(Path(address).read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise EcapError(
                f"{address} is not a Dask scheduler file. `dask scheduler --scheduler-file` writes one, "
                "and removes it when it stops."
            ) from error
    if keys and "://" not in address:
        address = f"tls://{address}"
    security = keys.security() if keys else Security()
    if address.startswith("tls://") and not security.get_tls_config_for_role("client")["cert"]:
        raise EcapError(f"{address} uses TLS. Give --tls-ca-file, --tls-cert and --tls-key.")
    try:
        return Client(address, security=security, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise EcapError(
            f"Cannot connect to a Dask scheduler at {address} ({error}). Check that it is running, "
            "and that the address and any TLS keys are its own."
        ) from error
