"""The background: of low rank, in windows and for two classes; and the heritability.

python -m benchmarks.relatives [--only low_rank many coverage classes windows few_markers size]
"""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import datasets, study, timing, workloads
from ecap_dask import ECAPClassifier, scan
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.store_writer import write_store
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays

_BLOCK = 20  # markers that are inherited together


def families(rng: np.random.Generator, sizes: np.ndarray, p: int, linked: bool = True) -> np.ndarray:
    """Genotypes of sibships of these sizes."""
    family, width = np.repeat(np.arange(len(sizes)), sizes), _BLOCK if linked else 1
    frequencies = np.repeat(rng.uniform(0.1, 0.5, p // width), width).astype(np.float32)
    parents = (rng.random((4 * len(sizes), p), np.float32) < frequencies).reshape(4 * len(sizes), -1, width)
    for j in range(1, width):
        parents[:, :, j] = np.where(
            rng.random(parents.shape[:2]) < 0.7, parents[:, :, j - 1], parents[:, :, j]
        )
    picks = 4 * family[:, None] + rng.integers(2, size=(2, len(family), p // width)) + [[[0]], [[2]]]
    return parents[picks, np.arange(p // width)].sum(axis=0, dtype=np.int8).reshape(len(family), p)


def trait(
    rng: np.random.Generator, X: np.ndarray, polygenic: float, each: float
) -> tuple[np.ndarray, np.ndarray]:
    """With three markers that explain ``each``, which are returned too."""
    markers = rng.choice(X.shape[1], 3, replace=False)
    effects = np.asarray(rng.normal(size=X.shape[1]), np.float32)
    many = np.concatenate([rows.astype(np.float32) @ effects for rows in np.array_split(X, 20)])
    few = X[:, markers] @ (np.sqrt(each) / X[:, markers].std(axis=0))
    noise = np.sqrt(1 - polygenic - 3 * each) * rng.normal(size=len(X))
    return few + many * np.sqrt(polygenic) / many.std() + noise, markers


def _counts(sets: list[np.ndarray], markers: np.ndarray) -> np.ndarray:
    held = sum(np.isin(markers, members).any() for members in sets)
    return np.array([[held, len(sets) - held]])


def _classify(X: np.ndarray, labels: np.ndarray, seed: int) -> ECAPClassifier:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return ECAPClassifier(random_state=seed).fit(X, labels)


def both_ranks(seed: int, data: Path, number: int) -> Arrays:
    (X, y, coef), _ = datasets.polygenic_mice(number, seed, data)
    fits = {memory: study.fit(X.astype(np.int8), y, number, memory=memory) for memory in ("1GB", "100MB")}
    return {memory: _counts(fit.credible_sets_, np.flatnonzero(coef)) for memory, fit in fits.items()}


def low_rank(options: argparse.Namespace, runner: Runner) -> None:
    found = study.repeat(runner, both_ranks, options.repeats, options.seed, options.data)
    rows = ([name, *map(study.mean, found[key].T)] for name, key in (("Exact", "1GB"), ("Low rank", "100MB")))
    study.print_table(["bglr_mice", "Sets with a planted marker", "Other sets"], rows)


def large_families(seed: int, number: int) -> Arrays:
    rng = np.random.default_rng([seed, 12_000, number])
    sizes = np.exp(rng.uniform(np.log(2), np.log(121), 1000)).astype(int)
    X = families(rng, sizes[: np.searchsorted(np.cumsum(sizes), 12_000) + 1], 10_000)[:12_000]
    y, markers = trait(rng, X, 0.4, 0.01)
    fit = study.fit(X, y, number)
    error = (fit.result_.heritability or {})["estimate"] - 0.43
    return {"sets": _counts(fit.credible_sets_, markers), "error": np.abs(error)}


def many(options: argparse.Namespace, runner: Runner) -> None:
    found = study.repeat(runner, large_families, options.repeats // 3, options.seed)
    header = ["12,000 in families", "Sets with a planted marker", "Other sets", "Error of heritability"]
    study.print_table(header, [[len(found["error"]), *map(study.mean, (*found["sets"].T, found["error"]))]])


def covers(seed: int, number: int) -> Arrays:
    rng = np.random.default_rng([seed, 400, number])
    X, polygenic, each = families(rng, np.full(50, 8), 1000), rng.uniform(0, 0.7), rng.choice([0, 0.06])
    found = study.fit(X, trait(rng, X, polygenic, each)[0], number, n_chains=8).result_.heritability or {}
    return {"covers": np.array(found["lower"] <= polygenic + 3 * each <= found["upper"])}


def coverage(options: argparse.Namespace, runner: Runner) -> None:
    found = study.repeat(runner, covers, 6 * options.repeats, options.seed)["covers"]
    study.print_table(
        ["Fits of 400 in sibships", "Intervals of heritability that cover"], [[len(found), study.mean(found)]]
    )


def two_classes(seed: int, data: Path, number: int) -> Arrays:
    rng = np.random.default_rng([seed, 2, number])
    X, family = families(rng, np.full(60, 10), 2000, linked=False), np.repeat(np.arange(60), 10)
    null = _classify(X, 1.5 * rng.normal(size=60)[family] + rng.logistic(size=600) > 0.5, number)
    X = datasets.public(data, "bglr_mice")[0][rng.choice(1814, 900, replace=False)][:, ::2].astype(np.int8)
    X = X[:, X.std(axis=0) > 0]
    y, markers = trait(rng, X, 0.3, 0.07)
    labels = y > np.quantile(y, rng.uniform(0.5, 0.8))
    fits = {
        "Two classes": _classify(X, labels, number),
        "Gaussian, of 0 and 1": study.fit(X, 1.0 * labels, number),
    }
    sets = {name: _counts(fit.credible_sets_, markers) for name, fit in fits.items()}
    return sets | {"null": np.array(len(null.selected_))}


def classes(options: argparse.Namespace, runner: Runner) -> None:
    found = study.repeat(runner, two_classes, options.repeats, options.seed, options.data)
    print(f"\nFeatures a fit, in sibships with no causal variant: {study.mean(found.pop('null'))}")
    rows = ([name, *map(study.mean, counts.T)] for name, counts in found.items())
    study.print_table(["900 of bglr_mice", "Sets with a planted marker", "Other sets"], rows)


def _windows(X: np.ndarray, places: pd.DataFrame, at: np.ndarray, traits: np.ndarray, **options: Any) -> Any:
    variants, own = places.rename(index="x{}".format), places.iloc[at].reset_index(drop=True)
    return scan(
        X,
        traits,
        positions=own.rename(index="y{}".format),
        variant_positions=variants,
        random_state=0,
        **options,
    )


def windows(options: argparse.Namespace, runner: Runner) -> None:
    X, rng = datasets.public(options.data, "bglr_mice")[0], np.random.default_rng(options.seed)
    chromosomes = pd.factorize(pd.read_csv(options.data / "bglr_mice" / "features.csv")["chr"])[0]
    places = pd.DataFrame({"chromosome": 1 + chromosomes, "position": 1 + np.arange(len(chromosomes))})
    at = rng.choice(np.flatnonzero(np.isin(chromosomes, (1, 3, 5))), 5 * options.repeats)
    traits = np.column_stack([trait(rng, X[:, chromosomes % 2 == 0], 0.5, 0)[0] for _ in at])
    found = _windows(X.astype(np.int8), places, at, traits, window=60, client=runner.client).traits
    rows = [
        ["Related mice with no local effect: traits with a set", study.mean(found["sets"].to_numpy() > 0)]
    ]
    X = workloads.europeans(options.data)[0]
    X = np.hstack([X[rng.permutation(len(X))] for _ in range(4)])  # four unlinked chromosomes
    places = pd.DataFrame(
        {"chromosome": 1 + 4 * np.arange(X.shape[1]) // X.shape[1], "position": 1 + np.arange(X.shape[1])}
    )
    at, seconds = rng.choice(X.shape[1], options.repeats), []
    for background in ("none", "none", "auto"):
        start = time.process_time()
        _windows(
            X,
            places,
            at,
            np.random.default_rng(0).normal(size=(len(X), len(at))),
            window=250,
            background=background,
        )
        seconds.append(time.process_time() - start)
    rows.append(["Unrelated people: time, over that with no background", f"{seconds[2] / seconds[1]:.2f}"])
    study.print_table(["Windows", "Result"], rows)


def few_markers(options: argparse.Namespace, runner: Runner) -> None:
    """Null traits run in families, by a shared environment or by variants that X lacks."""
    rng, count = np.random.default_rng(options.seed), 10 * options.repeats
    places = pd.DataFrame({"chromosome": 1 + np.arange(2000) // 100, "position": 1 + np.arange(2000) % 100})

    def row(name: str, X: np.ndarray, shared: np.ndarray) -> list[Any]:
        traits = shared / shared.std(axis=0) + rng.normal(size=shared.shape)
        brief: dict[str, Any] = {"max_size": 1, "n_chains": 1, "lam": 0.0}  # no p-value depends on the search
        at = 50 + 100 * rng.integers(20, size=count)
        found = _windows(X, places, at, traits, window=50, client=runner.client, **brief).traits
        return [name, study.mean(found["p_value"].to_numpy() <= 0.05)]

    def rows() -> Any:
        for size in (20, 4):
            X, family = families(rng, np.full(400 // size, size), 8000, linked=False), np.arange(400) // size
            environment, unseen = rng.normal(size=(400 // size, count)), rng.normal(size=(6000, count))
            yield row(f"Sibships of {size}, shared environment", X[:, :2000], environment[family])
            yield row(f"Sibships of {size}, polygenic", X[:, :2000], X[:, 2000:] @ unseen)

    study.print_table(["400 people, 2,000 markers", "Null p-values under 0.05"], rows())


class _Cohort(Matrix):
    """Sibships of five, made as they are read."""

    def __init__(self, n: int, p: int) -> None:
        super().__init__((n, p), np.dtype(np.int8), "cohort")

    def read(self, start: int, stop: int) -> np.ndarray:
        first, sizes = start // 160, np.full(self.shape[0] // 5, 5)
        parts = [families(np.random.default_rng(i), sizes, 160) for i in range(first, -(-stop // 160))]
        return np.ascontiguousarray(np.hstack(parts)[:, start - 160 * first : stop - 160 * first])


def size(options: argparse.Namespace, runner: Runner) -> None:
    def rows() -> Any:
        for n, backgrounds in ((5000, ["auto"]), (50_000, ["none", "auto"])):
            with tempfile.TemporaryDirectory() as folder:
                matrix, store, table = _Cohort(n, 100_000), Path(folder, "X.zarr"), Path(folder, "y.csv")
                write_store(matrix, store)
                rng = np.random.default_rng(options.seed)
                X = np.hstack([matrix.read(start, start + 160) for start in range(0, 100_000, 4000)])
                pd.DataFrame({"y": trait(rng, X, 0.3, 0.02)[0]}).to_csv(table, index=False)
                for background in backgrounds:
                    out, fit = Path(folder, background), ("fit", store, "--y", table, "--response", "y")
                    seconds, peak, _ = timing.ecap(
                        *fit, "--background", background, "--seed", 0, "--out", out
                    )
                    sets = len(timing.summary(out)["credible_sets"])
                    yield [f"{n:,} × 100,000", background, f"{seconds:.0f}", f"{peak:,.0f}", sets]

    study.print_table(["Shape", "Background", "Seconds", "Peak MB", "Sets"], rows())


if __name__ == "__main__":
    study.run_parts(__doc__, 24, low_rank, many, coverage, classes, windows, few_markers, size)
