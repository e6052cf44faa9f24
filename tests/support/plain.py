"""Plain tasks for the runner, in a module that workers can import."""

import os
import signal
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from ecap_dask.errors import EcapError


def draw(weights, item):
    return {"value": np.random.default_rng(item).normal(size=len(weights)) * weights, "item": np.array(item)}


def term(weights, item):
    return {"sum": draw(weights, item)["value"]}


def counted(folder, item):
    """Leaves a line behind for each call."""
    with Path(folder, "calls").open("a") as file:
        file.write(f"{item}\n")
    return {"square": np.array(item**2)}


def calls(folder):
    """The items computed since this was last asked."""
    path = Path(folder, "calls")
    items = sorted(map(int, path.read_text().split())) if path.exists() else []
    path.unlink(missing_ok=True)
    return items


def whereabouts(item):
    blas = [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]
    return {"process": np.array(os.getpid()), "blas_threads": np.array(max(blas, default=1))}


def refuse(bad, item):
    if item == bad:
        raise EcapError(f"item {item} is bad")
    return {"item": np.array(item)}


def die(item):
    os.kill(os.getpid(), signal.SIGKILL)
