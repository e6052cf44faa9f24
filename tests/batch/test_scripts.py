"""The submission scripts, against stand-ins for the submit commands that answer as the manuals say."""

import os
import subprocess
import sys

import pytest

from ecap_dask.batch.scripts import scripts, write_scripts
from ecap_dask.clusters.resources import SYSTEMS, Request, Resources
from tests.support.commands import AWKWARD
from tests.support.queue_syntax import directives

REQUEST = Request(queue="long", account="my $lab", cores=2, job_memory="1GiB", walltime="2h")
ARRAYS = {
    "slurm": ("--array 0-2", "SLURM_ARRAY_TASK_ID", [0, 1, 2]),
    "pbs": ("-J 0-2", "PBS_ARRAY_INDEX", [0, 1, 2]),
    "lsf": ("-J ecap-part[1-3]", "LSB_JOBINDEX", [1, 2, 3]),
    "sge": ("-t 1-3", "SGE_TASK_ID", [1, 2, 3]),
}
# The command, its answers to the three submissions, and the dependencies that must follow from them.
SUBMISSIONS = {
    "slurm": (
        "sbatch",
        ["7;main", "8;main", "9;main"],
        ["--dependency=afterok:7 ", "--dependency=afterok:8 "],
    ),
    "pbs": (
        "qsub",
        ["7.pbs", "8[].pbs", "9.pbs"],
        ["-W depend=afterok:7.pbs ", "-W depend=afterok:8[].pbs "],
    ),
    "lsf": (
        "bsub",
        [f"Job <{n}> is submitted to queue <long>." for n in "789"],
        ["-w done(7)", "-w done(8)"],
    ),
    "sge": ("qsub", ["7", "8.1-3:1", "9"], ["-hold_jid 7 ", "-hold_jid 8 "]),
}


def program(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def submit(tmp_path, system, body):
    """Run submit.sh with a stand-in that notes its arguments and then runs ``body``."""
    out = tmp_path / AWKWARD
    script = write_scripts(out, scripts(out, 3, Resources.resolve(system, REQUEST)))
    program(tmp_path / SUBMISSIONS[system][0], f'echo "$*" >> calls\n{body}')
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(["bash", script], env={"PATH": path}, cwd=tmp_path, capture_output=True)
    return run.returncode, (script.parent / "calls").read_text().splitlines()


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_job_is_valid_and_only_the_parts_are_an_array(tmp_path, system):
    resources = Resources.resolve(system, REQUEST)
    texts = scripts(tmp_path, 3, resources)
    for name in ("prepare.sh", "part.sh", "merge.sh"):
        found = directives(texts[name], system)
        assert (ARRAYS[system][0] in found) == (name == "part.sh")
        assert {"long", "my $lab"} <= {directive.partition(" ")[2] for directive in found}
    single = scripts(tmp_path, 1, resources)["part.sh"]
    assert len(directives(single, system)) == len(directives(texts["merge.sh"], system))
    assert "--part 0 " in single


@pytest.mark.parametrize("system", SYSTEMS)
def test_each_element_runs_its_own_part_of_an_awkward_folder(tmp_path, monkeypatch, system):
    out, python = tmp_path / AWKWARD, program(tmp_path / f"python {AWKWARD}", 'printf "%s\\n" "$@"')
    monkeypatch.setattr(sys, "executable", str(python))
    jobs = write_scripts(out, scripts(out, 3, Resources.resolve(system, REQUEST))).parent
    _, variable, indices = ARRAYS[system]
    for part, index in enumerate(indices):
        env = {**os.environ, variable: str(index)}
        subprocess.run(["bash", jobs / "part.sh"], env=env, cwd=tmp_path, check=True)
        (log,) = jobs.glob(f"logs/ecap-part-{index}-*.log")
        words = log.read_text().splitlines()
        assert words == ["-m", "ecap_dask", "batch", "run", str(out), "--part", str(part), "--workers", "2"]
    assert set(tmp_path.iterdir()) == {out, python}


@pytest.mark.parametrize("system", SYSTEMS)
def test_each_job_waits_for_the_one_before(tmp_path, system):
    _, answers, dependencies = SUBMISSIONS[system]
    (tmp_path / "answers").write_text("\n".join(answers) + "\n")
    status, calls = submit(tmp_path, system, 'sed -n "$(grep -c "" calls)p" ../../answers')
    assert (status, len(calls)) == (0, 3)
    assert dependencies[0] in calls[1]
    assert dependencies[1] in calls[2]


@pytest.mark.parametrize("system", SYSTEMS)
def test_nothing_follows_a_refused_job(tmp_path, system):
    status, calls = submit(tmp_path, system, "exit 1")
    assert status != 0
    assert len(calls) == 1
