"""Hosts that are network namespaces, joined by a bridge inside the first. Nothing outside can reach them.

As a worker's preload, this takes the host's link down as its second task of the stage $CUT_AT ends.
"""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pytest

LINK = "ecap0"


@dataclass(frozen=True)
class Host:
    pid: int
    address: str

    def command(self, *words):
        return ["nsenter", f"--target={self.pid}", "--net", *map(str, words)]

    def ip(self, words):
        run = subprocess.run(self.command("ip", *words.split()), capture_output=True, text=True)
        if run.returncode:
            pytest.skip(f"this machine refuses `ip {words}`: {run.stderr.strip()}")
        return run.stdout

    @property
    def is_cut_off(self):
        return not self.ip(f"link show {LINK} up").strip()


@contextmanager
def _host(address):
    """It lasts until its first process's input is closed, as it is if pytest dies."""
    command, pipe = ["unshare", "--net", "sh", "-c", "echo ready; exec cat"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True) as first:
        if (said := first.stdout.readline().strip()) != "ready":
            pytest.skip(f"network namespaces need root, and a machine that allows them: {said}")
        yield Host(first.pid, address)


@contextmanager
def private_hosts(count):
    if missing := [name for name in ("unshare", "nsenter", "ip") if not shutil.which(name)]:
        pytest.skip(f"network namespaces need Linux's {', '.join(missing)}")
    with ExitStack() as stack:
        hosts = [stack.enter_context(_host(f"192.0.2.{i + 1}")) for i in range(count)]
        hosts[0].ip(f"link add {LINK} type bridge")
        for i, host in enumerate(hosts[1:]):
            hosts[0].ip(f"link add port{i} type veth peer name {LINK} netns {host.pid}")
            hosts[0].ip(f"link set port{i} master {LINK} up")
        for host in hosts:
            host.ip(f"address add {host.address}/24 dev {LINK}")
            host.ip(f"link set {LINK} up")
            host.ip("link set lo up")
        yield hosts


class CutOff:
    """By then the worker holds the stage's arguments and a result, and has more tasks waiting."""

    finished = 0

    def transition(self, key, start, finish, **_):
        stage = key.rpartition("-")[0].replace("_", " ")
        if (start, finish, stage) == ("executing", "memory", os.environ["CUT_AT"]):
            self.finished += 1
            if self.finished == 2:
                subprocess.run(["ip", "link", "set", LINK, "down"], check=True)


def cut_off_at(stage):
    """The environment that makes a worker load this module."""
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__name__]), "CUT_AT": stage}


def dask_setup(worker):
    worker.plugins["cut-off"] = CutOff()
