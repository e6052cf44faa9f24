"""The data of the benchmarks: public sets, read in place, and seeded simulations."""

from __future__ import annotations

import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ecap_dask.data.sources import as_matrix
from ecap_dask.simulation import PLANTED, Simulation, plant, simulate

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
CASES = [f"Case {case}" for case in range(1, 6)]
# The matrix, and the effects per standard deviation of the features planted in it.
PLANTINGS = {
    "mouse_liver, five": ("mouse_liver", PLANTED),
    "mouse_liver, three weak": ("mouse_liver", np.array([1.2, -1.2, 1.2])),
    "mouse_liver, noise": ("mouse_liver", np.zeros(0)),
    "n3finemapping, five": ("n3finemapping", PLANTED),
    "n3finemapping, three weak": ("n3finemapping", np.array([0.3, -0.3, 0.3])),
    "n3finemapping, noise": ("n3finemapping", np.zeros(0)),
}


@cache
def public(folder: Path, name: str) -> tuple[np.ndarray, pd.DataFrame]:
    """A matrix, and its responses and other phenotypes in the same order."""
    if not (folder / name).is_dir():
        raise SystemExit(f"{folder / name} is missing. Give --data the folder of public data sets.")
    matrix = as_matrix(folder / name / "X.csv.gz")
    paths = [path for path in (folder / name / "y.csv", folder / name / "phenotypes.csv") if path.exists()]
    tables = [pd.read_csv(path, index_col=0, dtype={0: str}).loc[matrix.sample_ids] for path in paths]
    table = pd.concat(tables, axis=1)
    return matrix.take_floats(np.arange(matrix.shape[1])), table.loc[:, ~table.columns.duplicated()]


def scenario(name: str, number: int, seed: int, folder: Path) -> Simulation:
    """Data set ``number`` of one of ``CASES`` or ``PLANTINGS``."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), number])
    if name in CASES:
        return simulate(CASES.index(name) + 1, int(rng.integers(2**63)))
    matrix, effects = PLANTINGS[name]
    return plant(public(folder, matrix)[0], effects, rng)


def genotypes(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Allele counts at frequencies from 0.05 to 0.5, where a marker shares 70% of its calls with the last."""
    frequencies = np.repeat(rng.uniform(0.05, 0.5, -(-p // 20)), 20)[:p, None].astype(np.float32)
    calls = (rng.random((2, p, n), np.float32) < frequencies).sum(axis=0, dtype=np.int8)
    for j in range(1, 20):  # in blocks of twenty
        linked = rng.random(calls[j::20].shape, np.float32) < 0.7
        calls[j::20][linked] = calls[j - 1 :: 20][: len(linked)][linked]
    return np.ascontiguousarray(calls.T)


def hidden_factors(rng: np.random.Generator, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """X and y. Every feature is a noisy view of the four factors that make y, so no small model is right."""
    factors = rng.normal(size=(n, 4))
    X = factors @ rng.normal(size=(4, p)) + 1.5 * rng.normal(size=(n, p))
    return X, factors.sum(axis=1) + 0.3 * rng.normal(size=n)
