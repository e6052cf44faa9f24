"""A Dask cluster whose workers are jobs in a batch queue, through dask-jobqueue."""

from __future__ import annotations

import logging
import os
import re
import shlex
import shutil
import signal
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import Client
from distributed.deploy.spec import ProcessInterface

from ecap_dask.clusters.job_logs import log_lines
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.clusters.queues import Job, cancel_command, unfiltered_environment
from ecap_dask.clusters.resources import Resources
from ecap_dask.clusters.supervisor import Supervisor
from ecap_dask.clusters.tls import Keys
from ecap_dask.errors import EcapError
from ecap_dask.execution.processes import LOOPBACK

_on_interrupt = signal.getsignal(signal.SIGINT)
try:
    import dask_jobqueue
    from dask_jobqueue.core import JobQueueCluster
    from dask_jobqueue.slurm import slurm_format_bytes_ceil
except ImportError:
    raise EcapError("A batch queue needs dask-jobqueue: pip install 'ecap-dask[hpc]'") from None
# Importing dask-jobqueue makes Ctrl-C exit with status 0, which would pass for a finished run.
if signal.getsignal(signal.SIGINT) is not _on_interrupt:
    signal.signal(signal.SIGINT, _on_interrupt)

DEFAULT_JOBS = 4
# For each flag, the key of dask-jobqueue's configuration that wins over `cores` or `memory`.
_STRONGER_KEYS = {
    "slurm": {"cores": "job-cpu", "job_memory": "job-mem"},
    "lsf": {"cores": "ncpus", "job_memory": "mem"},
}

logger = logging.getLogger("ecap_dask")


class _Cluster(JobQueueCluster):
    def _new_worker_name(self, worker_number: int) -> str:
        # Dask cancels a lost worker's job by name, so a replacement must not reuse the name.
        return f"ecap-{uuid.uuid4().hex[:8]}"


def job_script(options: ClusterOptions, folder: Path) -> str:
    """The script that each worker's job would run."""
    resources = Resources.resolve(options.scheduler, options.request)
    keys = options.keys or Keys.at(folder / "keys-RANDOM") if options.tls else None
    arguments = _job_arguments(options, resources, keys, folder / "logs")
    address = f"{arguments['protocol']}SCHEDULER:PORT"
    script = _job_class(resources)(address, name="WORKER", **arguments).job_script()
    resources.warn_of_skipped_flags(script)
    return script


@contextmanager
def elastic_cluster(options: ClusterOptions, folder: Path | None) -> Iterator[tuple[Client, Supervisor]]:
    """Jobs are submitted as work calls for them, and cancelled however the block is left."""
    resources = Resources.resolve(options.scheduler, options.request)
    job_class = _job_class(resources)
    if shutil.which(job_class.submit_command) is None:
        raise EcapError(
            f"--scheduler {resources.system} needs {job_class.submit_command}, which is not on the PATH. "
            "Run this where jobs can be submitted, or see the job script with --dry-run."
        )
    with ExitStack() as stack:
        if folder is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".ecap-", dir=Path.cwd())))
        logs = folder / "logs"
        logs.mkdir(parents=True, exist_ok=True)
        job_script(options, folder)  # for its warnings
        keys = _keys(options, folder, stack)
        jobs = options.workers or DEFAULT_JOBS
        try:
            cluster = _Cluster(
                job_cls=job_class,
                security=keys.security() if keys else None,
                scheduler_options={"dashboard_address": LOOPBACK, "dashboard": False}
                | resources.configured("scheduler-options", {}),
                silence_logs=logging.CRITICAL,
                **_job_arguments(options, resources, keys, logs),
            )
        except (RuntimeError, ValueError) as error:
            raise EcapError(f"Cannot start the Dask scheduler: {error}") from error
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        logger.info("Asking %s for up to %d job(s) of %s.", resources.system, jobs, _describe(resources))
        yield client, Supervisor(cluster, resources, jobs, logs)


def _describe(resources: Resources) -> str:
    keys = [
        key for flag, key in _STRONGER_KEYS.get(resources.system, {}).items() if flag not in resources.flags
    ]
    return resources.describe(*(f"{key}: {value}" for key in keys if (value := resources.configured(key))))


