"""Prediction on real data: ten-fold error against the lasso and ridge regression, and the paper's Table 2.

python -m benchmarks.prediction [--repeats 1] [--released CHECKOUT] [--only PART...]
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import released, study
from benchmarks.datasets import genes_as_responses, mouse_traits, public
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.pipeline.cv import cross_validate
from ecap_dask.settings import Settings

SPARSE = [
    ("mouse_liver", "PEPCK"),
    ("mouse_liver", "GPAT"),
    ("mouse_liver", "SCD1"),
    ("riboflavin", "q_RIBFLV"),
]
DENSE = [("wheat", f"yield_env{number}") for number in (1, 2, 4, 5)]
_TABLE2_SPLITS = 100


def squared_errors(folder: Path, name: str, response: str, checkout: Path | None, test: np.ndarray) -> Arrays:
    X, table = public(folder, name)
    return fold_errors(X, table[response].to_numpy(), checkout, ("LassoCV", "Ridge"), test)


def fold_errors(
    X: np.ndarray, y: np.ndarray, checkout: Path | None, peers: tuple[str, ...], test: np.ndarray
) -> Arrays:
    """The lasso and ridge regression get columns standardised within the training samples."""
    train, models = (
        np.delete(np.arange(len(X)), test),
        {"LassoCV": LassoCV(cv=5), "Ridge": RidgeCV(np.logspace(0, 6, 25))},
    )
    found = study.fit(X[train], y[train], int(test[0]))
    predicted, (lower, upper) = {"ECAP": found.predict(X[test])}, found.predict_interval(X[test]).T
    if checkout:
        predicted["Released"] = released.fit(checkout, X[train], y[train], int(test[0]), X[test]).predicted
    with warnings.catch_warnings(action="ignore"):
        for key in peers:
            predicted[key] = (
                make_pipeline(StandardScaler(), models[key]).fit(X[train], y[train]).predict(X[test])
            )
    errors = {key: (y[test] - values) ** 2 for key, values in (predicted | {"Mean": y[train].mean()}).items()}
    return errors | {"Coverage": (lower <= y[test]) & (y[test] <= upper)}


def against_lasso(options: argparse.Namespace, runner: Runner) -> None:
    methods = ["ECAP", *(["Released"] if options.released else []), "LassoCV", "Ridge", "Mean"]

    def rows() -> Iterator[list[str]]:
        errors = []
        for name, response in SPARSE + DENSE:
            n, rng = len(public(options.data, name)[0]), np.random.default_rng(options.seed)
            tests = [test for _ in range(options.repeats) for test in np.array_split(rng.permutation(n), 10)]
            found = list(
                runner.map(
                    "Folds", squared_errors, tests, shared=(options.data, name, response, options.released)
                )
            )
            means = [np.concatenate([each[key] for each in found]).mean() for key in [*methods, "Coverage"]]
            errors.append(means[:-1])
            yield [f"{name} {response}", *(f"{value:.3f}" for value in means)]
        logs = np.log(errors)
        for label, own, baseline in (
            ("All, over LassoCV", logs, "LassoCV"),
            ("Wheat, over ridge", logs[len(SPARSE) :], "Ridge"),
        ):
            ratios = np.exp((own - own[:, [methods.index(baseline)]]).mean(axis=0))
            yield [f"{label}: geometric mean", *(f"{value:.3f}" for value in ratios), ""]

    study.print_table(["Response", *methods, "Coverage of ECAP's 95% intervals"], rows())


def _table2_rows(options: argparse.Namespace, runner: Runner) -> Iterator[list[str]]:
    X, table = public(options.data, "mouse_liver")
    for response in ("PEPCK", "GPAT"):
        for label, screen, covariates in (("1,999 and sex", 1999, table[["sex"]]), ("all", None, None)):
            dataset = from_arrays(X, table[response].to_numpy(), covariates)
            row = [response, label]
            for choices in ({}, study.AS_IN_THE_PAPER):
                settings = Settings(seed=options.seed, screen=screen, **choices)
                found = cross_validate(dataset, settings, runner, repeats=_TABLE2_SPLITS, test_size=5)
                row += [
                    f"{found.error:.3f} ({found.standard_error:.3f})",
                    f"{found.size:.2f} ({found.size_standard_error:.2f})",
                ]
            yield [*row, f"{found.mean_error:.3f}"]


def small_responses(folder: Path, seed: int) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    rng = np.random.default_rng(seed)
    genes = {name: public(folder, name)[0] for name in ("mouse_liver", "riboflavin", "west")}
    return {
        "The four above": [
            (public(folder, name)[0], public(folder, name)[1][y].to_numpy()) for name, y in SPARSE
        ],
        "Other traits of mouse_liver": list(mouse_traits(folder, for_tuning=False)),
        "A variable gene, from the others": [
            one for X in genes.values() for one in genes_as_responses(X, 3, rng)
        ],
    }


def few_samples(options: argparse.Namespace, runner: Runner) -> None:
    def errors(X: np.ndarray, y: np.ndarray) -> list[float]:
        tests = np.array_split(np.random.default_rng(options.seed).permutation(len(y)), 5)
        found = list(runner.map("Folds", fold_errors, tests, shared=(X, y, options.released, ("Ridge",))))
        return [np.concatenate([each[key] for each in found]).mean() for key in ("ECAP", *others)]

    others = ["Ridge", "Mean", *(["Released"] if options.released else [])]
    found = {
        name: np.array([errors(*one) for one in own])
        for name, own in small_responses(options.data, options.seed).items()
    }
    found["All"] = np.vstack(list(found.values()))
    ratios = {name: np.exp(np.log(own[:, :1] / own[:, 1:]).mean(axis=0)) for name, own in found.items()}
    rows = ([name, len(found[name]), *(f"{ratio:.3f}" for ratio in own)] for name, own in ratios.items())
    study.print_table(["At most 120 samples", "Responses", *(f"Over {name}" for name in others)], rows)


def table2(options: argparse.Namespace, runner: Runner) -> None:
    header = ["Response", "Features", "Default: error", "Size", "Paper preset: error", "Size", "Mean's error"]
    study.print_table(header, _table2_rows(options, runner))


if __name__ == "__main__":
    study.run_parts(__doc__, 1, against_lasso, few_samples, table2)
