"""A real Dask scheduler whose jobs go to stand-ins, which answer as the queues' manuals say."""

import logging
import os

import pytest

from ecap_dask.clusters import supervisor
from ecap_dask.clusters.elastic import elastic_cluster
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.clusters.queues import Job, states
from ecap_dask.errors import EcapError
from tests.support.commands import program, wait_for

# Each submission takes the next free number, as $n.
NUMBER = 'n=1; until mkdir "$(dirname "$0")/job-$n" 2>/dev/null; do n=$((n + 1)); done'


@pytest.fixture
def stand_in(tmp_path, monkeypatch, caplog):
    """Puts a command on the PATH. Returns a function that gives the arguments of its calls so far."""
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(supervisor, "_LONGEST_PAUSE", 0.05)
    caplog.set_level(logging.INFO, "ecap_dask")

    def add(name, body=""):
        calls = tmp_path / f"{name}.calls"
        calls.touch()
        program(tmp_path / name, f'echo "$*" >> "$0.calls"\n{body}')
        return lambda: calls.read_text().splitlines()

    return add


def watch(system, folder, until=lambda: False):
    options = ClusterOptions(
        system, workers=3, interface="lo" if os.uname().sysname == "Linux" else "lo0", tls=False
    )
    with elastic_cluster(options, folder) as (_, watcher):
        wait_for(lambda: watcher.watch(3) or until(), "the supervisor")


def test_slurm_jobs_are_listed_and_cancelled_on_their_own_cluster(stand_in, tmp_path, monkeypatch, caplog):
    """Each of three clusters gives its job the id 5."""
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    stand_in("sbatch", f'{NUMBER}; echo "Project 42"; echo "Submitted batch job 5 on cluster c$n"')
    listing = 'printf "CLUSTER: far\\n5 PENDING Priority\\n"'
    asked = stand_in("squeue", f'case "$SQUEUE_PARTITION$1" in --clusters=c[123]) {listing};; esac')
    cancelled = stand_in("scancel")
    watch("slurm", tmp_path, until=lambda: len(asked()) >= 15)
    assert "3 pending (Priority)" in caplog.text
    assert sorted(cancelled()) == [f"--clusters=c{n} 5" for n in (1, 2, 3)]


def test_jobs_that_lsf_has_forgotten_are_not_waited_for(stand_in, tmp_path):
    stand_in("bsub", f'{NUMBER}; echo "Job <$n> is submitted to default queue <normal>."')
    stand_in("bjobs", "echo 'No unfinished job found' >&2; exit 255")
    stand_in("bkill", "exit 255")
    with pytest.raises(EcapError, match="3 jobs ended before their worker reached the scheduler"):
        watch("lsf", tmp_path)


def test_a_queue_that_does_not_answer_is_reported_and_its_jobs_are_kept(stand_in, tmp_path, caplog):
    submitted = stand_in("bsub", f'{NUMBER}; echo "Job <$n> is submitted to default queue <normal>."')
    asked = stand_in("bjobs", "echo 'LSF is down. Please wait ...' >&2; exit 255")
    stand_in("bkill")
    watch("lsf", tmp_path, until=lambda: len(asked()) >= 6)
    assert caplog.text.count("lsf does not list its jobs (LSF is down") == 1
    assert len(submitted()) == 3


def test_jobs_in_grid_engines_error_state_are_not_waited_for(stand_in, tmp_path):
    submitted = stand_in("qsub", f'{NUMBER}; echo "Your job $n (\\"ecap-worker\\") has been submitted"')
    row = '"     $n 0.50000 ecap-worke me           Eqw   01/02/2026 10:00:00            1"'
    reason = "echo 'error reason    1:          cannot chdir to /gone'"
    stand_in("qstat", f"if [ $1 = -j ]; then {reason}; else for n in $(seq 9); do echo {row}; done; fi")
    cancelled = stand_in("qdel")
    with pytest.raises(EcapError, match=r"is stuck in state Eqw: cannot chdir to /gone"):
        watch("sge", tmp_path)
    assert set(cancelled()) == {str(n + 1) for n in range(len(submitted()))}


@pytest.mark.parametrize(
    ("system", "command", "row", "alive", "ended"),
    [
        ("lsf", "bjobs", "{} me {} normal login1 4*node7 ecap-worker Jan 2 10:00", "PEND", "EXIT"),
        ("pbs", "qstat", "{}.server me workq ecap-work* -- 1 1 4gb 00:30 {} --", "Q", "C"),
    ],
)
def test_an_ended_job_that_is_still_listed_counts_as_ended(stand_in, system, command, row, alive, ended):
    stand_in(command, f"echo '{row.format(1, alive)}'; echo '{row.format(2, ended)}'")
    assert list(states(system, [Job("1"), Job("2"), Job("3")])) == [Job("1")]


@pytest.mark.parametrize(
    ("answer", "job"),
    [
        ("12;far\n", Job("12", "far")),
        ("You have 300 hours left.\n12.pbs01.example\n", Job("12", "pbs01.example")),
        ("Memory: 4000 MB\nJob <12> is submitted to queue <q1>.\n", Job("12")),
        ("Queued as #12.\n", Job("12")),
    ],
)
def test_the_id_is_found_in_what_a_submission_prints(answer, job):
    assert Job.submitted(answer) == job
