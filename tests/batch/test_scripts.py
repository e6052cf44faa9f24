"""The submission scripts, against stand-ins for the submit commands that answer as the manuals say."""

import os
import re
import subprocess
import sys

import pytest

from ecap_dask.batch.scripts import scripts, write_scripts
from ecap_dask.clusters.resources import SYSTEMS, Request, Resources
from tests.support.commands import AWKWARD, PATIENCE, program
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
# The command that knows the site's array limit, and its answer for a limit of 3.
LIMITS = {
    "slurm": ("scontrol", "MaxArraySize            = 50\nSchedulerParameters     = max_array_tasks=3,defer"),
    "pbs": ("qstat", "Server: pbs\n    max_array_size = 3"),
    "lsf": ("bparams", "\tMAX_JOB_ARRAY_SIZE = 3"),
    "sge": ("qconf", "max_aj_instances             2\nmax_aj_tasks                 3"),
}


def submit(tmp_path, system, body, parts=3, limits="exit 1", **variables):
    """Run submit.sh with a stand-in that notes its arguments and then runs ``body``."""
    out = tmp_path / AWKWARD
    script = write_scripts(out, scripts(out, parts, Resources.resolve(system, REQUEST)))
    program(tmp_path / SUBMISSIONS[system][0], f'echo "$*" >> calls\nn=$(grep -c "" calls)\n{body}')
    program(tmp_path / LIMITS[system][0], limits)
    variables["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(["bash", script], env=variables, cwd=tmp_path, capture_output=True, timeout=PATIENCE)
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
    status, calls = submit(tmp_path, system, 'sed -n "${n}p" ../../answers')
    assert (status, len(calls)) == (0, 3)
    assert dependencies[0] in calls[1]
    assert dependencies[1] in calls[2]


@pytest.mark.parametrize("system", SYSTEMS)
def test_nothing_follows_a_refused_job(tmp_path, system):
    status, calls = submit(tmp_path, system, "exit 1")
    assert status != 0
    assert len(calls) == 1


def submit_and_keep(tmp_path, system, **options):
    """The arguments of each submission, and the arrays' scripts with their indices."""
    answer = {"lsf": "Job <$n> is submitted.", "pbs": "$n[].pbs"}.get(system, "$n")
    keep = "cat" if system == "lsf" else 'for script; do :; done; cat "$script"'
    status, calls = submit(tmp_path, system, f'{keep} > ../../job-$n\necho "{answer}"', **options)
    assert status == 0
    arrays = []
    for script in (tmp_path / f"job-{n}" for n in range(2, len(calls))):
        option = ARRAYS[system][0].split()[0]
        (line,) = (line for line in directives(script.read_text(), system) if line.split()[0] == option)
        first, last = map(int, re.findall(r"\d+", line))
        arrays.append((script, range(first, last + 1)))
    return calls, arrays


@pytest.mark.parametrize("system", SYSTEMS)
def test_parts_beyond_the_sites_limit_go_in_several_arrays(tmp_path, monkeypatch, system):
    monkeypatch.setattr(sys, "executable", str(program(tmp_path / "python", f'echo "$7" >> {tmp_path}/ran')))
    calls, arrays = submit_and_keep(tmp_path, system, parts=7, limits=f"echo '{LIMITS[system][1]}'")
    for script, indices in arrays:
        assert set(indices) <= set(ARRAYS[system][2])
        (tmp_path / AWKWARD / "jobs" / "unprepared").unlink(missing_ok=True)
        for index in indices:
            subprocess.run(["bash", script], env={**os.environ, ARRAYS[system][1]: str(index)}, check=True)
    assert "".join((tmp_path / "ran").read_text().split()) == ("01234556" if system == "pbs" else "0123456")
    after = {"slurm": "afterok:2:3:4 ", "pbs": "afterok:2[].pbs:3[].pbs:4[].pbs ", "sge": "-hold_jid 2,3,4 "}
    assert after.get(system, "-w done(2) && done(3) && done(4) ") in calls[-1]


@pytest.mark.parametrize(("system", "sizes"), [("slurm", [1001, 1001, 498]), ("lsf", [1000, 1000, 500])])
def test_the_default_limit_holds_if_the_site_does_not_tell_its_own(tmp_path, system, sizes):
    _, arrays = submit_and_keep(tmp_path, system, parts=2500)
    assert [len(indices) for _, indices in arrays] == sizes


def test_all_jobs_go_to_the_cluster_that_took_the_first(tmp_path):
    _, calls = submit(tmp_path, "slurm", 'echo "Account 42 has 10 hours left"; echo "$n;far"')
    assert ["--clusters=far " in call for call in calls] == [False, True, True]
    assert "afterok:1 " in calls[1]


def test_sbatchs_variables_do_not_beat_flags(tmp_path):
    body = 'echo "$SBATCH_PARTITION$SBATCH_TIMELIMIT$SBATCH_QOS" > ../../seen; echo $n'
    submit(tmp_path, "slurm", body, SBATCH_PARTITION="short", SBATCH_TIMELIMIT="1", SBATCH_QOS="high")
    assert (tmp_path / "seen").read_text() == "high\n"
