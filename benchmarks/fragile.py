"""Fragile claims: how often a claim from noise goes unmarked, and how often a true one is marked.

python -m benchmarks.fragile
"""

from __future__ import annotations

import zlib
from pathlib import Path

import numpy as np

from benchmarks.datasets import public, scenario
from benchmarks.study import fit, mean, parser, print_table, repeat, running
from ecap_dask.execution.tasks import Arrays

NOISE = [
    "mouse_liver, one value at 6 sd",
    "mouse_liver, the same in its most outlying mouse",
    "mouse_liver, log-normal",
    "rare variants, log-normal",
]
SIGNAL = ["Case 2", "Case 5", "mouse_liver, five", "mouse_liver, three weak"]


def noise(name: str, number: int, seed: int, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), number])
    if name.startswith("rare"):
        X = rng.binomial(2, rng.uniform(0.005, 0.05, 2000), (150, 2000)).astype(np.int8)
    else:
        X = public(folder, "mouse_liver")[0]
    y = rng.normal(size=len(X))
    if name.endswith("log-normal"):
        return X, np.exp(y)
    outlier = rng.integers(len(X))
    if name.endswith("mouse"):
        outlier = (np.abs(X - X.mean(axis=0)) > 5 * X.std(axis=0)).sum(axis=1).argmax()
    y[outlier] = rng.choice([-6, 6])
    return X, y


def trial(name: str, seed: int, folder: Path, number: int) -> Arrays:
    X, y = noise(name, number, seed, folder) if name in NOISE else scenario(name, number, seed, folder)[:2]
    result = fit(X, y, number).result_
    claimed = result.features["selected"] | (result.features["credible_set"] >= 0)
    return {
        "claim": np.array(claimed.any()),
        "unmarked": np.array((claimed & ~result.features["fragile"]).any()),
        "mark": np.array(bool(result.fragile)),
    }


def main() -> None:
    options = parser(__doc__, repeats=100)
    options.add_argument("--only", nargs="+", choices=NOISE + SIGNAL, default=NOISE + SIGNAL, metavar="ROW")
    given = options.parse_args()
    with running(given) as runner:
        for title, names, shown in (
            (["Noise", "Fits with a claim", "With an unmarked claim"], NOISE, ("claim", "unmarked")),
            (["True features", "Fits with a mark"], SIGNAL, ("mark",)),
        ):
            found = (
                (name, repeat(runner, trial, given.repeats, name, given.seed, given.data))
                for name in names
                if name in given.only
            )
            print_table(title, ([name, *(mean(each[key], 2) for key in shown)] for name, each in found))


if __name__ == "__main__":
    main()
