"""Every real response, fitted with three seeds: do they agree within 0.1, or all warn?

python -m benchmarks.seeds [--only NAME...] [--seed FIRST]
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.datasets import public
from ecap_dask import ECAPClassifier, ECAPRegressor
from ecap_dask.execution.tasks import Arrays

DATA = "riboflavin", "mouse_liver", "n3finemapping", "wheat", "alon", "golub", "singh", "west", "bglr_mice"
AGREEING = 0.1


def responses(folder: Path, name: str) -> list[str]:
    table = public(folder, name)[1]
    return [column for column in table if column == "class" or table[column].dtype.kind == "f"]


def fit(folder: Path, name: str, response: str, first: int, number: int) -> Arrays:
    X, table = public(folder, name)
    estimator = (ECAPClassifier if response == "class" else ECAPRegressor)(random_state=first + number)
    start = time.thread_time()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = estimator.fit(X[table[response].notna()], table[response].dropna().to_numpy())
    diagnostics = found.result_.diagnostics
    return {
        "pips": found.inclusion_probabilities_[None],
        "warned": np.array(study.wants_chains(found)),
        "seconds": np.array(time.thread_time() - start),
        "chains": np.array(diagnostics.n_chains),
        "steps": np.array(diagnostics.markov_steps),
        "error": np.array(diagnostics.monte_carlo_error),
    }


def main() -> None:
    parser = study.parser(__doc__, repeats=3)
    parser.add_argument("--only", nargs="+", choices=DATA, default=DATA)
    options, verdicts = parser.parse_args(), list[tuple[Any, ...]]()

    def rows() -> Iterator[list[Any]]:
        for name in options.only:
            for response in responses(options.data, name):
                found = study.repeat(runner, fit, options.repeats, options.data, name, response, options.seed)
                widest = np.ptp(found["pips"], axis=0).max()
                verdicts.append((widest <= AGREEING, found["warned"].all(), found["warned"].any()))
                means = (f"{found[key].mean():.{digits}f}" for key, digits in _SHOWN.items())
                yield [f"{name} {response}", f"{widest:.3f}", found["warned"].sum(), *means]

    with study.running(options) as runner:
        study.print_table(["Response", "Largest range", "Warned", *map(str.capitalize, _SHOWN)], rows())
    agree, all_warn, any_warn = np.array(verdicts).T
    print(f"\nOf {len(agree)}: {agree.sum()} agree, {any_warn.sum()} have a warning,", end=" ")
    print(f"and {(~agree & ~all_warn).sum()} neither agree nor all warn.")


_SHOWN = {"error": 3, "chains": 0, "steps": 0, "seconds": 2}

if __name__ == "__main__":
    main()
