"""Whatever happens to a run, the same command ends with the result of an undisturbed one."""

import os
import re
import resource
import signal
import sys
from contextlib import contextmanager

import psutil
import pytest

from ecap_dask import EcapError, load_result
from tests.support.commands import (
    PATIENCE,
    answer,
    background,
    ecap,
    kill_at,
    listeners,
    python,
    wait_for,
)
from tests.support.faults import worker_faults
from tests.support.study import OUT_OF_CORE


def reused(said, stage):
    return sum(map(int, re.findall(rf"{stage}: (\d+) of \d+ taken from checkpoints", said)))


@pytest.mark.slow
def test_killing_the_whole_run_at_each_stage(study, tmp_path):
    stages = study.stages(*OUT_OF_CORE)
    assert {"Column statistics", "Working set", "Chains", "Draws"} <= set(stages)
    fit = ["fit", *study.arguments(tmp_path, *OUT_OF_CORE, x=study.x)]
    for moment in ["matrix.zarr", *stages, "summary.json"]:
        kill_at(moment, *fit)
        with pytest.raises(EcapError, match="repeat the same command"):
            load_result(tmp_path)
    assert reused(ecap(*fit), "Chains") == 8
    assert answer(tmp_path) == study.answer(*OUT_OF_CORE)


@pytest.mark.slow
def test_killing_a_worker_at_each_stage_with_no_listener_beyond_loopback(study, tmp_path):
    out, killed, log = tmp_path / "out", tmp_path / "killed", tmp_path / "log"
    options = [*OUT_OF_CORE, "--scheduler", "processes", "--workers", 2]
    faults = worker_faults(killed) | {
        "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1ms"
    }  # a slow restart
    addresses = set()
    with background(python("ecap_dask", "fit", *study.arguments(out, *options)), log, **faults) as run:
        process = psutil.Process(run.pid)
        wait_for(lambda: addresses.update(listeners(process)) or run.poll() is not None, "the run", pause=0.3)
    assert run.returncode == 0, log.read_text()
    assert "Traceback" not in log.read_text()
    assert {path.name for path in killed.iterdir()} == set(study.stages(*OUT_OF_CORE))
    assert answer(out) == study.answer(*OUT_OF_CORE)
    assert {address.ip for address in addresses} == {"127.0.0.1"}


@pytest.mark.slow
def test_ctrl_c_stops_the_workers_quietly(study, tmp_path):
    log = tmp_path / "log"
    fit = study.arguments(tmp_path / "out", "--chains", 100_000, "--scheduler", "processes", "--workers", 1)
    # A shell's background jobs, perhaps this one, ignore SIGINT.
    code = "import signal as s, ecap_dask.cli as c; s.signal(s.SIGINT, s.default_int_handler); c.main()"
    with background([sys.executable, "-c", code, "fit", *map(str, fit)], log) as run:
        wait_for(lambda: "Column statistics" in log.read_text() or run.poll() is not None, "a first stage")
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait(PATIENCE) == 128 + signal.SIGINT
    assert "Traceback" not in log.read_text()


@pytest.mark.slow
def test_killing_a_cross_validation(study, tmp_path):
    cv = ["cv", *study.arguments(tmp_path, "--folds", 3), "--workers", 1]
    kill_at("Splits", *cv)
    assert reused(ecap(*cv), "Splits") >= 1
    assert answer(tmp_path) == study.answer("--folds", 3, command="cv")


@pytest.mark.slow
def test_more_chains_reuse_those_already_run(study, tmp_path):
    ecap("fit", *study.arguments(tmp_path, "--chains", 3))
    assert reused(ecap("fit", *study.arguments(tmp_path), "--workers", 3), "Chains") == 3
    assert answer(tmp_path) == study.answer()


def test_a_changed_run_is_refused_and_the_result_kept(study, tmp_path):
    ecap("fit", *study.arguments(tmp_path))
    assert "--seed was 7 and is now 8" in ecap("fit", *study.arguments(tmp_path, "--seed", 8), fails=True)
    assert answer(tmp_path) == study.answer()


def test_damaged_checkpoints_are_computed_again(study, tmp_path):
    fit = ["fit", *study.arguments(tmp_path)]
    ecap(*fit)
    logs = list(tmp_path.glob(".work/checkpoints/*/*.log"))
    assert logs
    for log in logs:
        content = bytearray(log.read_bytes())
        content[-1] ^= 1
        log.write_bytes(content)
    assert reused(ecap(*fit), "Chains") == 7
    assert answer(tmp_path) == study.answer()


@contextmanager
def files_no_larger_than(size):
    """Writes fail part of the way through, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_running_out_of_space_is_a_plain_error_and_leaves_no_result(study, tmp_path):
    expected, fit = study.answer(), ["fit", *study.arguments(tmp_path)]
    for size in (10, 2000, 20_000):
        with files_no_larger_than(size):
            said = ecap(*fit, fails=True)
        assert "File too large" in said
        assert str(tmp_path) in said
        assert not (tmp_path / "summary.json").exists()
    ecap(*fit)
    assert answer(tmp_path) == expected
