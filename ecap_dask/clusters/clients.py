"""From the user's choice of scheduler to a Dask client. ``distributed`` is imported only if needed."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ecap_dask.clusters.options import ClusterOptions, is_scheduler_file
from ecap_dask.clusters.resources import SYSTEMS
from ecap_dask.clusters.tls import Keys
from ecap_dask.errors import EcapError
from ecap_dask.execution.processes import local_client

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Connection:
    client: Client | None
    watch: Callable[[int], None] | None = None
    """The runner calls this while it waits, with the number of unfinished items."""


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

        with elastic_cluster(options, folder) as (client, supervisor):
            yield Connection(client, supervisor.watch)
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


def _attach(address: str, keys: Keys | None) -> Client:
    from distributed import Client, Security

    if is_scheduler_file(address):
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
