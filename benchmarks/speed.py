"""Speed, as ratios measured in one run: warm, and on one thread unless a row says otherwise.

python -m benchmarks.speed [--data FOLDER]

Run it on an idle machine. Without the public data sets, the demo's simulation stands in for the mice.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.linear_model import LassoCV
from threadpoolctl import threadpool_limits

from benchmarks import peers, study, timing
from benchmarks.datasets import CASES, DEFAULT_FOLDER, genotypes, public, scenario
from benchmarks.million import read_once
from ecap_dask import convert, screen
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.processes import local_client
from ecap_dask.execution.runner import Runner
from ecap_dask.model.prior import Prior, draw_subsets
from ecap_dask.model.score import marginals
from ecap_dask.model.subsets import distinct, in_order
from ecap_dask.pipeline.infer import run_chains
from ecap_dask.pipeline.prepare import prepare
from ecap_dask.settings import Settings
from ecap_dask.simulation import Simulation, demo_data

Row = list[str]
SEED = study.REPORTING_SEED
_DATA_SETS = 5


def ratio(measure: str, ours: float, theirs: float, times_faster: bool = False) -> Row:
    figure = f"{theirs / ours:.2f}×" if times_faster else f"{ours / theirs:.2f}"
    return [measure, f"{ours:.3g}", f"{theirs:.3g}", figure, ""]


def fits(label: str, data: list[Simulation], known: bool, repeats: int) -> Iterator[Row]:
    """Seconds for each data set, against LassoCV's."""
    methods = {
        "Default fit": lambda X, y: study.fit(X, y, 0).selected_,
        "LassoCV": lambda X, y: np.flatnonzero(LassoCV(cv=5).fit(X, y).coef_),
        "abess": peers.abess,
        "skglm MCP": peers.mcp,
    }
    seconds = np.mean(
        [timing.interleaved([partial(m, X, y) for m in methods.values()], repeats) for X, y, _ in data],
        axis=0,
    )
    for (name, method), own in zip(methods.items(), seconds, strict=True):
        row = ratio(f"{name} {'itself' if name == 'LassoCV' else 'over LassoCV'}, {label}", own, seconds[1])
        if known:
            row[-1] = (
                f"{sum(study.recovery(method(X, y), coef)['exact'] for X, y, coef in data)} of {len(data)}"
            )
        yield row


def plain_score(columns: np.ndarray, xy: np.ndarray, model: np.ndarray, prior: Prior) -> float:
    """The marginal likelihood at one λ, as one would first write it."""
    (phi, alpha, _, _, dof), (lam,) = prior.likelihood[:5], prior.lams
    d, vectors = np.linalg.eigh(columns[model] @ columns[model].T)
    z2 = (vectors.T @ xy[model]) ** 2 / d
    w, rss = alpha * (1 / d).sum() / (d**lam).sum() * d ** (lam + 1), 1 - z2.sum()

    def loss(log_g: float) -> float:
        spread = 1 + np.exp(log_g) * w
        return np.log(spread).sum() + alpha * dof * np.log(rss + (1 - phi) ** 2 * (z2 / spread).sum())

    return -0.5 * minimize_scalar(loss, bounds=(-12, 18), method="bounded").fun


def scoring(data: Simulation) -> Row:
    """Half of the true model and five other features, as a search meets them."""
    prepared = prepare(from_arrays(data.X, data.y), Settings(seed=0), Runner())
    space, prior = prepared.target.problem.space, prepared.target.prior.at(1.0)
    others = np.flatnonzero(data.coef == 0)[
        draw_subsets(np.random.default_rng(SEED), 490, np.full(50_000, 5))
    ]
    models = space.to_groups(
        distinct(in_order(np.hstack([np.tile(np.flatnonzero(data.coef)[5:], (50_000, 1)), others])))
    )

    def plainly() -> list[float]:
        return [plain_score(space.columns, space.xy, model, prior) for model in models[:500]]

    np.testing.assert_allclose(
        marginals(space.columns, space.xy, models[:500], prior).log_joint[:, 0], plainly(), atol=1e-4
    )
    ours, plain = timing.interleaved(
        [lambda: marginals(space.columns, space.xy, models, prior), plainly], 5
    ) / [len(models), 500]
    return ratio("Size-10 models scored, against NumPy and SciPy (µs each)", 1e6 * ours, 1e6 * plain, True)


