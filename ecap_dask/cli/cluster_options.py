"""The options that say where a command's tasks run."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ecap_dask.cli.options import gathered
from ecap_dask.cli.terminal import Progress
from ecap_dask.clusters.clients import connect
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.clusters.resources import DEFAULT_CORES, DEFAULT_MEMORY, DEFAULT_WALLTIME, SYSTEMS, Request
from ecap_dask.clusters.tls import Keys
from ecap_dask.errors import EcapError

if TYPE_CHECKING:
    from ecap_dask.execution.runner import Runner
    from ecap_dask.runs.checkpoints import Checkpoints

_PEM = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)
_COUNT = click.IntRange(min=1)

request_options = gathered(
    "request",
    Request,
    [field.name for field in fields(Request)],
    [
        click.option("--queue", metavar="NAME", help="Queue or partition of the jobs."),
        click.option("--account", metavar="NAME", help="Account or project that pays for the jobs."),
        click.option("--cores", type=_COUNT, metavar="N", help=f"Cores per job. Default: {DEFAULT_CORES}."),
        click.option("--job-memory", metavar="SIZE", help=f"Memory per job. Default: {DEFAULT_MEMORY}."),
        click.option("--walltime", metavar="TIME", help=f"Time limit per job. Default: {DEFAULT_WALLTIME}."),
    ],
)
_PLACE = [
    click.option(
        "--scheduler",
        default="threads",
        show_default=True,
        metavar="WHERE",
        help=f"threads, processes, a Dask scheduler's address or file, or one of {', '.join(SYSTEMS)}.",
    ),
    click.option(
        "--workers",
        type=_COUNT,
        metavar="N",
        help="Threads or processes (default: one per core), or the most jobs in a queue (default: 4).",
    ),
    request_options,
    click.option("--interface", metavar="NAME", help="Network between the jobs and this process, as ib0."),
    click.option("--no-tls", is_flag=True, help="Leave a queue's cluster open to all on its network."),
    click.option("--tls-ca-file", type=_PEM, help="The certificate authority of a cluster with TLS."),
    click.option("--tls-cert", type=_PEM, help="Your certificate for that cluster."),
    click.option("--tls-key", type=_PEM, help="Its private key."),
    click.option("--dry-run", is_flag=True, help="Print the queue's job script, and do nothing else."),
]


def cluster_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options; the command gets ``cluster``. A dry run does not call the command at all."""

    @functools.wraps(function)
    def command(*args: Any, dry_run: bool, no_tls: bool, **values: Any) -> Any:
        files = [values.pop(name) for name in ("tls_ca_file", "tls_cert", "tls_key")]
        if any(files) and not all(files):
            raise EcapError("Give --tls-ca-file, --tls-cert and --tls-key together.")
        cluster = ClusterOptions(
            **{name: values.pop(name) for name in ("scheduler", "workers", "request", "interface")},
            tls=not no_tls,
            keys=Keys(*files) if all(files) else None,
        )
        if not dry_run:
            return function(*args, **values, cluster=cluster)
        if cluster.scheduler not in SYSTEMS:
            raise EcapError(
                f"--dry-run prints a job script. Add --scheduler with one of {', '.join(SYSTEMS)}."
            )
        from ecap_dask.clusters.elastic import job_script
        from ecap_dask.runs.workspace import WORK

        return click.echo(job_script(cluster, Path(values.get("out") or ".").absolute() / WORK), nl=False)

    decorated: Callable[..., Any] = command
    for option in reversed(_PLACE):
        decorated = option(decorated)
    return decorated


@contextmanager
def open_runner(
    cluster: ClusterOptions, checkpoints: Checkpoints | None = None, progress: Progress | None = None
) -> Iterator[Runner]:
    """A runner on the chosen scheduler. Whatever was started for it is stopped on the way out."""
    from ecap_dask.execution.runner import Runner

    with connect(cluster, checkpoints.folder.parent if checkpoints else None) as connection:
        yield Runner(
            connection.client,
            threads=cluster.local_workers,
            checkpoints=checkpoints,
            progress=progress,
            watch=connection.watch,
        )
