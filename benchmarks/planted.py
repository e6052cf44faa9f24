"""Planted responses and pure noise on real matrices: recovery, calibration and coverage.

python -m benchmarks.planted [--repeats 200]
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks import study
from benchmarks.datasets import PLANTINGS, scenario
from ecap_dask.execution.tasks import Arrays
from ecap_dask.posterior.selection import at_false_discovery_rate

BINS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
CHAINS = (1, 4, 32, 128)
SEARCHED = ("mouse_liver, five", "n3finemapping, five")
_HELD_OUT = 5


def assess(name: str, seed: int, folder: Path, number: int) -> Arrays:
    X, y, coef = scenario(name, number, seed, folder)
    found = study.fit(X, y, number)
    pips, sets = found.inclusion_probabilities_, found.credible_sets_
    at_fdr = np.flatnonzero(at_false_discovery_rate(pips, 0.05))
    # A second fit without a few samples, so that the intervals are for rows of X that it never saw.
    test = np.random.default_rng([seed, number]).permutation(len(y)) < _HELD_OUT
    lower, upper = study.fit(X[~test], y[~test], number).predict_interval(X[test]).T
    features = found.result_.features[coef != 0]
    return study.recovery(found.selected_, coef) | {
        "pips": pips[pips > BINS[0]],
        "true": coef[pips > BINS[0]] != 0,
        "set_covers": np.array([coef[members].any() for members in sets], bool),
        "set_size": np.array([len(members) for members in sets]),
        "in_a_set": features["credible_set"].to_numpy() >= 0,
        "coef_covered": (
            (features["lower_average"] <= coef[coef != 0]) & (coef[coef != 0] <= features["upper_average"])
        ).to_numpy(),
        "predicted": np.mean((lower <= y[test]) & (y[test] <= upper)),
        "false_share": np.array(np.count_nonzero(coef[at_fdr] == 0) / max(len(at_fdr), 1)),
    }


def search(name: str, seed: int, folder: Path, settings: dict, number: int) -> Arrays:
    X, y, coef = scenario(name, number, seed, folder)
    found = study.fit(X, y, number, **settings)
    warned = any("More chains" in warning for warning in found.result_.warnings)
    return study.recovery(found.selected_, coef) | {"warned": np.array(warned)}


def calibration(outcomes: dict[str, Arrays]) -> Iterator[list[str]]:
    for low, high in pairwise(BINS):
        row = [f"{low} to {high}"]
        for matrix in ("mouse_liver", "n3finemapping"):
            own = [found for name, found in outcomes.items() if name.startswith(matrix)]
            pips, true = (np.concatenate([found[key] for found in own]) for key in ("pips", "true"))
            inside = (pips > low) & (pips <= high)
            row += [
                f"{inside.sum():,}",
                f"{pips[inside].mean():.3f}" if inside.any() else "",
                study.mean(true[inside]),
            ]
        yield row


def main() -> None:
    options = study.parser(__doc__, repeats=200).parse_args()
    data = options.seed, options.data
    with study.running(options) as runner:
        outcomes = {name: study.repeat(runner, assess, options.repeats, name, *data) for name in PLANTINGS}
        study.print_table(
            [
                "Matrix, effects",
                "Exact recovery",
                "False features",
                "True among those above 0.9",
                "False share at FDR 0.05",
            ],
            (
                [
                    name,
                    *map(study.mean, (o["exact"], o["false"], o["true"][o["pips"] > 0.9], o["false_share"])),
                ]
                for name, o in outcomes.items()
            ),
        )
        keys = ("set_covers", "in_a_set", "coef_covered", "predicted")
        study.print_table(
            [
                "Matrix, effects",
                "Sets",
                "Median size",
                "Sets that hold a true feature",
                "True features in a set",
                "Coefficient intervals",
                "Predictive intervals",
            ],
            (
                [
                    name,
                    len(sizes := o["set_size"]),
                    f"{np.median(sizes):g}" if len(sizes) else "",
                    *(study.mean(o[key]) for key in keys),
                ]
                for name, o in outcomes.items()
            ),
        )
        columns = [
            "mouse_liver: features",
            "Mean probability",
            "Share true",
            "n3finemapping: features",
            "Mean probability",
            "Share true",
        ]
        study.print_table(["Probability", *columns], calibration(outcomes))

        def by_chains(chains: int) -> list[str]:
            row = [str(chains)]
            for name, fixed in ((SEARCHED[0], {"lam": 0.0}), (SEARCHED[0], {}), (SEARCHED[1], {})):
                found = study.repeat(
                    runner, search, options.repeats, name, *data, {"n_chains": chains, **fixed}
                )
                row += [study.mean(found["exact"]), f"{found['warned'].mean():.2f}"]
            return row

        header = [
            "Chains",
            "mouse_liver, λ = 0",
            "Warned",
            "mouse_liver",
            "Warned",
            "n3finemapping",
            "Warned",
        ]
        study.print_table(header, map(by_chains, CHAINS))


if __name__ == "__main__":
    main()
