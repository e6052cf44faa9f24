"""Two classes: prediction and shuffled labels on tumour sets, planted effects on genotypes, and time.

python -m benchmarks.binary [--studies brier shuffled planted rare time] [--repeats 60] [--shuffles 15]
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from benchmarks import study
from benchmarks.datasets import public
from benchmarks.timing import hardware
from ecap_dask import ECAPClassifier
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays

TUMOURS = ("alon", "golub", "singh", "west")
STUDIES = ("brier", "shuffled", "planted", "rare", "time")
FOLDS, ROUNDS = 5, 5  # with under 100 samples, a ratio depends much on the draw of the folds
EFFECTS = np.array([0.6, -0.6, 0.6])  # log odds ratios per standard deviation


def tumours(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    X, table = public(folder, name)
    return X, np.unique(table["class"], return_inverse=True)[1]


def ecap(X: np.ndarray, y: np.ndarray, seed: int) -> ECAPClassifier:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return ECAPClassifier(random_state=seed).fit(X, y)


def lasso(X: np.ndarray, y: np.ndarray, seed: int) -> Any:
    """Scikit-learn's own grid and folds, with its quicker solver for this penalty."""
    options: dict[str, Any] = {"solver": "liblinear", "scoring": "neg_log_loss", "random_state": seed}
    by_ratio = LogisticRegressionCV().get_params().get("penalty") != "l2"  # from scikit-learn 1.8
    options |= {"l1_ratios": [1.0]} if by_ratio else {"penalty": "l1"}
    with warnings.catch_warnings(action="ignore"):
        return make_pipeline(StandardScaler(), LogisticRegressionCV(**options)).fit(X, y)


def held_out(name: str, seed: int, folder: Path, number: int) -> Arrays:
    (X, y), (draw, fold) = tumours(folder, name), divmod(number, FOLDS)
    train, test = list(StratifiedKFold(FOLDS, shuffle=True, random_state=seed + draw).split(X, y))[fold]
    fits = {"ecap": ecap(X[train], y[train], fold), "lasso": lasso(X[train], y[train], fold)}
    errors = {method: (found.predict_proba(X[test])[:, 1] - y[test]) ** 2 for method, found in fits.items()}
    return errors | {"base": (y[train].mean() - y[test]) ** 2}


def shuffled(name: str, seed: int, folder: Path, number: int) -> Arrays:
    X, y = tumours(folder, name)
    found = ecap(X, np.random.default_rng([seed, number]).permutation(y), number)
    return {"selected": np.array(len(found.selected_)), "sets": np.array(len(found.credible_sets_))}


