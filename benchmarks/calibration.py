"""Summed inclusion probabilities over the number of true features, with the truth drawn from the prior.

python -m benchmarks.calibration [--repeats 400] [--only fits scans]

The draws take η = 0, which holds half of its prior's weight. A scan has no background.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import study, workloads
from benchmarks.datasets import public
from ecap_dask import scan
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.g_prior import DEFAULT_WEIGHTS, GPrior
from ecap_dask.pipeline.presets import h_grid_and_prior, size_costs
from ecap_dask.settings import Settings

EDGES = 0.01, 0.1
HEADER = ["Data", "Responses", "Under 0.01", "0.01 to 0.1", "Above"]
SCANS: dict[str, tuple[Sequence[float], float | tuple[float, float]]] = {
    "the default prior": (DEFAULT_WEIGHTS, 1.0),
    "few traits with effects, which are large": ((1e-3, 1e-3, 1, 3, 1e-3), (6.0, 2.0)),
    "most traits with effects, which are small": ((1, 3, 1e-3), (0.5, 1.0)),
}


def columns(name: str, folder: Path, rng: np.random.Generator, width: int = 500) -> np.ndarray:
    """A window of real genotypes, or random real genes."""
    if name != "kg_chr20":
        X = public(folder, name)[0]
        return X[:, rng.choice(X.shape[1], 2 * width, replace=False)]
    X = workloads.europeans(folder)[0]
    return X[:, (start := rng.integers(X.shape[1] - width)) : start + width].astype(float)


def from_the_prior(
    X: np.ndarray, rng: np.random.Generator, weights: Sequence[float] = DEFAULT_WEIGHTS, c: object = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """A response, and a mask of its true features."""
    (n, p), g = X.shape, GPrior.weighted(weights)
    sizes = np.exp(-np.append(0, np.cumsum(size_costs(Settings(c=c), p, min(n // 2, 50)))))  # type: ignore[arg-type]
    scale = rng.choice(g.values, p=np.exp(g.log_weights))
    while True:  # a singular model has no prior probability, so its size is drawn again too
        true = rng.choice(p, rng.choice(len(sizes), p=sizes / sizes.sum()), replace=False)
        Z = X[:, true] - X[:, true].mean(axis=0)
        Z /= np.linalg.norm(Z, axis=0)
        d, vectors = np.linalg.eigh(Z.T @ Z)
        if d.min(initial=1) > 1e-6:
            break
    powers = d ** rng.integers(-2, 3)
    variances = scale * powers * (1 / d).sum() / max(powers.sum(), 1e-300)
    return Z @ vectors @ rng.normal(0, np.sqrt(variances)) + rng.normal(size=n), np.isin(range(p), true)


def under_a_background(X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same with h drawn too. The prior on effects is that of the whitened columns."""
    grid, prior = h_grid_and_prior(len(X) - 1)
    if not (h := rng.choice(grid, p=prior)):
        return from_the_prior(X, rng)
    Z = stats.zscore(X)
    values, vectors = np.linalg.eigh(Z @ Z.T * (len(X) - 1) / Z.size)
    roots = np.sqrt(h * values + 1 - h)
    y, true = from_the_prior(vectors / roots @ (vectors.T @ Z), rng)
    return vectors * roots @ (vectors.T @ y), true


def by_band(pips: np.ndarray, true: np.ndarray) -> Arrays:
    bands = np.digitize(pips, EDGES)
    return {"summed": np.bincount(bands, pips, 3)[None], "true": np.bincount(bands, true, 3)[None]}


def one_fit(name: str, seed: int, folder: Path, number: int) -> Arrays:
    rng = np.random.default_rng([seed, number])
    y, true = under_a_background(X := columns(name, folder, rng), rng)
    return by_band(study.fit(X, y, number).inclusion_probabilities_, true)


def _row(label: str, found: Arrays) -> list[object]:
    return [label, len(found["true"]), *map(study.ratio, found["summed"].T, found["true"].T)]


def fits(options: argparse.Namespace, runner: Runner) -> None:
    names = "kg_chr20", "mouse_liver", "dlbcl"
    found = (
        study.repeat(runner, one_fit, options.repeats, name, options.seed, options.data) for name in names
    )
    study.print_table(HEADER, map(_row, names, found))


def scans(options: argparse.Namespace, runner: Runner) -> None:
    def rows() -> Iterator[list[object]]:
        for number, (name, prior) in enumerate(SCANS.items()):
            rng = np.random.default_rng([options.seed, number])
            X = columns("kg_chr20", options.data, rng)
            y, true = zip(*(from_the_prior(X, rng, *prior) for _ in range(options.repeats)), strict=True)
            traits = pd.DataFrame(np.transpose(y)).add_prefix("t")
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                found = scan(X, traits, background="none", random_state=number, n_jobs=runner.threads)
            table = found.probabilities().pivot(index="trait", columns="feature", values="pip")
            pips = table.loc[traits.columns, [f"x{j}" for j in range(X.shape[1])]].to_numpy()
            parts = list(map(by_band, pips, true))
            joined = {key: np.vstack([part[key] for part in parts]) for key in parts[0]}
            yield [*_row(f"A scan: {name}", joined), found.learnt_options or "Nothing"]

    study.print_table([*HEADER, "Learnt"], rows())


if __name__ == "__main__":
    study.run_parts(__doc__, 400, fits, scans)
