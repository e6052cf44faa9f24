"""Where a job's output goes, whatever characters its folder's path holds."""

from __future__ import annotations

import re
import shlex
from pathlib import Path

from ecap_dask.errors import EcapError

_JOB_ID = {"slurm": "SLURM_JOB_ID", "pbs": "PBS_JOBID", "lsf": "LSB_JOBID", "sge": "JOB_ID"}


def log_lines(system: str, folder: Path, name: str, index: str | None = None) -> tuple[list[str], str]:
    """Directives and a shell line that send output to ``folder/NAME-JOB.log``.

    ``index`` is the variable that numbers the jobs of an array. The shell can quote any path, but
    directives cannot, so what the queue itself says of a job is kept only if the path needs no quotes.
    """
    if not str(folder).isprintable():
        raise EcapError(f"The path {str(folder)!r} has a control character, which a job script cannot hold.")
    label = f"{name}{f'-${index}' if index else ''}-${_JOB_ID[system]}"
    redirect = f'exec >>{shlex.quote(str(folder))}/"{label}.log" 2>&1'
    if not re.fullmatch(r"[\w./+-]+", str(folder), re.ASCII):
        output = "/dev/null"
    elif system == "slurm":
        output = f"{folder}/{name}{'-%a' if index else ''}-%j.log"
    elif system == "lsf":
        output = f"{folder}/{name}{'-%I' if index else ''}-%J.log"
    else:
        output = f"{folder}/"
    others = {"slurm": ["--open-mode=append"], "pbs": ["-j oe"], "lsf": [], "sge": ["-j y"]}[system]
    return [f"-o {output}", *others], redirect
