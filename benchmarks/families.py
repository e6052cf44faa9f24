"""Survival times and several classes: prediction beside penalised fits, planted effects, and time.

python -m benchmarks.families [--only cohorts planted classes speed] [--repeats 30]
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler, scale
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv
from threadpoolctl import threadpool_limits

from benchmarks import study
from benchmarks.datasets import public
from benchmarks.timing import hardware
from ecap_dask import ECAPClassifier, ECAPRegressor, ECAPSurvival
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays

COHORTS, FOLDS = ("dlbcl", "chop", "sorlie"), 5
EFFECTS = np.array([0.8, -0.8, 0.8])  # log hazard ratios per standard deviation
Penalties = Callable[[np.ndarray, np.ndarray], np.ndarray]  # gives coefficients, a column for each


def _quietly(estimator: Any, X: np.ndarray, y: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return estimator.fit(X, y)


def _partial_likelihoods(linear: np.ndarray, y: np.ndarray) -> np.ndarray:
    at_risk, risks = y["time"] >= y["time"][y["event"], None], np.exp(linear - linear.max(axis=0))
    return np.log(risks[y["event"]] / (at_risk @ risks) + 1e-300).sum(axis=0)


def _tuned(path: Penalties, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The coefficients at the penalty with the best partial likelihood in three inner folds."""
    folds = KFold(3, shuffle=True, random_state=0).split(X)
    scores = sum(_partial_likelihoods(X[test] @ path(X[train], y[train]), y[test]) for train, test in folds)
    return path(X, y)[:, np.argmax(scores)]


