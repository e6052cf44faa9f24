"""A real queue, which a script in deploy/ starts in namespaces of its own."""

import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from tests.support.commands import PATIENCE, ROOT, background, environment, python, wait_for


class PrivateQueue:
    """Its arrays hold two jobs at most. ``variables`` are those by which its commands find it."""

    script: str
    variables: list[str]

    def __init__(self, first_process, settings):
        self.enter = ["nsenter", f"--target={first_process.pid}", "--net", "--pid", "--mount", "--uts"]
        # A shell's background jobs, perhaps this one, ignore SIGINT.
        self.enter += [f"--wd={ROOT}", "env", "--default-signal=INT", *settings]

    @classmethod
    @contextmanager
    def started(cls, log):
        if sys.platform != "linux":
            pytest.skip(f"{cls.script} needs Linux")
        settings = " ".join(f"{name}=${name}" for name in cls.variables)
        hold = f'echo "{settings} ready"; cat'  # until its input is closed, as it is if pytest dies
        with log.open("wb") as file:
            command = ["env", "ARRAY_LIMIT=2", "bash", ROOT / "deploy" / cls.script, "sh", "-c", hold]
            script = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=file, stderr=file)
        with script:
            wait_for(lambda: script.poll() is not None or log.read_text().endswith("ready\n"), "the queue")
            if script.returncode == 77:
                pytest.skip(f"{cls.script}: {log.read_text().strip()}")
            assert script.returncode is None, log.read_text()
            yield cls(psutil.Process(script.pid).children()[0], log.read_text().splitlines()[-1].split()[:-1])

    def run(self, *command, fails=False):
        command = [*self.enter, *map(str, command)]
        run = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=PATIENCE)
        assert (run.returncode != 0) == fails, run.stdout + run.stderr
        return run.stdout + run.stderr

    def ecap(self, log, *arguments, **variables):
        return background([*self.enter, *python("ecap_dask", *arguments)], log, **variables)
