"""Make flags win over the directives in Dask's configuration, which a queue would obey instead."""

from __future__ import annotations

import re
from collections.abc import Mapping

# For each flag, the options that say the same. Each pattern ends where the option's value begins.
_OPTIONS = {
    "slurm": {
        "queue": r"-p\s*|--partition[=\s]+",
        "account": r"-A\s*|--account[=\s]+",
        "cores": r"-c\s*|--cpus-per-task[=\s]+",
        "job_memory": r"--mem(?:-per-cpu|-per-gpu)?[=\s]+",
        "walltime": r"-t\s*|--time[=\s]+",
    },
    "pbs": {"queue": r"-q\s+", "account": r"-A\s+"},
    "lsf": {
        "queue": r"-q\s+",
        "account": r"-P\s+",
        "cores": r"-n\s+",
        "job_memory": r"-M\s+",
        "walltime": r"-W\s+",
    },
    "sge": {"queue": r"-q\s+", "account": r"-P\s+"},
}
# These name something of the site's, or share an option with other requests, so only their values change.
_RESOURCES = {
    "slurm": {},
    "pbs": {"cores": r"\b(?:ncpus|ppn)=", "job_memory": r"\bmem=", "walltime": r"\bwalltime="},
    "lsf": {"job_memory": r"rusage\[(?:[^\]]*[:,])?mem="},
    "sge": {
        "cores": r"(?<!\S)-pe\s+\S+\s+",
        "job_memory": r"\b(?:mem_free|m_mem_free|virtual_free|[hs]_vmem|[hs]_rss|[hs]_data|t?mem|mf|vf)=",
        "walltime": r"\bh_rt=",
    },
}
_QUOTED = r""""[^"]*"|'[^']*'"""

# sbatch puts these above a script's directives.
SBATCH_VARIABLES = {
    "queue": ["SBATCH_PARTITION"],
    "account": ["SBATCH_ACCOUNT"],
    "job_memory": ["SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"],
    "walltime": ["SBATCH_TIMELIMIT"],
}


def sets(system: str, flag: str, directive: str) -> bool:
    """Whether a directive says what ``flag``, a field of ``Request``, says."""
    return overridden(system, directive, {flag: "\0"}) != directive.strip()


def overridden(system: str, directive: str, values: Mapping[str, str]) -> str:
    """The directive, without the options that the flags in ``values`` replace, and with their values."""
    for flag, value in values.items():
        if option := _OPTIONS[system].get(flag):
            directive = re.sub(rf"({_QUOTED})|(?<!\S)(?:{option})(?:{_QUOTED}|\S+)\s*", r"\1", directive)
        if resource := _RESOURCES[system].get(flag):
            old = r"[\d:]+" if flag == "walltime" else r"[\w.-]+"
            directive = re.sub(f"({resource}){old}", rf"\g<1>{value}", directive)
    return directive.strip()