def lasso(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    first = _quietly(CoxnetSurvivalAnalysis(l1_ratio=1, n_alphas=2, alpha_min_ratio=0.9), X, y).alphas_[0]

    def path(X: np.ndarray, y: np.ndarray) -> np.ndarray:
        coef = _quietly(
            CoxnetSurvivalAnalysis(l1_ratio=1, alphas=first * np.geomspace(1, 0.15, 20)), X, y
        ).coef_
        return np.pad(coef, ((0, 0), (0, 20 - coef.shape[1])), mode="edge")  # a path can stop early

    return _tuned(path, X, y)


def ridge(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """On the principal components, which gives the same fit."""
    left, singular, right = np.linalg.svd(X, full_matrices=False)

    def path(own: np.ndarray, y: np.ndarray) -> np.ndarray:
        alphas = X.shape[1] * np.geomspace(30, 0.1, 8)
        fit = CoxnetSurvivalAnalysis(l1_ratio=1e-9, alphas=alphas / len(own))
        coef = _quietly(fit, own, y).coef_
        return np.pad(coef, ((0, 0), (0, len(alphas) - coef.shape[1])), mode="edge")

    return right.T @ _tuned(path, left * singular, y)


def concordances(name: str, folder: Path, number: int) -> Arrays:
    X, table = public(folder, name)
    y, (draw, fold) = Surv.from_arrays(table["event"], table["time"]), divmod(number, FOLDS)
    train, test = list(KFold(FOLDS, shuffle=True, random_state=draw).split(X))[fold]
    Z = StandardScaler().fit(X[train]).transform(X)
    risks = {"ECAP": _quietly(ECAPSurvival(random_state=fold), X[train], y[train]).predict(X[test])}
    risks |= {
        "Cox lasso": Z[test] @ lasso(Z[train], y[train]),
        "Cox ridge": Z[test] @ ridge(Z[train], y[train]),
    }
    held_out = y["event"][test], y["time"][test]
    return {method: np.array(concordance_index_censored(*held_out, own)[0]) for method, own in risks.items()}


def cohorts(options: argparse.Namespace, runner: Runner) -> None:
    found = {name: study.repeat(runner, concordances, FOLDS, name, options.data) for name in COHORTS}
    methods = list(found[COHORTS[0]])
    rows = [[name, *(study.mean(own[method]) for method in methods)] for name, own in found.items()]
    means = (f"{np.mean([own[method] for own in found.values()]):.3f}" for method in methods)
    study.print_table(["Concordance", *methods], [*rows, ["Mean", *means]])


def planted_times(rng: np.random.Generator, linear: np.ndarray) -> np.ndarray:
    """About a third are censored."""
    times, ends = rng.exponential(size=len(linear)) / np.exp(linear), rng.exponential(2.5, len(linear))
    return Surv.from_arrays(times < ends, np.minimum(times, ends))


def recovered(name: str, seed: int, folder: Path, number: int) -> Arrays:
    X, rng = scale(public(folder, name)[0]), np.random.default_rng([seed, number])
    coef = rng.permutation(np.pad(EFFECTS, (0, X.shape[1] - len(EFFECTS))))
    y = planted_times(rng, X @ coef)
    chosen = {
        "ECAP": _quietly(ECAPSurvival(random_state=number), X, y).selected_,
        "Cox lasso": np.flatnonzero(lasso(X, y)),
    }
    return {
        f"{method}/{key}": value
        for method, own in chosen.items()
        for key, value in study.recovery(own, coef).items()
    }


def planted(options: argparse.Namespace, runner: Runner) -> None:
    found = {
        name: study.repeat(runner, recovered, options.repeats, name, options.seed, options.data)
        for name in COHORTS[1:]
    }
    rows = (
        [
            name,
            method,
            *(study.mean(1.0 * own[f"{method}/{key}"], 2) for key in ("exact", "superset", "false")),
        ]
        for name, own in found.items()
        for method in ("ECAP", "Cox lasso")
    )
    study.print_table(["Genes of", "Method", "Exactly the three", "All three", "False genes"], rows)


def accuracies(seed: int, folder: Path, number: int) -> Arrays:
    X, table = public(folder, "khan")
    y, (draw, fold) = table["y"].to_numpy(str), divmod(number, FOLDS)
    train, test = list(StratifiedKFold(FOLDS, shuffle=True, random_state=seed + draw).split(X, y))[fold]
    Z = StandardScaler().fit(X[train]).transform(X)
    by_ratio = LogisticRegressionCV().get_params().get("penalty") != "l2"  # from scikit-learn 1.8
    penalty: dict[str, Any] = {"l1_ratios": [1.0]} if by_ratio else {"penalty": "l1"}
    peer = LogisticRegressionCV(
        Cs=[0.1, 1, 10], cv=3, solver="saga", tol=1e-3, scoring="neg_log_loss", random_state=0, **penalty
    )
    fits = {"ECAP": ECAPClassifier(random_state=fold), "L1 multinomial": peer}
    return {
        method: _quietly(fit, Z[train], y[train]).predict(Z[test]) == y[test] for method, fit in fits.items()
    }


def classes(options: argparse.Namespace, runner: Runner) -> None:
    found = study.repeat(runner, accuracies, FOLDS, options.seed, options.data)
    study.print_table(["Accuracy", *found], [["khan", *(f"{own.mean():.3f}" for own in found.values())]])


def speed(options: argparse.Namespace, runner: Runner) -> None:
    """CPU seconds on one thread, with three planted effects."""
    rng = np.random.default_rng(options.seed)
    matrices = {name: scale(public(options.data, name)[0]) for name in (*COHORTS, "n3finemapping")}
    shapes = (1000, 3000), (8000, 80), (32_000, 80), (128_000, 80)
    matrices |= {f"normal {n}": rng.normal(size=(n, p)) for n, p in shapes}

    def row(name: str, X: np.ndarray) -> list[str]:
        seconds = np.zeros(2)
        for seed in range(3 if X.size < 2e6 else 1):
            linear = X[:, rng.choice(X.shape[1], 3, replace=False)] @ EFFECTS
            each = (
                (ECAPRegressor, linear + 1.3 * rng.normal(size=len(X))),
                (ECAPSurvival, planted_times(rng, linear)),
            )
            for k, (estimator, y) in enumerate(each):
                start = time.process_time()
                _quietly(estimator(random_state=seed), X, y)
                seconds[k] += time.process_time() - start
        return [
            name.split()[0],
            f"{len(X):,} × {X.shape[1]:,}",
            *(f"{own / (seed + 1):.2f}" for own in seconds),
            f"{seconds[1] / seconds[0]:.1f}",
        ]

    with threadpool_limits(1):
        row("Loading the kernels", matrices["sorlie"])
        study.print_table(["X", "Shape", "Gaussian", "Cox", "Ratio"], map(row, matrices, matrices.values()))
    print(hardware())


if __name__ == "__main__":
    study.run_parts(__doc__, 30, cohorts, planted, classes, speed)
