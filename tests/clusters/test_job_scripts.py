import shlex
import stat
import subprocess
import sys

import dask
import pytest
import yaml

from ecap_dask.batch.scripts import scripts
from ecap_dask.clusters.resources import SYSTEMS, Request, Resources, parse_walltime
from ecap_dask.clusters.tls import Keys
from ecap_dask.errors import EcapError
from tests.support.commands import AWKWARD, ROOT, ecap
from tests.support.queue_syntax import directives

FIT = ["fit", "X.csv", "--response", "y"]
FLAGS = ["--queue", "long", "--account", "my $lab", "--cores", 4, "--job-memory", "8GiB", "--walltime", "90m"]
EXPECTED = {
    "slurm": {"-p long", "-A my $lab", "--cpus-per-task 4", "--mem 8G", "-t 01:30:00"},
    "pbs": {"-q long", "-A my $lab", "-l select=1:ncpus=4:mem=8192MB", "-l walltime=01:30:00"},
    "lsf": {"-q long", "-P my $lab", "-n 4", "-R span[hosts=1]", "-W 01:30"},
    "sge": {"-q long", "-P my $lab", "-pe smp 4", "-l mem_free=2048M", "-l h_rt=01:30:00"},
}


def dry_run(out, system, *flags):
    return ecap(*FIT, "--out", out, "--scheduler", system, "--dry-run", *flags)


def worker_option(script, name):
    words = shlex.split(script.splitlines()[-1])
    return words[words.index(name) + 1] if name in words else None


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_dry_run_prints_a_valid_script_and_writes_nothing(tmp_path, system):
    script = dry_run(tmp_path / "out", system, *FLAGS, "--interface", "ib0", "--memory", "3GB")
    assert directives(script, system) >= EXPECTED[system]
    assert worker_option(script, "--nthreads") == "4"
    assert worker_option(script, "--interface") == "ib0"
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("seconds", [60, 1800, 86400])
def test_workers_retire_before_their_walltime(tmp_path, seconds):
    script = dry_run(tmp_path, "slurm", "--walltime", f"{seconds}s")
    lifetime, stagger = (
        int(worker_option(script, name)[:-1]) for name in ("--lifetime", "--lifetime-stagger")
    )
    assert 0.75 * seconds < lifetime - stagger < lifetime + stagger < seconds


def test_tls_is_on_unless_turned_off(tmp_path):
    assert worker_option(dry_run(tmp_path, "slurm"), "--protocol") == "tls://"
    assert worker_option(dry_run(tmp_path, "slurm", "--no-tls"), "--tls-key") is None


def test_only_their_owner_can_read_new_keys(tmp_path):
    Keys.generate(tmp_path)
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()} == {0o600}


@pytest.mark.parametrize("system", SYSTEMS)
def test_awkward_paths_reach_the_worker_as_plain_text(tmp_path, monkeypatch, system):
    out, python = tmp_path / AWKWARD, tmp_path / f"python {AWKWARD}"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    (out / ".work" / "logs").mkdir(parents=True)
    subprocess.run(["bash"], input=dry_run(out, system), text=True, cwd=tmp_path, check=True)
    (log,) = (out / ".work" / "logs").iterdir()
    assert f"{out}/.work/keys-RANDOM/key.pem" in log.read_text().splitlines()
    assert set(tmp_path.iterdir()) == {out, python}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_configuration_in_deploy_is_used_and_flags_override_it(tmp_path, system):
    configured = yaml.safe_load((ROOT / "deploy" / "jobqueue.yaml").read_text())["jobqueue"][system]
    with site(system, configured):
        assert Resources.resolve(system, Request(cores=2)) == Resources(
            system, configured["queue"], "my-lab", 2, 8 * 10**9, 7200
        )
        script = dry_run(tmp_path, system)
    assert worker_option(script, "--nthreads") == "8"
    assert all(directive in script for directive in configured.get("job-extra-directives", []))


# A site's configuration that contradicts every flag, each time with a 7; and what of it must remain.
CONTRARY = {
    "slurm": (
        {"job-mem": "7G", "job-cpu": 7},
        [
            "--mem=7G",
            "--mem-per-cpu 7G",
            "-c7 --qos=high -p q7",
            "--time=7-0",
            '-A "lab 7"',
            "--mem-bind=local",
        ],
        {"#SBATCH --qos=high", "#SBATCH --mem-bind=local"},
    ),
    "pbs": (
        {"resource-spec": "select=1:ncpus=7:mem=7gb:ngpus=1"},
        ["-l walltime=07:00:00,place=pack", "-q q7", "-A lab7"],
        {"#PBS -l select=1:ncpus=4:mem=8192mb:ngpus=1", "#PBS -l walltime=01:30:00,place=pack"},
    ),
    "lsf": (
        {"mem": 7 * 10**9, "ncpus": 7},
        ["-n 7 -M 7GB", '-R "rusage[tmp=1:mem=7GB]"', "-W 7:00", "-We 10", "-q q7 -P lab7"],
        {'#BSUB -R "rusage[tmp=1:mem=8192MB]"', "#BSUB -We 10"},
    ),
    "sge": (
        {"resource-spec": "h_vmem=7G,arch=lx-amd64"},
        ["-pe threaded 7", "-l h_rt=7:00:00", "-q q7 -P lab7", "-m n"],
        {"#$ -l h_vmem=2048M,arch=lx-amd64", "#$ -pe threaded 4", "#$ -m n"},
    ),
}