def plant(
    X: np.ndarray, effects: np.ndarray, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Labels with about this share of cases, and the columns that cause them."""
    causal = rng.choice(np.flatnonzero(X.std(axis=0) > 0), len(effects), replace=False)
    odds = StandardScaler().fit_transform(X[:, causal]) @ effects
    shift = brentq(lambda shift: expit(odds + shift).mean() - share, -30, 30)
    return (rng.random(len(X)) < expit(odds + shift)).astype(int), causal


def planted(share: float, seed: int, folder: Path, number: int) -> Arrays:
    X, rng = public(folder, "n3finemapping")[0], np.random.default_rng([seed, round(100 * share), number])
    y, causal = plant(X, EFFECTS * rng.uniform(1, 2, len(EFFECTS)), share, rng)
    arrays = {}
    for family, found in (("binary", ecap(X, y, number)), ("gaussian", study.fit(X, y, number))):
        sets = found.credible_sets_
        arrays[f"{family} covers"] = np.array([np.isin(causal, members).any() for members in sets], bool)
        arrays[f"{family} found"] = np.array(sum(np.isin(causal, members).sum() for members in sets))
    return arrays


def rare_null(seed: int, number: int) -> Arrays:
    """5 to 25 cases in 1,000, and 500 variants of which most have a few carriers."""
    rng = np.random.default_rng([seed, 1000, number])
    X = rng.binomial(2, np.exp(rng.uniform(np.log(0.0005), np.log(0.05), 500)), (1000, 500))
    found = ecap(X, rng.permutation(1000) < rng.integers(5, 26), number)
    return {"sets": np.array(len(found.credible_sets_)), "factor": np.array(found.result_.log_bayes_factor)}


def rare_rows(runner: Runner, seed: int) -> Iterator[list[str]]:
    found = study.repeat(runner, rare_null, 100, seed)
    yield ["100", study.mean(found["sets"]), f"{found['factor'].max():.1f}"]


def brier_rows(runner: Runner, seed: int, folder: Path) -> Iterator[list[str]]:
    ratios = []
    for name in TUMOURS:
        errors = study.repeat(runner, held_out, FOLDS * ROUNDS, name, seed, folder)
        ratios.append(errors["ecap"].mean() / errors["lasso"].mean())
        yield [
            name,
            *(f"{errors[kind].mean():.3f}" for kind in ("ecap", "lasso", "base")),
            f"{ratios[-1]:.2f}",
        ]
    yield ["Geometric mean", "", "", "", f"{np.exp(np.log(ratios).mean()):.3f}"]


def shuffled_rows(runner: Runner, repeats: int, seed: int, folder: Path) -> Iterator[list[str]]:
    found = {name: study.repeat(runner, shuffled, repeats, name, seed, folder) for name in TUMOURS}
    found["All"] = {
        key: np.concatenate([each[key] for each in found.values()]) for key in ("selected", "sets")
    }
    for name, counts in found.items():
        yield [name, str(len(counts["sets"])), study.mean(counts["selected"]), study.mean(counts["sets"])]


def planted_rows(runner: Runner, repeats: int, seed: int, folder: Path) -> Iterator[list[str]]:
    for share in (0.5, 0.1):
        found = study.repeat(runner, planted, repeats, share, seed, folder)
        for family in ("binary", "gaussian"):
            covers, hits = found[f"{family} covers"], found[f"{family} found"].sum()
            yield [
                f"{share:g}",
                family,
                str(len(covers)),
                study.mean(covers),
                f"{hits} of {repeats * len(EFFECTS)}",
            ]


def time_rows(folder: Path) -> Iterator[list[str]]:
    """The median of three turns each, after one that compiles or loads the kernels."""
    (X, y), seconds = tumours(folder, "singh"), np.zeros((4, 2))
    with threadpool_limits(1):
        for turn, method in np.ndindex(seconds.shape):
            start = time.process_time()
            (ecap, lasso)[method](X, y, turn)
            seconds[turn, method] = time.process_time() - start
    ours, theirs = np.median(seconds[1:], axis=0)
    yield [f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"]


def main() -> None:
    parser = study.parser(__doc__, repeats=60)
    parser.add_argument("--shuffles", type=int, default=15, help="for each tumour set")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    options = parser.parse_args()
    where = options.seed, options.data
    print(hardware())
    with study.running(options) as runner:
        tables = {
            "brier": (
                ["Brier score", "ECAP", "L1 logistic", "Base rate", "Ratio"],
                brier_rows(runner, *where),
            ),
            "shuffled": (
                ["Shuffled labels", "Fits", "Selected", "Credible sets"],
                shuffled_rows(runner, options.shuffles, *where),
            ),
            "planted": (
                ["Share of cases", "Family", "Sets", "With a causal variant", "Causal variants in a set"],
                planted_rows(runner, options.repeats, *where),
            ),
            "rare": (
                ["Fits with a rare class", "Credible sets", "Largest log Bayes factor"],
                rare_rows(runner, options.seed),
            ),
            "time": (["CPU seconds on singh, ECAP", "L1 logistic", "Ratio"], time_rows(options.data)),
        }
        for name in options.studies:
            study.print_table(*tables[name])


if __name__ == "__main__":
    main()
