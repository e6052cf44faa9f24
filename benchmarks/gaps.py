"""What filling gaps and looking for raw counts cost, as CPU time over that of a fit with neither.

python -m benchmarks.gaps

X is stretches of real genotypes, with three causal variants. Where it has gaps, 1% of all calls are missing.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import study, timing
from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.trust_sources import people
from ecap_dask.data.matrix import MISSING_INT8
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.store_writer import write_store

_STRETCH = 500
# Samples, variants, whether X has gaps, the memory budget for a store, and the repeats.
CASES = [
    (500, 2000, False, None, 15),
    (500, 2000, True, None, 7),
    (8000, 40_000, False, "200MB", 1),
    (8000, 40_000, True, "200MB", 1),
]


def cost(n: int, p: int, has_gaps: bool, memory: str | None, repeats: int, data: Path, scratch: Path) -> str:
    rng, pool = np.random.default_rng(study.REPORTING_SEED), people(data)[0]
    pool = pool[:, np.abs(pool.mean(axis=0) - 1) < 0.98]
    starts = rng.integers(pool.shape[1] - _STRETCH, size=p // _STRETCH)
    calls = np.hstack([pool[rng.integers(len(pool), size=n), start : start + _STRETCH] for start in starts])
    y = stats.zscore(calls[:, rng.choice(p, 3)]).sum(axis=1) * 8 / np.sqrt(n) + rng.normal(size=n)
    calls.put(rng.integers(n * p, size=has_gaps * n * p // 100), MISSING_INT8)
    X: Any = ArrayMatrix(calls, has_missing_code=has_gaps)
    if memory:
        write_store(X, X := scratch / "X.zarr", overwrite=True)
    seconds = np.zeros((repeats, 2))
    for repeat, is_plain in np.ndindex(seconds.shape):
        settings = {"missing": "mean", "normalise": "none"} if is_plain else {}
        start = time.process_time()
        study.fit(X, y, repeat, memory=memory or "1GB", **settings)
        seconds[repeat, is_plain] = time.process_time() - start
    default, plain = np.median(seconds, axis=0)
    return f"{default:.2f} / {plain:.2f} = {default / plain:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER, help="the folder of public data sets")
    data = parser.parse_args().data
    print(timing.hardware())
    with tempfile.TemporaryDirectory() as scratch:
        rows = ([*case[:4], cost(*case, data, Path(scratch))] for case in CASES)
        study.print_table(["Samples", "Variants", "Gaps", "Store and budget", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
