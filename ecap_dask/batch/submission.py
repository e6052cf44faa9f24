"""The script that submits a batch's jobs, each waiting for the one before."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from pathlib import Path

from ecap_dask.clusters.resources import Resources

UNPREPARED = "unprepared"
"""For Grid Engine, a file that exists from the submission until the preparation has succeeded."""


@dataclass(frozen=True)
class Dialect:
    """How one queueing system says things."""

    prefix: str
    array: str
    """The option that makes a job an array."""
    index: str
    """The variable that holds an array job's number, which starts at ``first``."""
    first: int
    submit: str
    """A command that submits the script $1, after the jobs $2 if given, and prints its id."""
    separator: str
    """Between the jobs in $2."""
    array_limit: int
    """The most jobs that an array may have by default."""
    site_limits: str
    """A command that prints the site's own limits on that."""


DIALECTS = {
    "slurm": Dialect(
        prefix="#SBATCH",
        array="--array=",
        index="SLURM_ARRAY_TASK_ID",
        first=0,
        submit='sbatch --parsable ${cluster:+"--clusters=$cluster"} '
        '${2:+"--dependency=afterok:$2" --kill-on-invalid-dep=yes} "$1" | tail -n 1',
        separator=":",
        array_limit=1001,
        site_limits='scontrol ${cluster:+"--clusters=$cluster"} show config | '
        r"sed -nE 's/.*(MaxArraySize *= *|max_array_tasks=)([0-9]+).*/\2/p'",
    ),
    "pbs": Dialect(
        prefix="#PBS",
        array="-J ",
        index="PBS_ARRAY_INDEX",
        first=0,
        submit='qsub ${2:+-W "depend=afterok:$2"} "$1" | tail -n 1',
        separator=":",
        array_limit=10_000,
        site_limits="qstat -Bf | sed -n 's/^ *max_array_size *= *//p'",
    ),
    "lsf": Dialect(
        prefix="#BSUB",
        array="-J ",
        index="LSB_JOBINDEX",
        first=1,
        submit=r"""bsub ${2:+-w "done($2)" -ti} <"$1" | sed -n 's/^Job <\([0-9]*\)>.*/\1/p' """.strip(),
        separator=") && done(",
        array_limit=1000,
        site_limits="bparams -a | sed -n 's/^[[:space:]]*MAX_JOB_ARRAY_SIZE *= *//p'",
    ),
    "sge": Dialect(
        prefix="#$",
        array="-t ",
        index="SGE_TASK_ID",
        first=1,
        submit='qsub -terse ${2:+-hold_jid "$2"} "$1" | tail -n 1 | cut -d . -f 1',
        separator=",",
        array_limit=75_000,
        site_limits="qconf -sconf | sed -n 's/^max_aj_tasks *//p'",
    ),
}


def submit_script(folder: Path, parts: int, resources: Resources) -> str:
    """It asks for the site's array limit when it runs, since a plan may be made where there is no queue."""
    system = DIALECTS[resources.system]
    setup = [f"cd {shlex.quote(str(folder))}", "mkdir -p logs"]
    if resources.overridden_variables:
        setup.append(f"unset {' '.join(resources.overridden_variables)} # they would override the scripts")
    if resources.system == "sge":
        setup.append(f"touch {UNPREPARED} # until prepare.sh succeeds")
    prepare = ["cluster=", "prepare=$(submit prepare.sh)", ': "${prepare:?was not submitted}"']
    if resources.system == "slurm":
        prepare.append("# With --clusters, Slurm answers ID;CLUSTER. The other jobs must go there too.")
        prepare.append('IFS=";" read -r prepare cluster <<<"$prepare"')
    at_least_two = []
    if resources.system == "pbs":
        at_least_two.append("        # PBS refuses an array of one, and a part may run twice.")
        at_least_two.append("        ((size > 1)) || first=$((first - 1)) size=2 limit=$total")
    lines = [
        "#!/bin/bash",
        "# Submits the preparation, then the parts, then the merge, each waiting for the one before.",
        "# Safe to run again: finished work is not repeated.",
        "set -euo pipefail",
        *setup,
        f"\nsubmit() {{\n    {system.submit}\n}}\n",
        *prepare,
        f"""
# Parts that exceed the site's limit on an array go in several arrays, each a copy of part.sh.
total={parts} limit={min(parts, system.array_limit)} parts= shown=
for allowed in $({{ {system.site_limits}; }} 2>/dev/null); do
    if [[ $allowed =~ ^[1-9][0-9]*$ ]] && ((allowed < limit)); then limit=$allowed; fi
done
for ((first = 0; first < total; first += limit)); do
    script=part.sh size=$((total - first < limit ? total - first : limit))
    if ((limit < total)); then""",
        *at_least_two,
        f"""\
        script=part-from-$first.sh range={system.first}-$((size - 1 + {system.first}))
        sed -E -e "/^#[^ ]+ {system.array}/s/[0-9]+-[0-9]+/$range/" \\
            -e "s/^first_part=0/first_part=$first/" part.sh >"$script"
    fi
    array=$(submit "$script" "$prepare")
    : "${{array:?was not submitted}}"
    parts+="${{parts:+{system.separator}}}${{array%;*}}" shown+="${{shown:+, }}${{array%;*}}"
done

merge=$(submit merge.sh "$parts")
: "${{merge:?was not submitted}}"
echo "Submitted jobs $prepare (prepare), $shown (parts) and ${{merge%;*}} (merge)${{cluster:+ on $cluster}}."
""",
    ]
    return "\n".join(lines)
