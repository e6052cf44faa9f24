"""Ask the scheduler and the workers whether they can do the job, before they are given any of it.

The checks are nested functions. Those are pickled by value, so they run even where the package is missing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from ecap_dask.errors import EcapError

if TYPE_CHECKING:
    from distributed import Client


def version_probe(version: str) -> Callable[[str], str | None]:
    def problem(who: str) -> str | None:
        import sys

        try:
            from ecap_dask._version import __version__ as found
        except ImportError:
            found = "no version"
        if found == version:
            return None
        return (
            f"{who} has {found} of ecap-dask (in {sys.executable}), but this run uses {version}. "
            "Start the cluster from the environment that runs ecap."
        )

    return problem


def check_scheduler(client: Client, version: str) -> None:
    """The scheduler needs the package too, because it unpickles the tasks."""
    if problem := client.run_on_scheduler(version_probe(version), "The Dask scheduler"):
        raise EcapError(problem)


def worker_probe(version: str, pickled: tuple[str, bytes] | None) -> Callable[[], tuple[str, str | None]]:
    """A task that returns its worker's address and problem, if any. ``pickled`` is X's label and X."""
    version_problem = version_probe(version)

    def probe() -> tuple[str, str | None]:
        import pickle
        import socket

        from distributed import get_worker

        address = get_worker().address
        who = f"The worker {address} on {socket.gethostname()}"
        problem = version_problem(who)
        if problem is None and pickled is not None:
            label, matrix = pickled
            try:
                pickle.loads(matrix).read(0, 1)
            except Exception as error:
                problem = (
                    f"{who} cannot read {label}. Put it on a file system that all nodes share, under "
                    f"the same path. The worker says: {error}"
                )
        return address, problem

    return probe
