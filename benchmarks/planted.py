"""Planted responses and pure noise on real matrices: recovery, calibration and coverage.

python -m benchmarks.planted [--repeats 200] [--released CHECKOUT] [--only PART...]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks import released, study
from benchmarks.datasets import MODULES, PLANTINGS, SMALL_NOISE, scenario
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays

BINS = (0.01, 0.1, 0.5, 0.9, 1.0)


def assess(name: str, seed: int, folder: Path, number: int) -> Arrays:
    X, y, coef = scenario(name, number, seed, folder)
    found = study.fit(X, y, number)
    pips, features, true = found.inclusion_probabilities_, found.result_.features[coef != 0], coef[coef != 0]
    return {
        **study.recovery(found.selected_, coef),
        **_sets(found.credible_sets_, coef),
        "pips": pips[pips > BINS[0]],
        "true": coef[pips > BINS[0]] != 0,
        "coef_covered": (
            (features["lower_average"] <= true) & (true <= features["upper_average"])
        ).to_numpy(),
        "squared_error": ((pips - (coef != 0)) ** 2).sum(),
        "warned": np.array(study.wants_chains(found.result_.warnings)),
    }


def assess_released(name: str, seed: int, folder: Path, checkout: Path, number: int) -> Arrays:
    X, y, coef = scenario(name, number, seed, folder)
    found = released.fit(checkout, X, y, number)
    return {**_sets(found.sets, coef), "squared_error": ((found.pips - (coef != 0)) ** 2).sum()}


def _sets(sets: list[np.ndarray], coef: np.ndarray) -> Arrays:
    return {
        "set_covers": np.array([coef[members].any() for members in sets], bool),
        "in_a_set": np.isin(np.flatnonzero(coef), np.concatenate([[], *sets])),
    }


def search(name: str, seed: int, folder: Path, settings: dict, number: int) -> Arrays:
    X, y, coef = scenario(name, number, seed, folder)
    return study.recovery(study.fit(X, y, number, **settings).selected_, coef)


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


def planted(options: argparse.Namespace, runner: Runner) -> None:
    data, outcomes = (options.seed, options.data), {}
    columns = {
        "exact": "Exact recovery",
        "false": "False features",
        "set_covers": "Sets that hold a true feature",
        "in_a_set": "True features in a set",
        "coef_covered": "Coefficient intervals",
        "warned": "Warned",
    }

    def rows() -> Iterator[list[str]]:
        for name in PLANTINGS:
            found = outcomes[name] = study.repeat(runner, assess, options.repeats, name, *data)
            yield [name, *(study.mean(found[key]) for key in columns)]
            if options.released and name.startswith("n3") and len(found["in_a_set"]):
                old = study.repeat(runner, assess_released, options.repeats, name, *data, options.released)
                yield ["The same, released", *(study.mean(old[key]) if key in old else "" for key in columns)]

    study.print_table(["Matrix, effects", *columns.values()], rows())
    header = [
        text
        for name in ("mouse_liver", "n3finemapping")
        for text in (f"{name}: features", "Mean probability", "Share true")
    ]
    study.print_table(["Probability", *header], calibration(outcomes))


def modules(options: argparse.Namespace, runner: Runner) -> None:
    def row(name: str) -> list[str]:
        shared = options.repeats // 5, name, options.seed, options.data
        errors = study.repeat(runner, assess, *shared)["squared_error"]
        if not options.released:
            return [name, study.mean(errors, 2), "", ""]
        old = study.repeat(runner, assess_released, *shared, options.released)["squared_error"]
        return [name, study.mean(errors, 2), study.mean(old, 2), study.ratio(errors, old)]

    study.print_table(["Matrix", "Summed squared error", "Released", "Ratio"], map(row, MODULES))


def noise(options: argparse.Namespace, runner: Runner) -> None:
    def row(name: str, screen: int | None, repeats: int) -> list[str]:
        found = study.repeat(runner, search, repeats, name, options.seed, options.data, {"screen": screen})
        return [
            name + (f", screened to {screen}" if screen else ""),
            str(repeats),
            study.mean(found["false"]),
        ]

    kinds = [(name, None, 5 * options.repeats // 2) for name in SMALL_NOISE]
    screened = [("mouse_liver, noise", screen, options.repeats) for screen in (20, 200)]
    study.print_table(["Data", "Fits", "False features"], (row(*kind) for kind in [*kinds, *screened]))


if __name__ == "__main__":
    study.run_parts(__doc__, 200, planted, modules, noise)