def _keys(options: ClusterOptions, folder: Path, stack: ExitStack) -> Keys | None:
    if not options.tls:
        logger.warning("Without TLS, anyone who can reach these nodes can run code as you.")
        return None
    if options.keys:
        return options.keys
    for left_by_a_killed_run in folder.glob("keys-*"):
        shutil.rmtree(left_by_a_killed_run, ignore_errors=True)
    return Keys.generate(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keys-", dir=folder))))


def _job_class(resources: Resources) -> Any:
    system = resources.system
    base: Any = getattr(dask_jobqueue, f"{system.upper()}Cluster").job_cls

    class WorkerJob(base):
        refusal: str | None = None
        queued: Job | None = None
        # The queue enforces the limit. Near its own, Dask would pause the worker and never resume it.
        worker_process_memory = "0"

        def __init__(self, *args: Any, security: Any = None, **kwargs: Any) -> None:
            # Given `security`, the base class would write the keys' paths into the script unquoted.
            super().__init__(*args, **kwargs)

        async def start(self) -> None:
            try:
                await super().start()
            except (RuntimeError, ValueError, OSError) as error:  # on the event loop, nobody would see it
                self.refusal = str(error).rpartition("stderr:")[2].strip() or str(error)
                await ProcessInterface.start(self)

        async def _submit_job(self, script: str) -> str:
            unset = resources.overridden_variables
            environment = {name: value for name, value in os.environ.items() if name not in unset}
            if getattr(self, "use_stdin", False):  # LSF's class would discard the reason for a refusal
                return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)
            return await self._call([self.submit_command, script], env=environment)

        def _job_id_from_submit_output(self, out: str) -> str:
            self.queued = Job.submitted(out)
            return self.queued.id

        async def close(self) -> None:
            if self.queued:
                with suppress(RuntimeError):  # it has ended already
                    await self._call(cancel_command(system, self.queued), env=unfiltered_environment())
            await ProcessInterface.close(self)

    return WorkerJob


def _job_arguments(
    options: ClusterOptions, resources: Resources, keys: Keys | None, logs: Path
) -> dict[str, Any]:
    """dask-jobqueue joins these into a script as they are, so paths and names are quoted here."""
    system = resources.system
    interface = options.interface or resources.configured("interface")
    if interface and not re.fullmatch(r"[\w.:@-]+", interface):
        raise EcapError(f"--interface must name a network interface such as ib0; got {interface!r}.")

    # Workers retire one by one, between 80% and 90% of the walltime or in its last ten minutes.
    margin = min(resources.walltime / 10, 300)
    worker = ["--lifetime", f"{resources.walltime - 1.5 * margin:.0f}s"]
    worker += ["--lifetime-stagger", f"{margin / 2:.0f}s", "--dashboard-address", LOOPBACK, "--no-dashboard"]
    worker += keys.worker_arguments() if keys else []

    directives = resources.extra_directives
    prologue = list(resources.configured("job-script-prologue", []))
    output, redirect = log_lines(system, logs, "worker")
    if resources.configured("log-directory") is None:
        directives = [*(line for line in output if line != "-j y"), *directives]  # which SGEJob adds itself
        prologue.insert(0, redirect)

    arguments = {
        "queue": resources.queue,
        "cores": resources.cores,
        "processes": 1,  # the kernels release the GIL, and threads share one working set
        "memory": resources.memory,
        "walltime": resources.clock,
        "interface": interface,
        "protocol": "tls://" if keys else "tcp://",
        "job_name": "ecap-worker",
        "python": resources.configured("python", shlex.quote(sys.executable)),
        "worker_extra_args": [*map(shlex.quote, worker), *resources.configured("worker-extra-args", [])],
        "job_script_prologue": prologue,
        "job_extra_directives": directives,
    }
    if system in ("slurm", "pbs"):
        arguments["account"] = resources.account
    elif system == "lsf":  # which adds its own quotes
        arguments["project"] = resources.account and resources.account.strip('"')
    else:
        arguments["project"] = resources.account
    if system == "sge" or (system == "pbs" and resources.configured("resource-spec")):
        arguments["resource_spec"] = resources.resource_spec
    memory = slurm_format_bytes_ceil(resources.memory) if system == "slurm" else resources.memory
    for flag, key in _STRONGER_KEYS.get(system, {}).items():
        if flag in resources.flags:
            arguments[key.replace("-", "_")] = resources.cores if flag == "cores" else memory
    return arguments
