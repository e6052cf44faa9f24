"""The evidence for the defaults: one change at a time.

python -m benchmarks.defaults [--repeats 50]

This is the place for tuning, so its data come from another seed than those of the other studies.
"""

from __future__ import annotations

import math
from typing import Any

from benchmarks import study
from benchmarks.datasets import CASES
from benchmarks.planted import search

CHANGES: dict[str, dict[str, Any]] = {
    "The defaults": {},
    "η = 0": {"eta": 0},
    "No background": {"background": "none"},
    "φ = 0.35": {"phi": 0.35},
    "Every feature costs 0.3": {"a": 0.0, "c": math.exp(0.3)},
    "Every feature costs 0.8": {"a": 0.0, "c": math.exp(0.8)},
}
MEASURES = {**dict.fromkeys([CASES[0], CASES[1], CASES[4]], "exact"), "Noise, p = 10": "false"}


def main() -> None:
    options = study.parser(__doc__, repeats=50, seed=1).parse_args()

    def changed(change: str) -> list[str]:
        shared = options.seed, options.data, CHANGES[change]
        found = (
            study.repeat(runner, search, options.repeats, name, *shared)[key]
            for name, key in MEASURES.items()
        )
        return [change, *(study.mean(values, 2) for values in found)]

    with study.running(options) as runner:
        study.print_table(
            ["Change", *(f"{name}: {key}" for name, key in MEASURES.items())], map(changed, CHANGES)
        )


if __name__ == "__main__":
    main()
