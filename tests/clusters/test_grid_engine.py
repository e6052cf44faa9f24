"""Both ways of submitting, on a real Grid Engine. `make gridengine` runs these; otherwise they skip."""

import json
import os
import re
import shlex
import shutil
import signal

import psutil
import pytest

from tests.support.commands import AWKWARD, PATIENCE, answer, ecap, python, wait_for
from tests.support.faults import worker_faults
from tests.support.private_queue import PrivateQueue
from tests.support.study import OUT_OF_CORE

SGE = ["--scheduler", "sge", "--job-memory", "500MB"]
ELASTIC = [*SGE, "--interface", "lo"]

pytestmark = pytest.mark.skipif("TEST_GRID_ENGINE" not in os.environ, reason="`make gridengine` runs these")


class GridEngine(PrivateQueue):
    script, variables = "private-sge.sh", ["SGE_ROOT", "SGE_QMASTER_PORT", "SGE_EXECD_PORT"]

    def jobs(self):
        return re.findall(r"^ *(\d+) ", self.run("qstat"), re.MULTILINE)

    def finish(self, out):
        """Wait for a batch, and return its logs by the name of their job."""
        wait_for(lambda: not self.jobs(), "the jobs", pause=0.3)
        logs = {"prepare": [], "part": [], "merge": []}
        for log in (out / "jobs" / "logs").glob("*.log"):
            logs[log.name.split("-")[1]].append(log.read_text())
        return logs


@pytest.fixture(scope="module")
def private_grid_engine(tmp_path_factory):
    try:
        with GridEngine.started(tmp_path_factory.mktemp("sge") / "log") as queue:
            yield queue
    except pytest.skip.Exception as reason:  # these tests were asked for by name
        pytest.fail(str(reason))


@pytest.fixture
def sge(private_grid_engine):
    yield private_grid_engine
    if jobs := private_grid_engine.jobs():
        private_grid_engine.run("qdel", *set(jobs))


def test_it_has_no_network_but_its_own_loopback(sge):
    assert set(re.findall(r"inet6? (\S+)/", sge.run("ip", "address"))) <= {"127.0.0.1", "127.0.0.2", "::1"}


def test_a_job_array_beyond_the_sites_limit_equals_a_local_fit(sge, study, tmp_path):
    out = tmp_path / AWKWARD
    expected = study.answer(*OUT_OF_CORE)
    said = ecap("batch", "plan", *study.arguments(out, *OUT_OF_CORE, *SGE), "--parts", 3, "--cores", 2)
    said = sge.run("PYTHONPROFILEIMPORTTIME=1", *shlex.split(said.splitlines()[-1]))
    assert re.search(r"\d+, \d+ \(parts\)", said)
    logs = sge.finish(out)
    assert json.loads(ecap("batch", "status", out, "--json"))["chains_merged"] == 8, logs
    assert answer(out) == expected
    assert [len(texts) for texts in logs.values()] == [1, 3, 1]
    assert all("import time:" in text for texts in logs.values() for text in texts)  # the user's environment
    assert not any("Waiting for the preparation" in text for text in logs["part"])


def test_no_part_runs_after_a_failed_preparation(sge, study, tmp_path):
    out, y = tmp_path / "out", shutil.copy(study.y, tmp_path)
    ecap("batch", "plan", *study.arguments(out, *SGE, "--y", y), "--parts", 2)
    os.remove(y)
    sge.run("bash", out / "jobs" / "submit.sh")
    logs = sge.finish(out)
    assert "y.csv" in logs["prepare"][0]
    assert [text.split(":")[0] for text in logs["part"]] == ["The preparation did not finish"] * 2
    assert "have not finished: 0-1" in logs["merge"][0]


def test_an_elastic_cluster_replaces_a_lost_job_and_equals_a_local_fit(sge, study, tmp_path):
    out, killed = tmp_path / AWKWARD, tmp_path / "killed"
    faults = [f"{name}={value}" for name, value in worker_faults(killed).items()]
    for spared in set(study.stages()) - {"Chains"}:
        (killed / spared).touch()
    arguments = study.arguments(out, *ELASTIC, "--workers", 1, "--cores", 2)
    said = sge.run(*faults, *python("ecap_dask", "fit", *arguments))
    assert "Traceback" not in said
    assert answer(out) == study.answer()
    wait_for(lambda: not sge.jobs(), "the cancelled jobs to go")
    worker_logs = [path.read_text() for path in (out / ".work" / "logs").iterdir()]
    assert len(worker_logs) >= 2
    assert "tls://" in "".join(worker_logs)
    assert "tcp://" not in "".join(worker_logs)


def test_queued_jobs_are_reported_and_are_cancelled_on_a_signal(sge, study, tmp_path):
    out, log = tmp_path / "out", tmp_path / "log"
    (tmp_path / ".sge_qstat").write_text("-s r\n")  # a user's default, which hides waiting jobs
    sge.run("sh", "-c", 'cp "$0" "$SGE_ROOT/default/common/sge_qstat"', tmp_path / ".sge_qstat")
    with sge.ecap(log, "fit", *study.arguments(out, *ELASTIC, "--queue", "closed", "--workers", 2)) as run:
        wait_for(lambda: "2 in the queue" in log.read_text() or run.poll() is not None, "a report")
        assert not sge.jobs()
        sge.run("sh", "-c", 'rm "$SGE_ROOT/default/common/sge_qstat"')
        assert len(sge.jobs()) == 2, log.read_text()
        psutil.Process(run.pid).children()[0].send_signal(signal.SIGTERM)
        assert run.wait(PATIENCE) == 128 + signal.SIGTERM
    assert not sge.jobs()


def test_jobs_in_the_error_state_are_cancelled_and_their_reason_is_shown(sge, study, tmp_path):
    fit = python("ecap_dask", "fit", *study.arguments(tmp_path, *ELASTIC, "--workers", 3))
    said = sge.run("DASK_JOBQUEUE__SGE__JOB_EXTRA_DIRECTIVES=['-i /no/such/file']", *fit, fails=True)
    assert re.search(r"jobs could not start. Job \d+ is stuck in state Eqw: .*/no/such/file", said), said
    assert set(re.findall(r"root +(\w+)", sge.run("qstat"))) <= {"dt", "dr"}  # on their way out


def test_a_refused_job_gives_the_queues_reason(sge, study, tmp_path):
    fit = python("ecap_dask", "fit", *study.arguments(tmp_path, *ELASTIC, "--queue", "nowhere"))
    assert 'unknown queue "nowhere"' in sge.run(*fit, fails=True)


@pytest.mark.parametrize("consumable", ["NO", "YES"])
def test_a_job_starts_only_where_all_its_memory_is_free(sge, tmp_path, consumable):
    """Grid Engine itself judges the request, for two cores on a node that has 1 GB."""
    edit = f'qconf -sc | awk \'$1 == "mem_free" {{$6 = "{consumable}"}} 1\' > $0 && qconf -Mc $0'
    sge.run("sh", "-c", edit, tmp_path / "complexes")
    sge.run("qconf", "-mattr", "exechost", "complex_values", "mem_free=1G", "node")
    fit = python("ecap_dask", "fit", "X.csv", "--response", "y", "--out", tmp_path, *SGE, "--dry-run")
    try:
        for memory, fits in (("900MB", True), ("1500MB", False)):
            (tmp_path / "job.sh").write_text(sge.run(*fit, "--cores", 2, "--job-memory", memory))
            sge.run("qsub", "-w", "v", tmp_path / "job.sh", fails=not fits)
    finally:
        sge.run("qconf", "-dattr", "exechost", "complex_values", "mem_free=1G", "node")
