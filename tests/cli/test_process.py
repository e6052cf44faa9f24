"""What only a real process shows: its imports, its terminal and its pipes."""

import os
import pty
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from ecap_dask import __version__, load_result
from tests.results.cases import fitted

ECAP = [sys.executable, "-m", "ecap_dask"]
FIT = "fit X.csv --y traits.csv --response weight --covariates sex --chains 2 --seed 1 --out out"


def imports_of(line):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *ECAP[1:], *line.split()], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-2000:]
    return set(re.findall(r"^import time:.*\| +(\w+)", run.stderr, re.MULTILINE))


@pytest.mark.parametrize("line", ["--help", "fit --help"])
def test_help_imports_no_numerical_package(line):
    imported = imports_of(line)
    assert "click" in imported
    assert not imported & {"numpy", "pandas", "scipy", "numba", "dask", "zarr", "pyarrow"}


@pytest.mark.slow
def test_commands_import_only_what_they_use(ecap):
    heavy = {"matplotlib", "sklearn", "distributed", "zarr"}
    assert not imports_of(FIT) & heavy
    fitted().save("saved")
    for line in ("report saved", "predict saved X.csv --covariate-file traits.csv"):
        assert not imports_of(line) & {*heavy, "dask", "numba"}


def test_version():
    assert subprocess.check_output([*ECAP, "--version"], text=True) == f"ecap-dask {__version__}\n"


@pytest.mark.slow
def test_a_terminal_gets_bars_and_no_names_as_markup(ecap):
    screen, terminal = pty.openpty()
    environment = {"TERM": "xterm", "COLUMNS": "120", "PYTHONUTF8": "1"}
    run = subprocess.Popen(
        [*ECAP, *FIT.split()], stdout=terminal, stderr=terminal, env=os.environ | environment
    )
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as reader, suppress(OSError):  # how a closed terminal ends
        while chunk := reader.read(4096):
            shown += chunk
    assert run.wait() == 0
    assert re.search(r"Chains .*━", shown.decode())
    assert b"[bold]" in shown
    assert b"\x1b[31mred" not in shown


@pytest.mark.slow
def test_a_closed_pipe_costs_no_result(ecap):
    with subprocess.Popen([*ECAP, *FIT.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        run.stdout.close()
        assert b"Traceback" not in run.stderr.read()
    assert len(load_result("out").selected) == 4


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_a_signal_stops_a_run_in_good_order(ecap, number):
    with subprocess.Popen(
        [*ECAP, *FIT.split(), "--chains", "50000"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # in case the tests run under nohup
    ) as run:
        next(line for line in run.stderr if "Local search" in line)
        time.sleep(0.5)  # into the chains; Python drops an interrupt that meets a kernel being loaded
        run.send_signal(number)
        said = run.stderr.read()
    assert f"Stopped by {number.name}" in said
    assert "Traceback" not in said
    assert run.returncode == 128 + number


@pytest.mark.slow
def test_the_demo_finds_its_truth_and_can_be_run_again(ecap):
    assert "Found 4 of 4 true features" in ecap("demo").stdout
    assert load_result("ecap-demo").features.shape[0] == 22_575
    assert Path("ecap-demo/report.html").exists()
    assert "checkpoints" in ecap("demo").stderr
