"""Five planted markers among a million, from a plain Zarr array and from a store.

python -m benchmarks.million [--samples 1000] [--markers 1000000]

Each fit is the whole `ecap fit` command, from start-up to the report. The files are in the page cache, so
that a read is as quick as it can be.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import zarr

from benchmarks import study, timing
from benchmarks.datasets import genotypes
from ecap_dask import convert
from ecap_dask.data.formats.sources import as_matrix

EFFECTS = np.array([0.4, -0.5, 0.6, -0.7, 0.8])  # per standard deviation, with noise of variance 1
_SLAB = 20_480


def write_problem(folder: Path, n: int, p: int, seed: int) -> list[str]:
    """Write plain.zarr and y.csv, and return the names of the planted markers."""
    rng = np.random.default_rng(seed)
    array = zarr.create_array(
        folder / "plain.zarr", shape=(n, p), chunks=(n, 2048), dtype="int8", overwrite=True
    )
    for start in range(0, p, _SLAB):
        array[:, start : start + _SLAB] = genotypes(rng, n, min(_SLAB, p - start))
    planted = np.sort(rng.choice(p, len(EFFECTS), replace=False))
    values = np.column_stack([array[:, int(j)] for j in planted])
    y = (values / values.std(axis=0)) @ EFFECTS + rng.normal(size=n)
    pd.DataFrame({"y": y}).to_csv(folder / "y.csv", index=False)
    return [f"x{j}" for j in planted]


def read_once(path: Path) -> None:
    """Read and decode every chunk, on one thread."""
    matrix = as_matrix(path)
    for start in range(0, matrix.shape[1], matrix.chunk_columns):
        matrix.read(start, min(start + matrix.chunk_columns, matrix.shape[1]))


def rows(folder: Path, planted: list[str]) -> Iterator[list[object]]:
    for name in ("plain.zarr", "store.zarr"):
        (read,) = timing.interleaved([lambda name=name: read_once(folder / name)], 3)  # type: ignore[misc]
        for scheduler, workers in (("threads", 1), ("threads", 2), ("processes", 2)):
            out = folder / f"{name}-{scheduler}-{workers}"
            data = folder / name, "--y", folder / "y.csv", "--response", "y", "--features-in", "columns"
            seconds, peak, _ = timing.ecap(
                "fit", *data, "--out", out, "--seed", 0, "--scheduler", scheduler, "--workers", workers
            )
            found = timing.summary(out)
            hits = len(set(found["selected"]) & set(planted))
            outcome = f"{hits} of 5, {len(found['selected']) - hits} false"
            figures = f"{read:.2f}", f"{seconds:.1f}", f"{seconds / read:.1f}", f"{peak:.0f}"
            yield [name, f"{workers} {scheduler}", *figures, found["diagnostics"]["passes"], outcome]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--markers", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=study.REPORTING_SEED)
    options = parser.parse_args()
    print(timing.hardware())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        planted = write_problem(folder, options.samples, options.markers, options.seed)
        convert(folder / "plain.zarr", folder / "store.zarr", features_in="columns")
        header = [
            "Matrix",
            "Workers",
            "One read, s",
            "Fit, s",
            "In reads",
            "Peak MB, all processes",
            "Passes",
            "Selected",
        ]
        study.print_table(header, rows(folder, planted))


if __name__ == "__main__":
    main()
