"""Time over that of another checkout, on one thread, with the two sides taking turns.

python -m benchmarks.against CHECKOUT [windows] [regression] [mice] [classes] [scans] [million] [first]
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import datasets, study, timing, workloads
from ecap_dask.data.matrix import Axis
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.store_writer import write_store

HERE = Path(__file__).resolve().parents[1]
Row = list[str]


def _environment(checkout: Path, **more: str) -> dict[str, str]:
    return {**os.environ, "PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1", **more}


@cache
def _server(checkout: Path, data: Path, seed: int) -> subprocess.Popen:
    """It ends when this process does, and closes its input."""
    command, pipe = [sys.executable, "-P", workloads.__file__, str(data), str(seed)], subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=_environment(checkout))


def _fit(checkout: Path, options: argparse.Namespace, name: str, number: int, repeat: int = 0) -> np.ndarray:
    """CPU seconds, the probability of any effect, and the inclusion probabilities."""
    server = _server(checkout, options.data, options.seed)
    assert server.stdin and server.stdout
    print(name, number, repeat, file=server.stdin, flush=True)
    return np.array(server.stdout.readline().split(), float)


def _row(label: str, ours: float, theirs: float, errors: Sequence[str] = ("", "")) -> Row:
    return [label, f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2f}", *errors]


def _fits(options: argparse.Namespace, name: str, count: int, warm: str = "case:2") -> Row:
    """Each data set is fitted with two seeds, whose difference gives the Monte Carlo error."""
    sides = HERE, options.other
    for side in sides:
        _fit(side, options, warm, 0)
    found = np.array(
        [[[_fit(side, options, name, i, k) for side in sides] for k in range(2)] for i in range(count)]
    )
    squares = (found[:, 0] - found[:, 1]) ** 2 / 2
    errors = (np.sqrt(each.mean(axis=0)) for each in (squares[:, :, 2:].max(axis=2), squares[:, :, 1]))
    ours, theirs = found[..., 0].mean(axis=(0, 1))
    return _row(name, ours, theirs, ["{:.4f}; {:.4f}".format(*each) for each in errors])


def _command(options: argparse.Namespace, label: str, *arguments: Any, cold: bool = False) -> Row:
    seconds = []
    for side in (HERE, options.other):
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-P", "-m", "ecap_dask", *arguments, "--workers", 1, "--seed", 0]
            environment = _environment(side, **({"NUMBA_CACHE_DIR": f"{out}/kernels"} if cold else {}))
            start = time.perf_counter()
            timing.watched([*command, "--out", f"{out}/result"], every=60, env=environment)
            seconds.append(time.perf_counter() - start)
    return _row(label, seconds[0], seconds[1])


def windows(options: argparse.Namespace) -> Iterator[Row]:
    yield from (_fits(options, f"window:{width}", 32) for width in (500, 3000))


def regression(options: argparse.Namespace) -> Iterator[Row]:
    yield from (_fits(options, name, 8) for name in ("case:2", "mouse_liver:SCD1"))


def mice(options: argparse.Namespace) -> Iterator[Row]:
    yield from (_fits(options, f"bglr_mice:Obesity.{t}", 1) for t in ("BMI", "BodyLength", "EndNormalBW"))


def classes(options: argparse.Namespace) -> Iterator[Row]:
    yield _fits(options, "singh:class", 3, warm="alon:class")
    seconds = [[_fit(HERE, options, f"covariates:{k}", i)[0] for k in (40, 0)] for i in range(3)]
    yield _row("Two classes with 40 covariates, over this checkout's fit with none", *np.mean(seconds, 0))


def _scan_files(folder: Path, X: np.ndarray, positions: np.ndarray, traits: int, seed: int) -> list[Any]:
    """A store and a BED of traits, whose windows hold about 1,000 variants."""
    rng, ids = np.random.default_rng(seed), np.array([f"s{i}" for i in range(len(X))], object)
    names = np.array([f"v{j}" for j in range(X.shape[1])], object)
    places = pd.DataFrame({"chromosome": 20, "position": positions})
    write_store(ArrayMatrix(X, samples=Axis(ids), features=Axis(names, places)), folder / "X.zarr")
    centres = np.sort(rng.integers(500, X.shape[1] - 500, traits))
    values = [workloads.with_causal(X[:, c - 300 : c + 300], i % 4, rng)[0] for i, c in enumerate(centres)]
    bed = pd.DataFrame({"#chr": 20, "start": positions[centres] - 1, "end": positions[centres]})
    bed = bed.assign(id=[f"t{i}" for i in range(traits)]).join(pd.DataFrame(values, columns=ids))
    bed.to_csv(folder / "traits.bed", sep="\t", index=False)
    window = int(500 * np.ptp(positions) / len(positions))
    return ["scan", folder / "X.zarr", "--y", folder / "traits.bed", "--window", window]


def scans(options: argparse.Namespace) -> Iterator[Row]:
    X, positions = workloads.europeans(options.data)
    for side in (HERE, options.other):
        _fit(side, options, "case:2", 0)
    with tempfile.TemporaryDirectory() as folder:
        arguments = _scan_files(Path(folder), X, positions, options.traits, options.seed)
        yield _command(options, f"A scan of {options.traits} windows", *arguments)
    with tempfile.TemporaryDirectory() as folder:
        rng = np.random.default_rng(options.seed)
        pairs = rng.integers(len(X), size=(2, 1000))  # each person has an allele from each of two others
        children = ((X[pairs] + (rng.random((2, 1000, 1)) < 0.5)) // 2).sum(axis=0, dtype=np.int8)
        varies = np.ptp(children, axis=0) > 0
        arguments = _scan_files(Path(folder), children[:, varies], positions[varies], options.traits // 2, 1)
        parents = np.eye(len(X))[pairs].sum(axis=0)
        np.save(Path(folder, "K.npy"), parents @ parents.T / 4 + 0.5 * np.eye(1000))
        label = f"A scan of {options.traits // 2} windows, with a kinship of 1,000"
        yield _command(options, label, *arguments, "--kinship", Path(folder, "K.npy"))


def million(options: argparse.Namespace) -> Iterator[Row]:
    rng = np.random.default_rng(options.seed)
    with tempfile.TemporaryDirectory() as folder:
        X = np.hstack([datasets.genotypes(rng, 1000, 100_000) for _ in range(10)])
        write_store(ArrayMatrix(X), store := Path(folder, "X.zarr"))
        y = X[:, rng.choice(X.shape[1], 5)] @ np.full(5, 0.7) + rng.normal(size=1000)
        pd.DataFrame({"y": y}).to_csv(table := Path(folder, "y.csv"), index=False)
        yield _command(options, "A store of 1,000 × 1,000,000", "fit", store, "--y", table, "--response", "y")


def first(options: argparse.Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        timing.ecap("simulate", "--case", 2, "--out", folder)
        files = next(Path(folder).glob("X.csv*")), "--y", Path(folder, "y.csv"), "--response", "y"
        yield _command(options, "The first fit, with empty caches", "fit", *files, cold=True)


def main() -> None:
    parts = {part.__name__: part for part in (windows, regression, mice, classes, scans, million, first)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("other", type=lambda path: Path(path).resolve())
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--traits", type=int, default=160)
    parser.add_argument("--seed", type=int, default=study.REPORTING_SEED)
    parser.add_argument("--data", type=Path, default=datasets.DEFAULT_FOLDER)
    options = parser.parse_args()
    print(timing.hardware())
    rows = (row for name in options.parts for row in parts[name](options))
    study.print_table(
        ["Measure", "Seconds here", "There", "Ratio", "Largest error; there", "Of any effect; there"], rows
    )


if __name__ == "__main__":
    main()
