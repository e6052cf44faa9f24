"""What the accuracy studies share: their options, their Dask tasks and their tables."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.datasets import DEFAULT_FOLDER
from ecap_dask import ECAPRegressor
from ecap_dask.clusters.clients import connect
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.runs.checkpoints import Checkpoints

REPORTING_SEED = 2026  # no default was chosen on data from this seed
# The paper describes a single search. Its plug-in σ² can also lead to huge models, which are slow to score.
AS_IN_THE_PAPER: dict[str, Any] = {"preset": "paper", "n_chains": 1}


def parser(description: str | None, repeats: int, seed: int = REPORTING_SEED) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("--repeats", type=int, default=repeats)
    options.add_argument("--seed", type=int, default=seed)
    options.add_argument("--data", type=Path, default=DEFAULT_FOLDER, help="the folder of public data sets")
    options.add_argument("--scheduler", default="processes", help="threads, processes or an address")
    options.add_argument("--workers", type=int)
    options.add_argument("--checkpoints", type=Path, help="a folder that lets a stopped study continue")
    return options


@contextmanager
def running(options: argparse.Namespace) -> Iterator[Runner]:
    cluster = ClusterOptions(options.scheduler, options.workers)
    with connect(cluster) as connection:
        checkpoints = options.checkpoints and Checkpoints(options.checkpoints)
        yield Runner(connection.client, threads=cluster.local_workers, checkpoints=checkpoints)


def run_parts(
    description: str | None, repeats: int, *parts: Callable[[argparse.Namespace, Runner], None]
) -> None:
    """The command line of a study with several tables."""
    arguments, names = parser(description, repeats), [part.__name__ for part in parts]
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    arguments.add_argument("--released", type=Path, help="a checkout of a release, to compare with")
    options = arguments.parse_args()
    with running(options) as runner:
        for part in parts:
            if part.__name__ in options.only:
                part(options, runner)


def repeat(runner: Runner, trial: Callable[..., Arrays], repeats: int, *shared: Any) -> Arrays:
    """``trial(*shared, number)`` for each number, with the arrays of one name joined end to end."""
    outcomes = list(runner.map(trial.__name__, trial, range(repeats), shared=shared))
    return {name: np.concatenate([np.atleast_1d(each[name]) for each in outcomes]) for name in outcomes[0]}


def fit(X: Any, y: np.ndarray, seed: int, **settings: Any) -> ECAPRegressor:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return ECAPRegressor(random_state=seed, **settings).fit(X, y)


def wants_chains(told: Iterable[str]) -> bool:
    return any("More chains" in warning for warning in told)


def recovery(selected: np.ndarray, coef: np.ndarray) -> Arrays:
    size, true, hits = len(selected), np.count_nonzero(coef), np.count_nonzero(coef[selected])
    return {
        "exact": np.array(hits == true == size),
        "superset": np.array(hits == true),
        "size": np.array(size),
        "false": np.array(size - hits),
        "f1": np.array(2 * hits / (size + true) if size + true else 1.0),
    }


def mean(values: np.ndarray, digits: int = 3) -> str:
    """With its standard error."""
    if len(values) < 2:
        return "" if len(values) == 0 else f"{values[0]:.{digits}f}"
    return f"{values.mean():.{digits}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{digits}f})"


def ratio(values: np.ndarray, others: np.ndarray) -> str:
    """Of the means of paired values, with its standard error."""
    centre = values.mean() / others.mean()
    return mean(centre + (values - centre * others) / others.mean(), 2)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
