"""Relatives and dense signals: false credible sets, and predictive coverage.

python -m benchmarks.background [--repeats 24] [--released CHECKOUT] [--only PART...]
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks import released, study
from benchmarks.datasets import hidden_factors, polygenic_mice
from ecap_dask import cross_validate
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays


def count_sets(seed: int, folder: Path, checkout: Path | None, number: int) -> Arrays:
    (X, y, coef), odd = polygenic_mice(number, seed, folder)
    if checkout:
        _, sets, _, seconds = released.fit(checkout, X, y, number)
    else:
        start = time.thread_time()
        sets, seconds = study.fit(X, y, number).credible_sets_, time.thread_time() - start
    planted = sum(coef[members].any() for members in sets)
    elsewhere = sum(not odd[members].any() for members in sets)
    counts = {"planted": planted, "others": len(sets) - planted, "elsewhere": elsewhere, "seconds": seconds}
    return {name: np.array(value) for name, value in counts.items()}


def relatives(options: argparse.Namespace, runner: Runner) -> None:
    def row(checkout: Path | None) -> list[str]:
        found = study.repeat(runner, count_sets, options.repeats, options.seed, options.data, checkout)
        seconds = np.median(found.pop("seconds"))
        return [
            "Released" if checkout else "ECAP",
            *(study.mean(each, 2) for each in found.values()),
            f"{seconds:.1f}",
        ]

    header = [
        "",
        "Sets with a planted marker",
        "Other sets",
        "Wholly on even chromosomes",
        "Median CPU seconds",
    ]
    study.print_table(header, map(row, dict.fromkeys([None, options.released])))


def cover(seed: int, number: int) -> Arrays:
    X, y = hidden_factors(np.random.default_rng([seed, number]), 260, 1500)
    held_out = cross_validate(X[:60], y[:60], folds=6, random_state=number).predictions
    lower, upper = study.fit(X[:60], y[:60], number).predict_interval(X[60:]).T
    return {
        "Six folds of 60 samples": held_out.eval("lower <= observed <= upper").mean(),
        "One fit of 60, and 200 new samples": np.mean((lower <= y[60:]) & (y[60:] <= upper)),
    }


def coverage(options: argparse.Namespace, runner: Runner) -> None:
    found = study.repeat(runner, cover, options.repeats, options.seed)
    rows = ([name, study.mean(covered), f"{covered.min():.2f}"] for name, covered in found.items())
    study.print_table(["Hidden factors", "Coverage of 95% intervals", "Lowest"], rows)


if __name__ == "__main__":
    study.run_parts(__doc__, 24, relatives, coverage)
