"""Fine-mapping from z-scores, on windows of 600 variants in the Europeans of kg_chr20.

python -m benchmarks.finemap [exact] [panel] [drift] [meta] [flipped] [null] [--first 0] [--loci 144]

exact has the study's own LD, panel that of 500 people drawn from its population, and drift that of other
people. In meta a fifth of the variants have 70% of the samples, and in flipped one in a hundred has the wrong
sign.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import datasets, study, workloads
from ecap_dask import finemap

SCENARIOS = "exact", "panel", "drift", "meta", "flipped", "null"
_SAMPLES = 500_000


def locus(
    data: Path, scenario: str, seed: int, width: int = 600
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The statistics, the panel, and the causal variants: one of z from 7 to 40, and 0 to 2 weaker."""
    X, rng = workloads.europeans(data, varying=False)[0], np.random.default_rng([77, seed])
    start, n = rng.integers(X.shape[1] - width), len(X)
    X, order, drawn = X[:, start : start + width], rng.permutation(n), rng.integers(n, size=500)
    own, panel = (X[order[: n // 2]], X[order[n // 2 :]]) if scenario == "drift" else (X, X[drawn])
    common = np.minimum(own.std(axis=0), panel.std(axis=0)) > 0.15 * X.std(axis=0).max()
    own, panel = own[:, common], panel[:, common]
    factor = (own - own.mean(axis=0)) / (own.std(axis=0) * np.sqrt(len(own)))
    p, count = factor.shape[1], 1 + seed // 3 % 3
    true, signs = rng.choice(p, count, replace=False), rng.choice([-1, 1], count)
    sizes = np.append(np.exp(rng.uniform(np.log(7), np.log(40))), rng.uniform(5, 12, count - 1))
    z = (factor[:, true] @ (signs * sizes * (scenario != "null")) + rng.standard_normal(len(own))) @ factor
    samples = np.full(p, _SAMPLES)
    if scenario == "meta":
        partial = np.sqrt(0.7) * z + np.sqrt(0.3) * rng.standard_normal(len(own)) @ factor
        lacking = rng.random(p) < 0.2
        z, samples = np.where(lacking, partial, z), np.where(lacking, 0.7, 1) * samples
    if scenario == "flipped":
        z = np.where(rng.random(p) < 0.01, -z, z)
    table = pd.DataFrame({"variant": [f"v{j}" for j in range(p)], "z": z, "n": samples})
    return table, own if scenario == "exact" else panel, true[: 0 if scenario == "null" else None]


def figures(found: list[list[Any]], truths: list[np.ndarray]) -> list[str]:
    """Coverage, power, the sets' mean size, and the share of loci that have a set."""
    sets = [
        (np.isin(true, own).any(), len(own)) for sets, true in zip(found, truths, strict=True) for own in sets
    ]
    held = [any(j in own for own in sets) for sets, true in zip(found, truths, strict=True) for j in true]
    covers, sizes = np.array(sets, float).reshape(-1, 2).T
    any_set = np.array([len(sets) > 0 for sets in found])
    return [study.mean(covers), study.mean(np.array(held)), study.mean(sizes, 1), study.mean(any_set)]


def row(data: Path, scenario: str, seeds: range) -> list[str]:
    found, truths, worth = [], [], []
    for seed in seeds:
        table, panel, true = locus(data, scenario, seed)
        people = "study" if scenario == "exact" else len(panel)
        result = finemap(table, ld=np.corrcoef(panel.T), ld_samples=people, random_state=seed)
        found.append([each.features for each in result.credible_sets])
        truths.append(true)
        worth.append((result.from_statistics or {})["effective_ld_samples"] or np.nan)
    return [scenario, *figures(found, truths), study.mean(np.array(worth)[~np.isnan(worth)], 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenarios", nargs="+", choices=SCENARIOS)
    parser.add_argument("--first", type=int, default=0, help="the first seed; tuning used those from 1,000")
    parser.add_argument("--loci", type=int, default=144)
    parser.add_argument("--data", type=Path, default=datasets.DEFAULT_FOLDER)
    options = parser.parse_args()
    seeds, header = range(options.first, options.first + options.loci), ["LD", "Coverage", "Power", "Size"]
    with warnings.catch_warnings(action="ignore"):
        rows = (row(options.data, scenario, seeds) for scenario in options.scenarios)
        study.print_table([*header, "Loci with a set", "Effective panel"], rows)


if __name__ == "__main__":
    main()
