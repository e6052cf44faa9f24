"""The first fit, which compiles, and later fits, against another checkout: CPU seconds on one thread.

python -m benchmarks.first_fit OTHER_CHECKOUT
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import study, timing

_PROGRAM = """
import json, time, warnings
from ecap_dask import ECAPRegressor, simulate
from ecap_dask.simulation import demo_data
warnings.simplefilter("ignore")

def seconds(X, y, _):
    start = time.process_time()
    ECAPRegressor(random_state=0).fit(X, y)
    return time.process_time() - start

small, wide = simulate(2, 0), demo_data(0)
first = seconds(*small)
print(json.dumps([first, min(seconds(*small) for _ in range(10)), min(seconds(*wide) for _ in range(3))]))
"""


def measure(checkout: Path, cache: str) -> list[float]:
    environment = {**os.environ, "PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache}
    environment["OPENBLAS_NUM_THREADS"] = "1"
    return json.loads(subprocess.check_output([sys.executable, "-c", _PROGRAM], cwd=cache, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    checkouts = Path(__file__).resolve().parents[1], parser.parse_args().other.resolve()
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        runs = np.array([list(map(measure, checkouts, (ours, theirs))) for _ in range(2)])
    seconds = np.column_stack([runs[0, :, 0], runs[:, :, 1:].min(axis=0)]).T
    names = "First fit, with an empty cache", "Warm fit of Case 2", "Warm fit of the demo's data"
    print(timing.hardware())
    study.print_table(
        ["Measure", "This checkout", "The other", "Ratio"],
        ([name, f"{a:.3g}", f"{b:.3g}", f"{a / b:.2f}"] for name, (a, b) in zip(names, seconds, strict=True)),
    )


if __name__ == "__main__":
    main()
