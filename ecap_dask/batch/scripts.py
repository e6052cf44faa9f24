"""Submission scripts: one job prepares, an array runs the parts, and one job merges."""

from __future__ import annotations

import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from ecap_dask.clusters.job_logs import log_lines
from ecap_dask.clusters.resources import Resources

FOLDER = "jobs"


@dataclass(frozen=True)
class _System:
    prefix: str
    index: str
    """The variable that holds an array job's number, which starts at ``first``."""
    first: int
    submit: str
    """The body of a shell function that submits the script $1, after job $2 if given, and prints its id."""


_SYSTEMS = {
    "slurm": _System(
        "#SBATCH",
        "SLURM_ARRAY_TASK_ID",
        0,
        'sbatch --parsable ${2:+"--dependency=afterok:$2" --kill-on-invalid-dep=yes} "$1" | cut -d ";" -f 1',
    ),
    "pbs": _System("#PBS", "PBS_ARRAY_INDEX", 0, 'qsub ${2:+-W "depend=afterok:$2"} "$1"'),
    "lsf": _System(
        "#BSUB",
        "LSB_JOBINDEX",
        1,
        r"""bsub ${2:+-w "done($2)" -ti} <"$1" | sed -n 's/^Job <\([0-9]*\)>.*/\1/p' """.strip(),
    ),
    "sge": _System("#$", "SGE_TASK_ID", 1, 'qsub -terse ${2:+-hold_jid "$2"} "$1" | cut -d . -f 1'),
}


def scripts(out: Path, parts: int, resources: Resources) -> dict[str, str]:
    """The text of each script, by file name."""
    out = out.absolute()
    system = _SYSTEMS[resources.system]
    python = resources.configured("python", shlex.quote(sys.executable))

    def job(name: str, step: str, arguments: str, size: int = 1) -> str:
        skipped = resources.configured("job-directives-skip", [])
        output, redirect = log_lines(
            resources.system, out / FOLDER / "logs", name, system.index if size > 1 else None
        )
        directives = [*_directives(resources, name, size), *output]
        directives = [line for line in directives if not any(skip in line for skip in skipped)]
        lines = [
            resources.configured("shebang", "#!/bin/bash"),
            *(f"{system.prefix} {line}" for line in (*directives, *resources.extra_directives)),
            "",
            redirect,
            *resources.configured("job-script-prologue", []),
            f"exec {python} -m ecap_dask batch {step} {shlex.quote(str(out))} "
            f"{arguments}--workers {resources.cores}",
        ]
        return "\n".join(lines) + "\n"

    # PBS refuses an array of one.
    part = "0" if parts == 1 else f'"$(({system.index} - 1))"' if system.first else f'"${system.index}"'
    return {
        "prepare.sh": job("ecap-prepare", "run", "--prepare "),
        "part.sh": job("ecap-part", "run", f"--part {part} ", parts),
        "merge.sh": job("ecap-merge", "merge", ""),
        "submit.sh": f"""#!/bin/bash
# Submits the preparation, then the parts, then the merge, each waiting for the one before.
# Safe to run again: finished work is not repeated.
set -euo pipefail
cd {shlex.quote(str(out / FOLDER))}
mkdir -p logs

submit() {{
    {system.submit}
}}

prepare=$(submit prepare.sh)
parts=$(submit part.sh "${{prepare:?was not submitted}}")
merge=$(submit merge.sh "${{parts:?was not submitted}}")
echo "Submitted jobs $prepare (prepare), $parts (parts) and $merge (merge)."
""",
    }


def write_scripts(out: Path, texts: dict[str, str]) -> Path:
    """Returns the script that submits the others."""
    folder = out / FOLDER
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        path = folder / name
        path.write_text(text, encoding="utf-8")
        path.chmod(path.stat().st_mode | 0o100)
    return folder / "submit.sh"


def _directives(resources: Resources, name: str, size: int) -> list[str]:
    """Running a job twice does no harm, so each asks to be put back in the queue if its node is lost."""
    cores, clock, memory = resources.cores, resources.clock, resources.mebibytes
    if resources.system == "slurm":
        queue, account, array = "--partition=", "--account=", f"--array=0-{size - 1}"
        lines = ["--ntasks=1", f"--cpus-per-task={cores}", f"--mem={memory}M", f"--time={clock}", "--requeue"]
    elif resources.system == "pbs":
        queue, account, array = "-q ", "-A ", f"-J 0-{size - 1}"
        chunk = resources.configured("resource-spec", f"select=1:ncpus={cores}:mem={memory}mb")
        lines = [f"-l {chunk}", f"-l walltime={clock}", "-r y", "-S /bin/bash"]
    elif resources.system == "lsf":
        queue, account, array = "-q ", "-P ", ""
        name = f'"{name}[1-{size}]"' if size > 1 else name
        lines = [f"-n {cores}", '-R "span[hosts=1]"', f"-M {memory}MB", f"-W {clock}", "-r"]
    else:
        queue, account, array = "-q ", "-P ", f"-t 1-{size}"
        lines = [f"-l {resources.sge_resources}", f"-l h_rt={clock}", "-r y", "-S /bin/bash"]
    if array and size > 1:
        lines.insert(0, array)
    flag = {"slurm": "--job-name=", "lsf": "-J "}.get(resources.system, "-N ")
    named = ((queue, resources.queue), (account, resources.account))
    return [flag + name, *lines, *(flag + value for flag, value in named if value)]
