"""A signal stops a command wherever it arrives."""

import signal
import subprocess
import sys

import pytest

from tests.support.commands import PATIENCE, environment

PROGRAM = """
import ctypes, signal, sys, time
import ecap_dask.cli.info as info
from ecap_dask.cli import main

def arrive():
    signal.raise_signal(int(sys.argv[1]))

class Finalised:
    def __del__(self):
        arrive()

def work(**options):
    Finalised() if sys.argv[2] == "finaliser" else ctypes.CFUNCTYPE(None)(arrive)()
    for _ in range(int(sys.argv[3])):
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)
info.command.callback = work
main(["info", "."])
"""


@pytest.mark.parametrize(
    ("number", "place", "steps"),
    [(signal.SIGINT, "callback", 3000), (signal.SIGTERM, "finaliser", 3000), (signal.SIGINT, "finaliser", 0)],
)
def test_a_signal_is_not_lost_where_python_drops_exceptions(number, place, steps):
    command = [sys.executable, "-c", PROGRAM, str(number.value), place, str(steps)]
    run = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=PATIENCE)
    assert run.returncode == 128 + number, run.stderr
    assert run.stderr.strip() == f"Stopped by {number.name}. Run the same command again to continue."
