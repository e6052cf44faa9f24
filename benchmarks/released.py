"""Fits by another checkout of the package, in its own process, for studies that compare with a release."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

_SERVER = """
import pickle, sys, time, warnings
from ecap_dask import ECAPRegressor
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek(1):
    X, y, seed, new = pickle.load(sys.stdin.buffer)
    start = time.process_time()
    fit = ECAPRegressor(random_state=seed).fit(X, y)
    seconds = time.process_time() - start
    predicted = None if new is None else fit.predict(new)
    pickle.dump((fit.inclusion_probabilities_, fit.credible_sets_, predicted, seconds), sys.stdout.buffer)
    sys.stdout.flush()
"""


class Fit(NamedTuple):
    pips: np.ndarray
    sets: list[np.ndarray]
    predicted: np.ndarray
    seconds: float


@cache
def _server(checkout: Path, thread: int) -> subprocess.Popen:
    """It ends when this process does, and closes its input."""
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve()), "OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, "-c", _SERVER], stdin=pipe, stdout=pipe, cwd=checkout, env=environment
    )


def fit(checkout: Path, X: np.ndarray, y: np.ndarray, seed: int, new: np.ndarray | None = None) -> Fit:
    server = _server(checkout, threading.get_ident())
    assert server.stdin and server.stdout
    pickle.dump((X, y, seed, new), server.stdin)
    server.stdin.flush()
    return Fit(*pickle.load(server.stdout))
