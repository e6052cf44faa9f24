"""How often colocalisation finds a shared signal, and how often it joins two distinct ones.

Two studies of one window of real genotypes have one to three signals each, of z near 7. Every other pair of
studies shares a signal. The rest have a decoy: two causal variants in LD, with r² from 0.1 to 0.5.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.workloads import europeans
from ecap_dask import ECAPRegressor, Result, colocalise

WIDTH, Z, SURE = 600, 7.0, 0.8


def causal_variants(r2: np.ndarray, shares: bool, rng: np.random.Generator) -> list[list[int]] | None:
    """Of each study. The first of each are the same, or the decoy; any two others have r² under 0.5."""
    anchor = int(rng.integers(len(r2)))
    partners = [anchor] if shares else np.flatnonzero((r2[anchor] > 0.1) & (r2[anchor] < 0.5)).tolist()
    if not partners:
        return None
    studies = [[anchor], [int(rng.choice(partners))]]
    for own in studies:
        for _ in range(rng.integers(3)):
            free = np.flatnonzero((r2[studies[0] + studies[1]] < 0.5).all(axis=0))
            own.append(int(rng.choice(free)))
    return studies


def fit(X: np.ndarray, causal: list[int], rng: np.random.Generator) -> Result:
    """Each effect has an expected z of 7 beside the others."""
    precision = np.linalg.inv(np.atleast_2d(np.cov(X[:, causal].T)) * len(X)).diagonal()
    effects = Z * np.sqrt(precision) * rng.choice([-1, 1], len(causal))
    y = X[:, causal] @ effects + rng.normal(size=len(X))
    return ECAPRegressor(background="none", random_state=int(rng.integers(2**31)), n_jobs=1).fit(X, y).result_


def trial(genotypes: np.ndarray, shares: bool, rng: np.random.Generator) -> Counter[str]:
    causal = None
    while causal is None:
        start = rng.integers(genotypes.shape[1] - WIDTH)
        X = np.ascontiguousarray(genotypes[:, start : start + WIDTH])
        r2 = np.corrcoef(X.T) ** 2
        causal = causal_variants(r2, shares, rng)
    results = [fit(X, own, rng) for own in causal]
    table = colocalise(*results)
    # A set stands for the causal variant that its lead tags best. The last is for a trait without a set.
    tagged = [
        [
            own[r2[lead, own].argmax()]
            for lead in (*(one.features[0] for one in result.credible_sets), result.lead)
        ]
        for result, own in zip(results, causal, strict=True)
    ]
    pairs = [
        (tagged[0][row.credible_set_a], tagged[1][row.credible_set_b], row.h4 > SURE)
        for row in table.itertuples()
    ]
    joined = {(one, other) for one, other, is_joined in pairs if is_joined}
    compared = {(one, other) for one, other, _ in pairs}
    counts = Counter({"distinct": sum(one != other for one, other in compared)})
    counts["distinct, joined"] = sum(one != other for one, other in joined)
    first = causal[0][0], causal[1][0]
    if shares:
        counts.update({"shared": 1, "shared, joined": first in joined, "shared, compared": first in compared})
    else:
        counts.update({"decoys": first in compared, "decoys, joined": first in joined})
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--pairs", type=int, default=150)
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    genotypes = europeans(arguments.data)[0]
    genotypes = genotypes[:, np.abs(genotypes.mean(axis=0) - 1) < 0.98]  # a frequency over 1%
    start, counts = time.process_time(), Counter[str]()
    for number in range(arguments.pairs):
        counts.update(trial(genotypes, number % 2 == 0, np.random.default_rng([arguments.seed, number])))
    for name in ("shared", "distinct", "decoys"):
        joined = counts[f"{name}, joined"]
        print(f"{name}: h4 > {SURE} in {joined} of {counts[name]} ({joined / max(counts[name], 1):.3f})")
    print(f"Shared signals that were compared: {counts['shared, compared']}")
    print(f"{time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main()
