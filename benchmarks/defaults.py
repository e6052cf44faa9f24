"""The evidence for the defaults: one change at a time, and the spread of λ̂ over seeds.

python -m benchmarks.defaults [--repeats 50]

This is the place for tuning, so its data come from another seed than those of the other studies.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.datasets import CASES, scenario
from benchmarks.planted import search
from ecap_dask.execution.tasks import Arrays

CHANGES: dict[str, dict[str, Any]] = {
    "The defaults": {},
    "σ² from the adaptive lasso": {"sigma2": "lasso"},
    "φ = 0.7": {"phi": 0.7},
    "a = 0.2": {"a": 0.2},
    "λ = 0": {"lam": 0.0},
    "The paper preset, one chain": study.AS_IN_THE_PAPER,
}
MEASURES = {
    CASES[0]: "f1",
    **dict.fromkeys([*CASES[1:], "mouse_liver, five"], "exact"),
    "mouse_liver, noise": "false",
}
_SEEDS = 6


def spread(case: str, seed: int, preset: str, number: int) -> Arrays:
    X, y, _ = scenario(case, number, seed, Path())
    fits = [study.fit(X, y, own, preset=preset, n_chains=1).result_ for own in range(_SEEDS)]
    curves = [each.lambda_curve for each in fits if each.lambda_curve]
    return {
        "sd": np.array(np.std([each.lam for each in fits], ddof=1)),
        "edge": np.array([curve.at_edge for curve in curves]),
        "effective": np.array([curve.effective_sample_size for curve in curves]),
        "sampled": np.array([curve.sampled_share for curve in curves]),
    }


def main() -> None:
    options = study.parser(__doc__, repeats=50, seed=1).parse_args()

    def changed(change: str) -> list[str]:
        shared = options.seed, options.data, CHANGES[change]
        found = (
            study.repeat(runner, search, options.repeats, name, *shared)[key]
            for name, key in MEASURES.items()
        )
        return [change, *(study.mean(values, 2) for values in found)]

    def stability(case: str, preset: str) -> list[str]:
        found = study.repeat(runner, spread, max(options.repeats // 10, 1), case, options.seed, preset)
        figures = found["sd"].mean(), found["sd"].max(), found["edge"].mean(), np.median(found["sampled"])
        return [case, preset, *(f"{value:.3f}" for value in figures), f"{np.median(found['effective']):.1f}"]

    with study.running(options) as runner:
        study.print_table(
            ["Change", *(f"{name}: {key}" for name, key in MEASURES.items())], map(changed, CHANGES)
        )
        study.print_table(
            ["Data", "Preset", "Mean sd of λ̂", "Largest", "At the edge", "Share sampled", "Effective draws"],
            (stability(CASES[case - 1], preset) for preset in ("default", "paper") for case in (2, 3, 5)),
        )


if __name__ == "__main__":
    main()
