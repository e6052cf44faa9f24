"""A worker's preload. The first chain to start never ends, and writes its job's id to the file $STALLED."""

import os
import threading
from pathlib import Path

from ecap_dask.execution import remote


def stalling_worker(mark):
    """The environment that makes workers load this module."""
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__name__]), "STALLED": str(mark)}


def dask_setup(worker):
    def call(function, *arguments):
        if function.__name__ == "_chain" and not mark.exists():
            mark.write_text(os.environ["SLURM_JOB_ID"])
            threading.Event().wait()
        return plain_call(function, *arguments)

    mark, plain_call, remote.call = Path(os.environ["STALLED"]), remote.call, call
