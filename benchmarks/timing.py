"""Measuring time and memory."""

from __future__ import annotations

import json
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil


def interleaved(jobs: Sequence[Callable[[], Any]], repeats: int) -> np.ndarray:
    """Each job's median seconds, after one warm-up. They take turns, so that drift hits all alike."""
    seconds = np.zeros((repeats + 1, len(jobs)))
    for repeat, place in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jobs[place]()
        seconds[repeat, place] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0)


def watched(command: Sequence[Any], every: float = 0.05, **options: Any) -> tuple[float, float, str]:
    """A command's seconds, the peak MB resident in it and its children together, and its output."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    while True:
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(True))))
        with suppress(subprocess.TimeoutExpired):
            output, _ = process.communicate(timeout=every)
            break
    if process.returncode:
        raise SystemExit(output)
    return time.perf_counter() - start, peak / 1e6, output


def ecap(*arguments: Any, **options: Any) -> tuple[float, float, str]:
    return watched([sys.executable, "-m", "ecap_dask", *arguments], **options)


def summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text())


def hardware() -> str:
    name = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = f"{psutil.cpu_count()} logical cores ({psutil.cpu_count(logical=False)} physical)"
    return f"{name}, {cores}, Python {platform.python_version()}, NumPy {np.__version__}"
