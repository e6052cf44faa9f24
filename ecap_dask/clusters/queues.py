"""Ask a batch queue about jobs, and read its answers."""

from __future__ import annotations

import functools
import getpass
import os
import re
import subprocess
from collections.abc import Collection
from typing import NamedTuple

# A site's banner may hold numbers too, so look first where the manuals put the id: in a sentence, or alone.
_SUBMITTED = (
    r"(?:Submitted batch job |Job <|Your job )(\d+)(?: on cluster (\S+))?",
    r"(?m)^(\d+)(?:[.;](\S+))?\s*$",
    r"\A\D*(\d+)()\D*\Z",
)
# A user's settings for these commands would hide healthy jobs, spare cancelled ones, or change the columns.
_FILTERS = ("SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS", "LSB_BJOBS_FORMAT")
_NO_JOBS = r"No (unfinished )?job found|is not found"  # with which bjobs exits 255


class NoAnswerError(Exception):
    """The queue could not be asked. Its jobs may be well."""


class Job(NamedTuple):
    """An id is unique only within one Slurm cluster or PBS server. ``cluster`` is empty if none was named."""

    id: str
    cluster: str = ""

    @classmethod
    def submitted(cls, answer: str) -> Job:
        for pattern in _SUBMITTED:
            if match := re.search(pattern, answer):
                return cls(match[1], match[2] or "")
        raise ValueError(f"there is no job id in its answer, {answer.strip()!r}")


class State(NamedTuple):
    """If ``failed``, the job stays listed but will never run, and ``text`` is the reason."""

    text: str
    failed: bool = False


def unfiltered_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(_FILTERS)}


def cancel_command(system: str, job: Job) -> list[str]:
    if system == "slurm":
        return ["scancel", *_on(job.cluster), job.id]
    return ["bkill" if system == "lsf" else "qdel", f"{job.id}.{job.cluster}" if job.cluster else job.id]


def states(system: str, jobs: Collection[Job], queue: str | None = None) -> dict[Job, State]:
    """The states of those of the jobs that have not ended."""
    found = {}
    for cluster in {job.cluster for job in jobs}:
        listing = _ask(_list_command(system, cluster, queue or ""))
        for number, rest in re.findall(r"^ *(\d+)(?:\.\S*)? +(.*)$", listing, re.MULTILINE):
            job = Job(number, cluster)
            if job in jobs and (state := _state(system, job, rest.split())):
                found[job] = state
    return found


@functools.cache
def sge_counts_by_slot(resource: str) -> bool:
    """Whether Grid Engine multiplies a request by the slots, as it does where the site made it consumable.

    If it cannot be asked, assume so: a request that is wrongly multiplied might never be met.
    """
    try:
        rows = [line.split() for line in _ask(["qconf", "-sc"]).splitlines()]
    except NoAnswerError:
        return True
    return not any(resource in row[:2] and row[5:6] in (["NO"], ["JOB"]) for row in rows)


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _list_command(system: str, cluster: str, queue: str) -> list[str]:
    """Lists this user's unfinished jobs, one a line, the id first."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        raise NoAnswerError("this user has no name") from None
    if system == "slurm":
        return ["squeue", *_on(cluster), "--all", "--noheader", "--format=%i %T %r", "--user", user]
    if system == "lsf":
        return ["bjobs", "-u", user]
    if system == "sge":
        return ["qstat", "-u", user, "-s", "prs"]  # whatever states ~/.sge_qstat asks for
    return ["qstat", "-u", user, *re.findall("@.+", queue)]


def _ask(command: list[str]) -> str:
    try:
        run = subprocess.run(
            command, capture_output=True, errors="replace", timeout=20, env=unfiltered_environment()
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise NoAnswerError(str(error)) from error
    if run.returncode and not (command[0] == "bjobs" and re.search(_NO_JOBS, run.stdout + run.stderr)):
        raise NoAnswerError(run.stderr.strip() or f"{command[0]} exited with status {run.returncode}")
    return run.stdout


def _state(system: str, job: Job, columns: list[str]) -> State | None:
    """From the columns that follow the id. None if the job has ended."""
    if system == "slurm" and columns:
        state, reason = columns[0].lower(), " ".join(columns[1:])
        if state == "running":
            return State("starting")
        return State(state if reason in ("", "None") else f"{state} ({reason})")
    if system == "lsf" and columns[1:2] in (["DONE"], ["EXIT"], ["ZOMBI"]):
        return None
    if system == "pbs" and columns[-2:-1] in (["C"], ["F"]):
        return None
    if system == "sge" and len(columns) > 3 and "E" in columns[3]:
        return State(f"in state {columns[3]}{_sge_error(job)}", failed=True)
    return State("in the queue")


def _sge_error(job: Job) -> str:
    try:
        match = re.search(r"^error reason\s+\d*:\s*(.*)", _ask(["qstat", "-j", job.id]), re.MULTILINE)
    except NoAnswerError:
        return ""
    return f": {match[1].strip()}" if match else ""
