"""Prediction on real data: ten-fold error against LassoCV, and the protocol of the paper's Table 2.

python -m benchmarks.prediction [--repeats 5] [--splits 100]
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

from benchmarks import study
from benchmarks.datasets import public
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.pipeline.cv import cross_validate, draw_splits
from ecap_dask.settings import Settings

SPARSE = [
    ("mouse_liver", "PEPCK"),
    ("mouse_liver", "GPAT"),
    ("mouse_liver", "SCD1"),
    ("riboflavin", "q_RIBFLV"),
]
DENSE = [("wheat", "yield_env1")]


def penalised(folder: Path, name: str, response: str, test: np.ndarray) -> Arrays:
    """Squared errors of lasso on raw and on standardised columns, and of ridge."""
    X, table = public(folder, name)
    y, train = table[response].to_numpy(), np.delete(np.arange(len(X)), test)
    models = {
        "raw": LassoCV(cv=5),
        "standardised": make_pipeline(StandardScaler(), LassoCV(cv=5)),
        "ridge": make_pipeline(StandardScaler(), RidgeCV(np.logspace(0, 6, 25))),
    }
    with warnings.catch_warnings(action="ignore"):
        return {
            key: (y[test] - model.fit(X[train], y[train]).predict(X[test])) ** 2
            for key, model in models.items()
        }


def against_lasso(options: argparse.Namespace, runner: Runner) -> Iterator[list[str]]:
    ratios = []
    for name, response in SPARSE + DENSE:
        X, table = public(options.data, name)
        dataset = from_arrays(X, table[response].to_numpy())
        repeats = options.repeats if (name, response) in SPARSE else 1  # wheat has ten times the samples
        average, selected = (
            cross_validate(dataset, Settings(seed=options.seed, prediction=kind), runner, repeats=repeats)
            for kind in ("average", "selected")
        )
        splits, _ = draw_splits(len(X), options.seed, repeats=repeats)
        others = list(runner.map("penalised", penalised, splits, shared=(options.data, name, response)))
        errors = np.array([np.concatenate([each[key] for each in others]).mean() for key in others[0]])
        ratios.append(average.error / errors[:2])
        figures = [selected.error, *errors, average.mean_error, *ratios[-1]]
        yield [
            f"{name} {response}",
            f"{average.error:.3f} ({average.standard_error:.3f})",
            *(f"{v:.3f}" for v in figures),
        ]
    geometric = np.exp(np.log(ratios[: len(SPARSE)]).mean(axis=0))
    yield ["Geometric mean, without wheat", *[""] * 6, *(f"{ratio:.3f}" for ratio in geometric)]


def table2(options: argparse.Namespace, runner: Runner) -> Iterator[list[str]]:
    X, table = public(options.data, "mouse_liver")
    for response in ("PEPCK", "GPAT"):
        for label, screen, covariates in (("1,999 and sex", 1999, table[["sex"]]), ("all", None, None)):
            dataset = from_arrays(X, table[response].to_numpy(), covariates)
            row = [response, label]
            for choices in ({}, study.AS_IN_THE_PAPER):
                settings = Settings(seed=options.seed, screen=screen, **choices)
                found = cross_validate(dataset, settings, runner, repeats=options.splits, test_size=5)
                row += [
                    f"{found.error:.3f} ({found.standard_error:.3f})",
                    f"{found.size:.2f} ({found.size_standard_error:.2f})",
                ]
            yield [*row, f"{found.mean_error:.3f}"]


def main() -> None:
    parser = study.parser(__doc__, repeats=5)
    parser.add_argument("--splits", type=int, default=100)
    options = parser.parse_args()
    with study.running(options) as runner:
        errors = ["ECAP", "ECAP, selected model", "LassoCV", "LassoCV, standardised", "Ridge", "Mean"]
        study.print_table(
            ["Data", *errors, "Over LassoCV", "Over standardised"], against_lasso(options, runner)
        )
        header = [
            "Response",
            "Features",
            "Default: error",
            "Size",
            "Paper preset: error",
            "Size",
            "Mean's error",
        ]
        study.print_table(header, table2(options, runner))


if __name__ == "__main__":
    main()
