"""Running the real command, and waiting for things without assuming how fast the machine is."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from click.testing import CliRunner

from ecap_dask.cli import main

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 300
AWKWARD = 'it\'s a "$HOME" `id`; $(touch oops) 100%j'


def wait_for(condition, what, pause=0.05):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return value


def ecap(*arguments, fails=False):
    """Run the command in this process, and return what it said."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    return result.output


def python(module, *arguments):
    return [sys.executable, "-m", module, *map(str, arguments)]


def program(path, body):
    """A shell script that stands in for a command."""
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def environment(**variables):
    return {**os.environ, "PYTHONPATH": str(ROOT), **variables}


@contextmanager
def background(command, log, **variables):
    """A process that writes to ``log``. It does not outlive the block, nor do its children."""
    with Path(log).open("wb") as file:
        process = subprocess.Popen(
            command, stdout=file, stderr=file, env=environment(**variables), start_new_session=True
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def listeners(process):
    """The addresses on which a process and its descendants accept connections."""
    found = set()
    for member in [process, *process.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            found |= {link.laddr for link in member.net_connections() if link.status == psutil.CONN_LISTEN}
    return found


def answer(folder):
    """A result's tables byte for byte, and its summary without the notices, which name the input files."""
    tables = {path.name: path.read_bytes() for path in folder.glob("*.tsv")}
    summaries = {path.name: json.loads(path.read_bytes()) | {"notices": []} for path in folder.glob("*.json")}
    assert tables and summaries, f"{folder} holds no result"
    return tables | summaries


def kill_at(moment, *arguments):
    command = python("tests.support.faults", moment, *arguments)
    run = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=PATIENCE)
    assert run.returncode == -signal.SIGKILL, f"not killed at {moment}: {run.stderr}"
