"""Is the study's own LD believed, and does it give the fit of the samples? With 1 to 30 strong signals.

python -m benchmarks.own_ld [--loci 200] [--fitted 200] [--compared 20]

A study has real genotypes: each of 503 Europeans many times over, with noise of their own. So LD matrices of
full rank and of low rank both occur. The samples are also fitted for the first loci, on a smaller study.
Loci beyond --fitted get only the test that precedes the search.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import datasets, study, workloads
from ecap_dask import ECAPRegressor, finemap

_MOST_SIGNALS, _LARGEST_Z = 30, 200.0


def locus(
    data: Path, seed: int, number: int, copies: int
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """The statistics, the distinct people's genotypes, y with a row for each copy, and the causal columns."""
    X, rng = workloads.europeans(data)[0], np.random.default_rng([seed, number])
    start = rng.integers(X.shape[1] - 1000)
    X = X[:, start : start + 1000]
    X = X[:, X.std(axis=0) > 0.2][:, : rng.choice([100, 250, 600])].astype(float)
    (people, p), count = X.shape, 1 + number % _MOST_SIGNALS
    n, unit = people * copies, (X - X.mean(axis=0)) / X.std(axis=0)
    sizes = np.exp(rng.uniform(np.log(7), np.log(rng.choice([20, 60, _LARGEST_Z])), count))
    causal = rng.choice(p, count, replace=False)
    mean = unit[:, causal] @ (sizes * rng.choice([-1, 1], count)) / np.sqrt(n)
    y = mean + rng.normal(size=(copies, people))
    r = (y.mean(axis=0) - y.mean()) @ unit / (people * y.std())
    se = np.sqrt((1 - r * r) / (n - 2)) * y.std() / X.std(axis=0)
    table = pd.DataFrame({"beta": r * y.std() / X.std(axis=0), "se": se, "n": n})
    return table.map(lambda value: float(f"{value:.6g}")), X, y, causal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--loci", type=int, default=200)
    parser.add_argument("--fitted", type=int, default=200)
    parser.add_argument("--compared", type=int, default=20)
    parser.add_argument("--seed", type=int, default=study.REPORTING_SEED)
    parser.add_argument("--data", type=Path, default=datasets.DEFAULT_FOLDER)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    overruled, largest, same, total = 0, 0.0, 0, 0
    counts = []
    for number in range(options.loci):
        table, X, _, causal = locus(options.data, options.seed, number, 1000)
        ld: dict[str, Any] = {"reference": X} if number % 2 else {"ld": np.corrcoef(X.T).round(6)}
        size = None if number < options.fitted else 1
        result = finemap(table, **ld, ld_samples="study", max_size=size, random_state=number)
        overruled += (result.from_statistics or {})["ld"] != "study"
        largest = max(largest, result.features["z"].abs().max())
        if size is None:
            sets = result.credible_sets
            counts.append((sum(not np.isin(causal, own.features).any() for own in sets), len(sets)))
    print(f"Overruled in {overruled} of {options.loci} loci, with |z| up to {largest:.0f}.", flush=True)
    false, sets_in_all = np.sum([(0, 0), *counts], axis=0)
    worst = max(counts, default=(0, 0))
    print(
        f"{false} of {sets_in_all} sets are false; at the worst locus {worst[0]} of {worst[1]}.", flush=True
    )
    for number in range(options.compared):
        table, X, y, _ = locus(options.data, options.seed, number, 8)
        ours = finemap(table, reference=X, ld_samples="study", random_state=number).credible_sets
        model = ECAPRegressor(background="none", errors="normal", random_state=number)
        theirs = model.fit(np.tile(X, (len(y), 1)), y.ravel()).credible_sets_
        same += 2 * sum(
            any(one.features[0] in other and other[0] in one.features for other in theirs) for one in ours
        )
        total += len(ours) + len(theirs)
    print(
        f"Of {total} sets in {options.compared} pairs of fits, {same} have the other fit's lead, and it "
        "theirs."
    )


if __name__ == "__main__":
    main()
