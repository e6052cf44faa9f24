"""The paper's Table 1: recovery of the true model in its Cases 1 to 5.

python -m benchmarks.table1 [--repeats 500] [--methods NAME...] [--cases N...] [--samples 100]

Case 6 is Case 1 with its effects on random features, with random signs.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from benchmarks import peers, study
from benchmarks.datasets import CASES, SCATTERED, scenario
from ecap_dask.execution.tasks import Arrays

OURS: dict[str, dict] = {
    "ECAP, default": {},
    "ECAP, paper preset": study.AS_IN_THE_PAPER,
    "ECAP, η = 0": {"eta": 0},
}
PEERS = {
    "Lasso": peers.lasso,
    "Adaptive lasso": peers.adaptive_lasso,
    "Elastic net": peers.elastic_net,
    "SCAD": peers.scad,
    "abess": peers.abess,
}
# P(Ŝ = S*), P(Ŝ ⊇ S*) and size in each case, from Liu, Yang, Bondell and Martin.
_ECAP = "0.263 0.342 9.65; 0.994 1 10.00; 0.760 0.778 4.90; 0.861 0.940 5.05; 0.827 0.919 4.95"
PAPER = {
    "ECAP, default": _ECAP,
    "ECAP, paper preset": _ECAP,
    "ECAP, η = 0": ";;;;",
    "Lasso": "0.082 0.996 13.61; 0.297 1 11.65; 0 0.874 18.67; 0.135 1 8.08; 0.001 0.990 17.55",
    "Adaptive lasso": (
        "0.397 0.930 10.73; 0.356 0.412 9.33; 0.002 0.277 11.26; 0.701 0.940 5.34; 0.057 0.693 8.63"
    ),
    "Elastic net": "0.133 0.983 13.24; 0.557 0.816 10.25; 0 0.945 19.82; 0.327 0.997 7.33; 0.005 0.991 17.04",
    "SCAD": "0 0.001 12.36; 0 0 7.93; 0.882 0.958 5.05; 0.070 0.148 4.45; 0.419 0.908 5.88",
    "abess": ";;;;",
}


def select(case: str, method: str, seed: int, n: int, number: int) -> Arrays:
    X, y, coef = scenario(case, number, seed, Path(), n)
    selected = PEERS[method](X, y) if method in PEERS else study.fit(X, y, number, **OURS[method]).selected_
    return study.recovery(selected, coef)


def main() -> None:
    parser = study.parser(__doc__, repeats=500)
    parser.add_argument("--methods", nargs="+", choices=list(PAPER), default=list(PAPER), metavar="NAME")
    parser.add_argument("--cases", nargs="+", type=int, choices=range(1, 7), default=range(1, 7))
    parser.add_argument("--samples", type=int, default=100)
    options = parser.parse_args()

    def rows() -> Iterator[list[str]]:
        for number in options.cases:
            case = [*CASES, SCATTERED][number - 1]
            for method in options.methods:
                found = study.repeat(
                    runner, select, options.repeats, case, method, options.seed, options.samples
                )
                ours = [
                    study.mean(found[name], 2 if name == "size" else 3)
                    for name in ("exact", "superset", "size", "f1")
                ]
                yield [
                    str(number),
                    method,
                    *ours,
                    ", ".join(f"{PAPER[method]};".split(";")[number - 1].split()),
                ]

    with study.running(options) as runner:
        study.print_table(
            ["Case", "Method", "P(Ŝ = S*)", "P(Ŝ ⊇ S*)", "Size", "F1", "Paper: =, ⊇, size"], rows()
        )


if __name__ == "__main__":
    main()
