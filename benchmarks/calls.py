"""A scan's p-values and calls, on real genotypes with awkward null traits; and learnt prior weights.

python -m benchmarks.calls [--only nulls weights intervals]
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import datasets, finemap, study, workloads
from ecap_dask import Scan, scan
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays

KINDS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "normal": lambda latent, rng: latent,
    "log-normal": lambda latent, rng: np.exp(latent),
    "t₃": lambda latent, rng: latent + rng.standard_t(3, latent.shape),
    "counts": lambda latent, rng: 1.0 * rng.poisson(np.exp(0.7 * latent)),
    "90% zeros": lambda latent, rng: np.maximum(latent - np.quantile(latent, 0.9, axis=0), 0),
    "rare cases": lambda latent, rng: 1.0 * (latent + rng.normal(size=latent.shape) > 2.5),
}
SETTINGS = "Plain", "Strong covariates", "Relatives", "Unequal strata", "Imperfect weights", "Large sibships"
_BRIEF: dict[str, Any] = {"max_size": 1, "n_chains": 1, "lam": 0.0}  # no p-value depends on the search
_WIDTH = 200


def null_traits(seed: int, data: Path, count: int, number: int) -> Arrays:
    """A fifth as many true traits come after the null ones."""
    (setting, kind), rng = divmod(number, len(KINDS)), np.random.default_rng([seed, number])
    total, given = count + count // 5, dict[str, Any]()
    if SETTINGS[setting] == "Relatives":
        whole = datasets.public(data, "bglr_mice")[0][:300]
        others = whole[:, 1000:][:, whole[:, 1000:].std(axis=0) > 0]
        others = (others - others.mean(axis=0)) / others.std(axis=0) / np.sqrt(others.shape[1])
        X, given = whole[:, 300 : 300 + _WIDTH], {"kinship": others @ others.T}
        latent = others @ rng.normal(size=(others.shape[1], total)) + rng.normal(size=(300, total))
    elif SETTINGS[setting] == "Large sibships":
        sibship = np.arange(200) // 20
        parents = (rng.random((10, 2, 2, _WIDTH)) < rng.uniform(0.05, 0.5, _WIDTH))[sibship]
        X = np.where(rng.random((200, 2, _WIDTH)) < 0.5, parents[:, 0], parents[:, 1]).sum(axis=1)
        given = {"kinship": (sibship[:, None] == sibship) + np.eye(200)}
        latent = rng.normal(size=(10, total))[sibship] + 1.5 * rng.normal(size=(200, total))
    else:
        X, latent = workloads.europeans(data)[0][::3, 2000 : 2000 + _WIDTH], rng.normal(size=(168, total))
    if SETTINGS[setting] == "Strong covariates":
        given = {"covariates": rng.normal(size=(168, 10))}
        latent += given["covariates"] @ rng.normal(size=(10, total)) / 2
    if SETTINGS[setting] == "Unequal strata":  # the last quarter has another region's frequencies
        other = np.arange(168)[:, None] >= 126
        X = np.where(other, workloads.europeans(data)[0][::3, 3000 : 3000 + _WIDTH], X)
        given, latent = {"covariates": 1.0 * other}, np.where(other, 2 * latent + 1, latent)
    if SETTINGS[setting] == "Imperfect weights" and list(KINDS)[kind] != "rare cases":  # they take none
        depth = np.exp(rng.normal(size=168))
        given = {"weights": depth}
        latent += rng.normal(size=(168, total)) / np.sqrt(depth * np.mean(1 / depth))[:, None]
    common = X[:, X.std(axis=0) > 0.5]
    latent[:, count:] += 1.5 * (common - common.mean(axis=0))[:, rng.choice(common.shape[1], total - count)]
    name, shape = list(KINDS.items())[kind]
    family: dict[str, Any] = {"family": "binary"} if name == "rare cases" else {}
    found = scan(
        X, shape(latent / latent[:, :count].std(), rng), **given, **family, **_BRIEF, random_state=seed
    ).traits
    p, called = found["p_value"][:count].dropna(), found["significant"]
    return {
        "row": np.array([[len(p), (p <= 0.05).sum(), (p <= 0.001).sum(), called[:count].sum(), called.sum()]])
    }


def nulls(options: argparse.Namespace, runner: Runner) -> None:
    cells = len(SETTINGS) * len(KINDS)
    found = study.repeat(runner, null_traits, cells, options.seed, options.data, options.repeats // 6)["row"]
    groups = {name: found[i * len(KINDS) : (i + 1) * len(KINDS)] for i, name in enumerate(SETTINGS)}
    groups |= {name: found[i :: len(KINDS)] for i, name in enumerate(KINDS)}
    sums = {name: rows.sum(axis=0) for name, rows in (groups | {"All": found}).items()}
    rows = (
        [name, s[0], f"{s[1] / s[0]:.3f}", f"{s[2] / s[0]:.4f}", f"{s[3]} of {s[4]}"]
        for name, s in sums.items()
    )
    study.print_table(["Null traits", "Number", "p ≤ 0.05", "p ≤ 0.001", "Among the calls at 0.05"], rows)
    shares = found[:, 1] / found[:, 0]
    worst = f"{SETTINGS[shares.argmax() // len(KINDS)]}, {list(KINDS)[shares.argmax() % len(KINDS)]}"
    print(f"The largest share at 0.05 of the {cells} cells: {shares.max():.3f} ({worst})")


def enriched(
    data: Path, count: int, rng: np.random.Generator
) -> tuple[Callable[..., Scan], list[Any], pd.DataFrame]:
    """A function that scans, each trait's causal variants, and eleven annotations. The first matters."""
    X = workloads.europeans(data)[0]
    p = X.shape[1]
    marks, at = rng.random((p, 11)) < 0.1, np.sort(rng.integers(_WIDTH // 2, p - _WIDTH // 2, count))
    traits, causal = rng.normal(size=(len(X), count)), []
    for i, centre in enumerate(at):
        near = centre + np.arange(-_WIDTH // 2, _WIDTH // 2 + 1)
        chances = 1 + 9.0 * marks[near, 0]
        causal.append(rng.choice(near, rng.integers(1, 3), replace=False, p=chances / chances.sum()))
        traits[:, i] += X[:, causal[-1]] @ (
            np.sqrt(rng.choice([0.05, 0.1], len(causal[-1]))) / X[:, causal[-1]].std(axis=0)
        )
    places = pd.DataFrame({"chromosome": 20, "position": 1 + np.arange(p)}).rename(index="x{}".format)
    own = places.iloc[at].set_axis([f"y{i}" for i in range(count)])

    def run(**options: Any) -> Scan:
        return scan(
            X, traits, window=_WIDTH // 2, positions=own, variant_positions=places, random_state=0, **options
        )

    return run, causal, pd.DataFrame(marks.astype(int), places.index).add_prefix("a")


def weights(options: argparse.Namespace, runner: Runner) -> None:
    run, causal, marks = enriched(options.data, options.repeats, np.random.default_rng(options.seed))

    def row(name: str, given: Any) -> list[Any]:
        start, found = time.perf_counter(), run(annotations=given, client=runner.client)
        sets: list[list[Any]] = [[] for _ in causal]
        for (trait, _), own in found.credible_sets.groupby(["trait", "credible_set"])["position"]:
            sets[int(trait[1:])].append(own.to_numpy() - 1)
        effect = (
            ""
            if found.enrichment is None
            else "{:.1f} ({:.1f} to {:.1f})".format(*found.enrichment.iloc[0, 3:6])
        )
        return [name, *finemap.figures(sets, causal)[:3], f"{time.perf_counter() - start:.0f}", effect]

    choices = {"None": None, "One, enriched tenfold": marks[["a0"]], "Ten useless": marks.drop(columns="a0")}
    header = ["Annotations", "Coverage", "Power", "Size", "Seconds", "The first's enrichment"]
    study.print_table(header, (row(*each) for each in choices.items()))


def interval_covers(seed: int, data: Path, number: int) -> Arrays:
    run, _, marks = enriched(data, 40, np.random.default_rng([seed, 1, number]))
    table = run(annotations=marks[["a0"]], n_chains=4, max_size=3).enrichment
    assert table is not None
    return {"covers": np.array(table["lower"][0] <= 10 <= table["upper"][0])}


def intervals(options: argparse.Namespace, runner: Runner) -> None:
    found = study.repeat(runner, interval_covers, options.repeats // 30, options.seed, options.data)["covers"]
    study.print_table(
        ["Scans of 40 traits", "Intervals that cover the enrichment"], [[len(found), study.mean(found)]]
    )


if __name__ == "__main__":
    study.run_parts(__doc__, 1000, nulls, weights, intervals)
