"""The data of the benchmarks: public sets, read in place, and seeded simulations."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ecap_dask.data.formats.sources import as_matrix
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
SCATTERED = "Case 1, random features and signs"
MODULES = {"mouse_liver, module": "mouse_liver", "riboflavin, module": "riboflavin"}
SMALL_NOISE = {"Noise, p = 10": 10, "Noise, p = 20": 20}
_LEAST_SAMPLES, _TWIN = 50, 0.9
# Not numeric; the raw forms of traits whose logarithms are there too; and the paper's own.
_LEFT_OUT = {"sex", "ins8wk", "ins10wk", "PEPCK", "GPAT", "SCD1"}
Responses = Iterator[tuple[np.ndarray, np.ndarray]]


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


def scenario(name: str, number: int, seed: int, folder: Path, n: int = 100) -> Simulation:
    """Data set ``number`` of one of the scenarios named above."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), number])
    if name in CASES:
        return simulate(CASES.index(name) + 1, int(rng.integers(2**63)), n)
    if name == SCATTERED:
        X, _, coef = simulate(1, int(rng.integers(2**63)))
        coef = rng.permutation(coef) * rng.choice([-1, 1], len(coef))
        return Simulation(X, X @ coef + rng.normal(size=len(X)), coef)
    if name in MODULES:
        return _module(public(folder, MODULES[name])[0], rng)
    if name in SMALL_NOISE:
        return Simulation(
            rng.normal(size=(60, SMALL_NOISE[name])), rng.normal(size=60), np.zeros(SMALL_NOISE[name])
        )
    matrix, effects = PLANTINGS[name]
    return plant(public(folder, matrix)[0], effects, rng)


def _module(X: np.ndarray, rng: np.random.Generator) -> Simulation:
    """A random gene and the four most correlated with it, each with an effect of one along that gene."""
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    correlations = Z[:, rng.integers(X.shape[1])] @ Z
    genes, coef = np.argsort(-np.abs(correlations))[:5], np.zeros(X.shape[1])
    signs = np.sign(correlations[genes])
    coef[genes] = signs / X[:, genes].std(axis=0)
    return Simulation(X, Z[:, genes] @ signs + rng.normal(size=len(X)), coef)


def polygenic_mice(number: int, seed: int, folder: Path) -> tuple[Simulation, np.ndarray]:
    """Three markers of 3% of the variance each and a polygenic 40%, on odd chromosomes; and their mask."""
    X, rng = public(folder, "bglr_mice")[0], np.random.default_rng([seed, zlib.crc32(b"bglr_mice"), number])
    chromosomes = pd.to_numeric(pd.read_csv(folder / "bglr_mice" / "features.csv")["chr"], errors="coerce")
    odd, spread = (chromosomes % 2 == 1).to_numpy(), X.std(axis=0)
    markers, coef = rng.choice(np.flatnonzero(odd), 3, replace=False), np.zeros(X.shape[1])
    coef[markers] = rng.choice([-1, 1], 3) * np.sqrt(0.03) / spread[markers]
    background = X @ (odd * rng.normal(size=len(odd)) / spread)
    y = X @ coef + background * np.sqrt(0.4) / background.std() + np.sqrt(0.51) * rng.normal(size=len(X))
    return Simulation(X, y, coef), odd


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


def genes_as_responses(X: np.ndarray, count: int, rng: np.random.Generator) -> Responses:
    """Genes from the most variable quarter, each with the columns that are not near copies of it."""
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    for gene in rng.permutation(np.argsort(-X.var(axis=0))[: X.shape[1] // 4])[:count]:
        yield X[:, np.abs(Z[:, gene] @ Z) < _TWIN * len(X)], X[:, gene]


def mouse_traits(folder: Path, for_tuning: bool) -> Responses:
    """Every other trait of ``mouse_liver`` is for tuning, and the rest for reporting."""
    X, table = public(folder, "mouse_liver")
    names = [name for name in table if name not in _LEFT_OUT and table[name].count() >= _LEAST_SAMPLES]
    for name in names[for_tuning::2]:
        yield X[table[name].notna()], table[name].dropna().to_numpy()
