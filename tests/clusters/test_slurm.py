"""Both ways of submitting, on a real Slurm that deploy/private-slurm.sh starts in namespaces of its own."""

import json
import os
import re
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from benchmarks import mosaics
from tests.support.commands import (
    AWKWARD,
    PATIENCE,
    ROOT,
    answer,
    ecap,
    python,
    wait_for,
)
from tests.support.faults import worker_faults
from tests.support.private_queue import PrivateQueue
from tests.support.stall import stalling_worker
from tests.support.study import OUT_OF_CORE

pytestmark = pytest.mark.slow

ELASTIC = ["--scheduler", "slurm", "--interface", "lo", "--job-memory", "2GB"]


class Slurm(PrivateQueue):
    script, variables = "private-slurm.sh", ["SLURM_CONF"]

    def jobs(self, states="pending,running"):
        return self.run("squeue", "--noheader", "--format=%i", f"--states={states}").split()


@pytest.fixture(scope="module")
def private_slurm(tmp_path_factory):
    with Slurm.started(tmp_path_factory.mktemp("slurm") / "log") as queue:
        yield queue


@pytest.fixture
def slurm(private_slurm):
    yield private_slurm
    private_slurm.run("scancel", "--me")


def test_a_job_array_beyond_the_sites_limit_equals_a_local_fit(slurm, study, tmp_path):
    out = tmp_path / AWKWARD
    expected = study.answer(*OUT_OF_CORE)
    said = ecap("batch", "plan", *study.arguments(out, *OUT_OF_CORE), "--parts", 3, "--job-memory", "2GB")
    said = slurm.run("SBATCH_MEM_PER_NODE=1T", *shlex.split(said.splitlines()[-1]))
    assert re.search(r"\d+, \d+ \(parts\)", said)
    wait_for(lambda: not slurm.jobs(), "the jobs", pause=0.3)
    logs = [log.read_text() for log in (out / "jobs" / "logs").iterdir()]
    assert json.loads(ecap("batch", "status", out, "--json"))["chains_merged"] == 8, logs
    assert len(logs) == 5
    assert answer(out) == expected


def test_the_examples_take_plink_files_to_a_report_through_the_queue(slurm, tmp_path):
    X = np.hstack([*mosaics.regions(400, 400, True, rng := np.random.default_rng(0), None, 50)])
    bed, pheno = mosaics.write_plink(tmp_path / "genome", iter([X]), 50), tmp_path / "pheno.txt"
    values = mosaics.trait(X, 5, 10, 0.2, rng).y
    pheno.write_text("FID IID y\n" + "".join(f"s{i} s{i} {y}\n" for i, y in enumerate(values)))
    variables = f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}", "PARTS=2", "JOB=--job-memory 2GB"
    script = (
        "FIT=--seed 1 --blocks always",
        ROOT / "deploy" / "genome.sh",
        tmp_path / "arrays",
        pheno,
        "y",
        bed,
    )
    for expected in ("run this again", "(parts)", "The report is"):
        assert expected in slurm.run(*variables, *map(str, script))
        wait_for(lambda: not slurm.jobs(), "the jobs", pause=0.3)
    ecap(
        "fit",
        bed,
        "--y",
        pheno,
        "--response",
        "y",
        "--seed",
        1,
        "--blocks",
        "always",
        "--out",
        tmp_path / "local",
    )
    assert answer(tmp_path / "arrays" / "fit") == answer(tmp_path / "local")
    example = (
        ROOT / "examples" / "genome.py",
        bed,
        "--pheno",
        pheno,
        "--response",
        "y",
        "--out",
        tmp_path / "workers",
    )
    assert "lead_variant" in slurm.run(sys.executable, *map(str, example), *ELASTIC, "--workers", "1")


def test_an_elastic_cluster_replaces_a_lost_job_and_equals_a_local_fit(slurm, study, tmp_path):
    out, killed = tmp_path / AWKWARD, tmp_path / "killed"
    faults = [f"{name}={value}" for name, value in worker_faults(killed).items()]
    for spared in set(study.stages()) - {"Chains"}:
        (killed / spared).touch()
    said = slurm.run(*faults, *python("ecap_dask", "fit", *study.arguments(out, *ELASTIC, "--workers", 1)))
    assert "Traceback" not in said
    assert answer(out) == study.answer()
    assert not slurm.jobs()
    assert not list(out.glob(".work/keys*"))
    worker_logs = [path.read_text() for path in (out / ".work" / "logs").iterdir()]
    assert len(worker_logs) >= 2
    assert "tls://" in "".join(worker_logs)
    assert "tcp://" not in "".join(worker_logs)


def test_a_worker_retires_in_the_middle_of_a_task_and_another_takes_over(slurm, study, tmp_path):
    out, stalled, expected = tmp_path / "out", tmp_path / "stalled", study.answer()
    stalling = [f"{name}={value}" for name, value in stalling_worker(stalled).items()]
    stalling.append("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT=1s")
    options = *ELASTIC, "--workers", 1, "--walltime", "20s"
    said = slurm.run(*stalling, *python("ecap_dask", "fit", *study.arguments(out, *options)))
    assert "Traceback" not in said
    assert answer(out) == expected
    (log,) = (out / ".work" / "logs").glob(f"worker-{stalled.read_text()}.*")
    assert "worker-lifetime-reached" in log.read_text()
    assert not slurm.jobs("pending,running,timeout")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_queued_jobs_are_reported_and_are_cancelled_on_a_signal(slurm, study, tmp_path, stop):
    out, log = tmp_path / "out", tmp_path / "log"
    arguments = study.arguments(out, *ELASTIC, "--queue", "closed", "--workers", 2)
    # A user's own defaults, which would hide the jobs, spare them, and send them elsewhere.
    habits = {"SQUEUE_STATES": "running", "SCANCEL_PARTITION": "main", "SBATCH_PARTITION": "main"}
    with slurm.ecap(log, "fit", *arguments, **habits) as run:
        wait_for(lambda: "2 pending" in log.read_text() or run.poll() is not None, "a report of the queue")
        assert len(slurm.jobs()) == 2, log.read_text()
        psutil.Process(run.pid).children()[0].send_signal(stop)
        assert run.wait(PATIENCE) == 128 + stop
    assert not slurm.jobs()
    assert "Traceback" not in log.read_text()


def test_a_refused_job_gives_slurms_reason(slurm, study, tmp_path):
    fit = python("ecap_dask", "fit", *study.arguments(tmp_path, *ELASTIC, "--queue", "nowhere"))
    assert "invalid partition specified: nowhere" in slurm.run(*fit, fails=True)


def test_jobs_that_cannot_start_a_worker_show_their_log(slurm, study, tmp_path):
    fit = python("ecap_dask", "fit", *study.arguments(tmp_path, *ELASTIC, "--workers", 3))
    said = slurm.run("DASK_JOBQUEUE__SLURM__PYTHON=/no/such/python", *fit, fails=True)
    assert "jobs ended before their worker reached the scheduler" in said
    assert "/no/such/python: No such file" in said


def test_slurm_accepts_the_driver_script(slurm):
    assert "to start at" in slurm.run("sbatch", "--test-only", ROOT / "deploy" / "driver.sbatch", "--help")