def screening(folder: Path) -> Iterator[Row]:
    rng = np.random.default_rng(SEED)
    y = rng.normal(size=1000)
    matrices = {
        "int8": genotypes(rng, 1000, 200_000),
        "float32": rng.normal(8, 1, (1000, 50_000)).astype(np.float32),
    }
    for kind, X in matrices.items():
        store = convert(X, folder / f"{kind}.zarr")
        seconds = timing.interleaved([partial(screen, store, y, 1000), partial(read_once, store)], 7)
        yield ratio(f"Screening over reading, {kind} store of 1,000 × {X.shape[1]:,}", *seconds)


def two_workers(label: str, data: Simulation, n_chains: int) -> Iterator[Row]:
    prepared = prepare(from_arrays(data.X, data.y), Settings(seed=0), Runner())

    def chains(runner: Runner) -> None:
        for _ in run_chains(prepared, range(n_chains), runner):
            pass

    with local_client(1) as one, local_client(2) as two:
        pairs = {"threads": (Runner(threads=2), Runner()), "processes": (Runner(two), Runner(one))}
        for kind, runners in pairs.items():
            seconds = timing.interleaved([partial(chains, runner) for runner in runners], 3)
            yield ratio(
                f"{n_chains:,} chains on two {kind} against one, {label}", seconds[0], seconds[1], True
            )


def commands(folder: Path, data: Path) -> Iterator[Row]:
    """Whole commands, with bytecode cached as in any installation."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    timing.ecap("simulate", "--case", 2, "--out", folder / "small", env=environment)
    files = {
        "Case 2 from CSV": (folder / "small", "y"),
        "mouse_liver from gzipped CSV": (data / "mouse_liver", "SCD1"),
    }
    for label, (source, response) in files.items():
        if not source.is_dir():
            continue
        inputs = next(source.glob("X.csv*")), "--y", source / "y.csv", "--response", response, "--workers", 1
        seconds = [
            timing.ecap("fit", *inputs, "--out", folder / f"{response}{i}", env=environment)[0]
            for i in range(6)
        ]
        if response == "y":
            yield ["First `ecap fit`, which compiles", f"{seconds[0]:.3g}", "", "", ""]
        yield [f"Warm `ecap fit` with its report, {label}", f"{np.median(seconds[1:]):.3g}", "", "", ""]


def rows(folder: Path, data: Path) -> Iterator[Row]:
    case2 = [scenario(CASES[1], number, SEED, data) for number in range(_DATA_SETS)]
    if (data / "mouse_liver").is_dir():
        X, table = public(data, "mouse_liver")
        label, wide = (
            "mouse_liver planted",
            [scenario("mouse_liver, five", i, SEED, data) for i in range(3)],
        )
        yield from fits(
            "mouse_liver SCD1", [Simulation(X, table["SCD1"].to_numpy(), np.zeros(0))], known=False, repeats=3
        )
    else:
        label, wide = "the demo's data", [demo_data(SEED)]
    yield from fits(label, wide, known=True, repeats=1)
    yield from fits("Case 2", case2, known=True, repeats=5)
    yield scoring(case2[0])
    yield from screening(folder)
    yield from two_workers(label, wide[0], 1024)
    yield from two_workers("Case 2", case2[0], 2048)
    yield from commands(folder, data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER, help="the folder of public data sets")
    options = parser.parse_args()
    print(timing.hardware())
    with (
        tempfile.TemporaryDirectory() as folder,
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore"),
    ):
        header = ["Measure", "Seconds", "Baseline", "Ratio", "True set found"]
        study.print_table(header, rows(Path(folder), options.data))


if __name__ == "__main__":
    main()
