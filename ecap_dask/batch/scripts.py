"""The job scripts of a batch: one job prepares, an array runs the parts, and one job merges."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from ecap_dask.atomic import replacing_file
from ecap_dask.batch.submission import DIALECTS, UNPREPARED, submit_script
from ecap_dask.clusters.job_logs import log_lines
from ecap_dask.clusters.resources import Resources

FOLDER = "jobs"


def scripts(out: Path, parts: int, resources: Resources) -> dict[str, str]:
    """The text of each script, by file name."""
    out = out.absolute()
    system = DIALECTS[resources.system]
    python = resources.configured("python", shlex.quote(sys.executable))

    def job(name: str, step: str, arguments: str, before: Sequence[str] = (), size: int = 1) -> list[str]:
        output, redirect = log_lines(
            resources.system, out / FOLDER / "logs", name, system.index if size > 1 else None
        )
        directives = resources.without_skipped([*_directives(resources, name, size), *output])
        return [
            resources.configured("shebang", "#!/bin/bash"),
            *(f"{system.prefix} {line}" for line in (*directives, *resources.extra_directives)),
            "",
            redirect,
            *before,
            *resources.configured("job-script-prologue", []),
            f"exec {python} -m ecap_dask batch {step} {shlex.quote(str(out))} "
            f"{arguments}--workers {resources.cores}",
        ]

    prepare, before_part = job("ecap-prepare", "run", "--prepare "), []
    if resources.system == "sge":
        # Grid Engine releases a job even if the one before it failed, and every part would try to prepare.
        mark = shlex.quote(str(out / FOLDER / UNPREPARED))
        prepare[-1] = f"{prepare[-1].removeprefix('exec ')} && rm -f {mark}"
        advice = "The preparation did not finish: see its log, and then run submit.sh again."
        before_part.append(f'[ ! -e {mark} ] || {{ echo "{advice}"; exit 1; }}')
    size = min(parts, system.array_limit)
    part = "0"  # PBS refuses an array of one
    if parts > 1:
        before_part.append("first_part=0")
        part = f'"$((first_part + {system.index} - {system.first}))"'
    jobs = {
        "prepare.sh": prepare,
        "part.sh": job("ecap-part", "run", f"--part {part} ", before_part, size),
        "merge.sh": job("ecap-merge", "merge", ""),
    }
    texts = {name: "\n".join(lines) + "\n" for name, lines in jobs.items()}
    resources.warn_of_skipped_flags(texts["merge.sh"])
    return texts | {"submit.sh": submit_script(out / FOLDER, parts, resources)}


def write_scripts(out: Path, texts: dict[str, str]) -> Path:
    """Returns the script that submits the others."""
    folder = out / FOLDER
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        path = folder / name
        with replacing_file(path) as file:
            file.write(text.encode())
        path.chmod(path.stat().st_mode | 0o100)
    return folder / "submit.sh"


def _directives(resources: Resources, name: str, size: int) -> list[str]:
    """Running a job twice does no harm, so each asks to be put back in the queue if its node is lost."""
    cores, clock, memory = resources.cores, resources.clock, resources.mebibytes
    system = DIALECTS[resources.system]
    array = [f"{system.array}{system.first}-{system.first + size - 1}"] if size > 1 else []
    if resources.system == "slurm":
        queue, account = "--partition=", "--account="
        lines = [f"--job-name={name}", *array, "--ntasks=1", f"--cpus-per-task={cores}", f"--mem={memory}M"]
        lines += [f"--time={clock}", "--requeue"]
    elif resources.system == "pbs":
        queue, account = "-q ", "-A "
        lines = [f"-N {name}", *array, f"-l {resources.resource_spec}", f"-l walltime={clock}", "-r y"]
    elif resources.system == "lsf":
        queue, account = "-q ", "-P "
        lines = [f'-J "{name}[1-{size}]"' if array else f"-J {name}", f"-n {cores}", '-R "span[hosts=1]"']
        lines += [f"-M {memory}MB", f"-W {clock}", "-r"]
    else:
        queue, account = "-q ", "-P "
        lines = [f"-N {name}", *array, f"-l {resources.resource_spec}", f"-l h_rt={clock}", "-r y"]
    named = ((queue, resources.queue), (account, resources.account))
    return lines + [flag + value for flag, value in named if value]
