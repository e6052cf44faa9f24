"""Fits to time. They use only public names, so that any checkout of the package can run them.

As a program, this reads a workload's name, number and repeat from each line. It answers with CPU seconds, the
probability of any effect, and the inclusion probabilities.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask import ECAPClassifier, ECAPRegressor, simulate

EUROPE = ["CEU", "TSI", "FIN", "GBR", "IBS"]
Job = Callable[[], Any]


@cache
def europeans(data: Path, varying: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The variants of ``kg_chr20`` that vary among its 503 Europeans, and their positions."""
    from bed_reader import open_bed

    bed = open_bed(data / "kg_chr20" / "chr20.bed")
    X = bed.read(np.s_[np.isin(bed.fid, EUROPE), :], dtype="int8", order="C")
    varies = np.ptp(X, axis=0) >= varying
    return X[:, varies], bed.bp_position[varies]


def with_causal(X: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A response, and its causal variants. Each adds 2, 5 or 10% of the noise's variance."""
    true = rng.choice(X.shape[1], count, replace=False)
    effects = np.sqrt(rng.choice([0.02, 0.05, 0.1], count)) * rng.choice([-1, 1], count)
    return X[:, true] @ (effects / X[:, true].std(axis=0)) + rng.normal(size=len(X)), true


def window(data: Path, width: int, seed: int, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y and the causal variants, of which there are 0 to 3."""
    X, rng = europeans(data)[0], np.random.default_rng([seed, width, number])
    start = rng.integers(X.shape[1] - width)
    X = np.ascontiguousarray(X[:, start : start + width])
    return X, *with_causal(X, number % 4, rng)


@cache
def _real(folder: Path) -> tuple[np.ndarray, pd.DataFrame]:
    X = pd.read_csv(folder / "X.csv.gz", index_col=0, engine="pyarrow")
    return np.ascontiguousarray(X, float), pd.read_csv(folder / "y.csv", index_col=0).loc[X.index]


def _adjusted(covariates: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, Any]:
    X, others = rng.binomial(2, rng.uniform(0.05, 0.5, 5000), (392, 5000)), rng.normal(size=(392, 40))
    odds = (X[:, :3] - X[:, :3].mean(axis=0)) @ [1.0, -1.0, 1.0] + others[:, :2] @ [0.5, -0.5]
    return X, rng.logistic(size=392) < odds, others[:, :covariates] if covariates else None


def job(name: str, number: int, data: Path, seed: int, repeat: int = 0) -> Job:
    """``name`` is ``window:WIDTH``, ``case:N``, ``covariates:N``, or ``DATA_SET:RESPONSE``."""
    (kind, which), state = name.split(":"), number + 1000 * repeat
    if kind == "window":
        X, y, _ = window(data, int(which), seed, number)
        return partial(ECAPRegressor(background="none", random_state=state).fit, X, y)
    if kind == "case":
        return partial(ECAPRegressor(random_state=state).fit, *simulate(int(which), seed + number)[:2])
    if kind == "covariates":
        arguments = _adjusted(int(which), np.random.default_rng([seed, number]))
        return partial(ECAPClassifier(random_state=state).fit, *arguments)
    X, table = _real(data / kind)
    estimator = ECAPClassifier if which == "class" else ECAPRegressor
    return partial(estimator(random_state=state).fit, X, table[which].to_numpy())


def main() -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name, number, repeat = line.split()
        fit = job(name, int(number), Path(sys.argv[1]), int(sys.argv[2]), int(repeat))
        start = time.process_time()
        found = fit()
        seconds, any_effect = time.process_time() - start, found.result_.probability_of_any_effect
        print(seconds, any_effect, *found.inclusion_probabilities_.round(5), flush=True)


if __name__ == "__main__":
    main()
