"""SIGKILL at a chosen moment.

``python -m tests.support.faults MOMENT ARGUMENTS...`` runs ecap, and dies once the stage MOMENT has given
a result, or just before a file is renamed to MOMENT.

As a worker's preload, this kills the first worker to finish a task of each stage, before the result
leaves it, and notes the stage in the folder $KILLED.
"""

import os
import signal
import sys
from pathlib import Path


def die():
    os.kill(os.getpid(), signal.SIGKILL)


class DieOncePerStage:
    def transition(self, key, start, finish, **_):
        stage = key.rpartition("-")[0].replace("_", " ")
        if (start, finish) == ("executing", "memory") and stage not in ("check", "argument"):
            try:
                Path(os.environ["KILLED"], stage).touch(exist_ok=False)
            except FileExistsError:
                return
            if {"SLURM_JOB_ID", "SGE_JOB_SPOOL_DIR"} & os.environ.keys():
                os.kill(os.getppid(), signal.SIGKILL)  # its nanny, and so the whole job
            die()


def worker_faults(killed):
    """The environment that makes workers load this module."""
    killed.mkdir()
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__name__]), "KILLED": str(killed)}


def dask_setup(worker):
    worker.plugins["faults"] = DieOncePerStage()


def run_until(moment, arguments):
    from ecap_dask.cli import main
    from ecap_dask.execution.runner import Runner

    def watched_map(runner, stage, *args, **kwargs):
        for result in plain_map(runner, stage, *args, **kwargs):
            if stage == moment:
                die()
            yield result

    def audit(event, details):
        if event == "os.rename" and os.path.basename(details[1]) == moment:
            die()

    plain_map, Runner.map = Runner.map, watched_map
    sys.addaudithook(audit)
    main(arguments)


if __name__ == "__main__":
    run_until(sys.argv[1], sys.argv[2:])