def site(system, settings):
    return dask.config.set({f"jobqueue.{system}.{key}": value for key, value in settings.items()})


@pytest.mark.parametrize("system", SYSTEMS)
def test_flags_win_over_every_setting_that_says_otherwise(tmp_path, caplog, system):
    settings, extra, kept = CONTRARY[system]
    request = Request("long", "my $lab", 4, "8GiB", "90m")
    with site(system, {**settings, "job-extra-directives": extra}):
        resources = Resources.resolve(system, request)
        both = dry_run(tmp_path, system, *FLAGS), scripts(tmp_path, 2, resources)["part.sh"]
        assert resources.describe() == "4 core(s), 8.59 GB and " + resources.clock
    assert not caplog.messages
    for script in both:
        header = {line for line in script.splitlines() if line.startswith("#") and " -o " not in line}
        assert header >= kept
        assert not [line for line in header if "7" in line]


@pytest.mark.parametrize("system", SYSTEMS)
def test_without_flags_the_configuration_stands_and_is_mentioned(tmp_path, system):
    settings, extra, _ = CONTRARY[system]
    with site(system, {**settings, "job-extra-directives": extra}):
        script = dry_run(tmp_path, system)
        assert extra[0] in Resources.resolve(system, Request()).describe()
    assert all(line in script for line in extra)


@pytest.mark.parametrize(
    ("system", "spec", "expected"),
    [
        ("pbs", "select=1:ngpus=1", "select=1:ngpus=1:ncpus=1:mem=2048mb"),
        ("pbs", "nodes=1:ppn=8", "nodes=1:ppn=1,mem=2048mb"),
        ("sge", "gpu=1", "gpu=1,mem_free=2048M"),
    ],
)
def test_flags_are_added_to_a_resource_spec_that_lacks_them(system, spec, expected):
    with site(system, {"resource-spec": spec}):
        assert Resources.resolve(system, Request(cores=1, job_memory="2GiB")).resource_spec == expected


def test_a_flag_whose_directive_the_site_skips_gets_a_warning(tmp_path):
    with site("slurm", {"job-directives-skip": ["--mem"]}):
        assert "Warning" not in dry_run(tmp_path, "slurm", "--cores", 2)
        said = dry_run(tmp_path, "slurm", "--job-memory", "8GB")
    assert "Warning: --job-memory does not reach the queue" in said
    assert "--mem=" not in said


@pytest.mark.parametrize("system", ["pbs", "sge"])
def test_jobs_ask_for_the_users_environment_unless_the_site_skips_that(tmp_path, system):
    for skipped in ([], ["-V"]):
        with site(system, {"job-directives-skip": skipped}):
            part = scripts(tmp_path, 2, Resources.resolve(system, Request()))["part.sh"]
            for script in (dry_run(tmp_path, system), part):
                assert ("-V" in directives(script, system)) == (not skipped)


@pytest.mark.parametrize(
    ("text", "system", "seconds"),
    [
        ("1.5h", "pbs", 5400),
        ("36:00:10", "sge", 129_610),
        ("2-12", "slurm", 216_000),
        ("30", "slurm", 1800),
        ("30", "pbs", 30),
        ("2:30", "slurm", 150),
        ("2:30", "lsf", 9000),
    ],
)
def test_a_walltime_means_what_it_does_to_the_queue(text, system, seconds):
    assert parse_walltime(text, system) == seconds


def test_a_name_cannot_add_a_line_to_a_script():
    with pytest.raises(EcapError, match="--queue cannot be"):
        Resources.resolve("slurm", Request(queue="long\necho hello"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--scheduler", "slrum"], "--scheduler must be threads"),
        (["--queue", "long"], "describe the jobs of a batch queue"),
        (["--dry-run"], "Add --scheduler"),
        (["--scheduler", "slurm", "--dry-run", "--walltime", "soon"], "--walltime must be"),
        (["--scheduler", "slurm", "--dry-run", "--job-memory", "8"], "--job-memory must be"),
        (["--scheduler", "slurm", "--dry-run", "--interface", "a b"], "--interface must name"),
        (["--scheduler", "tls://127.0.0.1:1", "--tls-cert", __file__], "together"),
    ],
)
def test_bad_options_are_refused(tmp_path, flags, message):
    assert message in ecap(*FIT, "--out", tmp_path, *flags, fails=True)
