"""Does a cluster make it faster? A command is recorded on a real one, and replayed for more workers.

python -m benchmarks.cluster fit        [--samples 50000] [--variants 100000]
python -m benchmarks.cluster scan       [--count 20000] [--measured 2000]
python -m benchmarks.cluster loci       [--count 1000] [--measured 100]
python -m benchmarks.cluster coloc      [--count 1000]
python -m benchmarks.cluster conversion [--samples 5000] [--variants 20000] [--format vcf]

With --workers 1 2 it is run on each, which gives a real speed-up and a check of the replay. Figures for more
workers are projections: they suppose cores as fast as these, 10 Gbit/s links and a file system that keeps up.
With --measured only so many traits or loci are fitted, and a fifth as many. Their tasks are then repeated up
to --count, and the client's time is extrapolated from the two runs. --folder keeps the data and the records.
"""

from __future__ import annotations

import argparse
import multiprocessing
import pickle
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import mosaics, timing
from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.replay import Record, Stage, record, replay
from ecap_dask import convert
from ecap_dask.cli import main as ecap
from ecap_dask.scans import shared_prior, study

PROJECTED = 16, 64, 256
_SIGNALS, _Z, _POLYGENIC = 200, 10, 0.3
_GENES_SAMPLES, _LOCUS, _PANEL = 500, 1000, 2000
Work = tuple[list[Any], int]
"""A command without --out, and the bytes of its matrix."""


def _store(folder: Path, parts: Any, width: int = mosaics.REGION) -> None:
    convert(mosaics.write_plink(folder / "X", parts, width), folder / "X.zarr")
    (folder / "X.bed").unlink()


def _ids(n: int) -> pd.Index:
    return pd.Index([f"s{i}" for i in range(n)], name="id")


def fit(folder: Path, options: argparse.Namespace, rng: np.random.Generator) -> Work:
    """Families of four, with a signal for every 500 variants and a polygenic background."""
    n, p = options.samples, options.variants
    y = rng.normal(size=n) * np.sqrt(1 - _POLYGENIC)

    def parts() -> Any:
        for part in mosaics.regions(n, p, True, rng, options.data):
            small = mosaics.trait(part[:, ::10], 0, 0, 0.5, rng).genetic * np.sqrt(
                2 * _POLYGENIC * part.shape[1] / p
            )
            y[:] += small + mosaics.trait(part, max(part.shape[1] // 500, 1), _Z, 0, rng).genetic
            yield part

    _store(folder, parts())
    pd.Series(y, _ids(n), name="y").to_csv(folder / "y.csv")
    return ["fit", folder / "X.zarr", "--y", folder / "y.csv", "--response", "y", "--seed", 0], n * p


def scan(folder: Path, options: argparse.Namespace, rng: np.random.Generator) -> Work:
    """Genes 50 variants apart, each with a window of about 1,000 variants; every other gene has a signal."""
    n, count = _GENES_SAMPLES, options.count
    X = np.hstack([*mosaics.regions(n, p := max(50 * count, mosaics.REGION), False, rng, options.data)])
    _store(folder, iter([X]))
    places, traits = mosaics.positions(p).iloc[25::50][:count], rng.normal(size=(count, n))
    for gene in range(0, count, 2):
        traits[gene] += mosaics.trait(X[:, 50 * gene : 50 * gene + 50], 1, 7, 0, rng).genetic
    ends = places["position"].to_numpy()
    bed = pd.DataFrame({"#chr": places["chromosome"].to_numpy(), "start": ends - 1, "end": ends})
    bed = bed.assign(id=[f"g{i}" for i in range(count)]).join(pd.DataFrame(traits.round(3), columns=_ids(n)))
    bed.to_csv(folder / "traits.bed", sep="\t", index=False)
    return ["scan", folder / "X.zarr", "--y", folder / "traits.bed", "--window", "600kb", "--seed", 0], X.size


def loci(folder: Path, options: argparse.Namespace, rng: np.random.Generator) -> Work:
    """Loci of 1,000 variants with one to three signals, from a study of 100,000 with the panel's LD."""
    scores = []

    def parts() -> Any:
        for part in mosaics.regions(_PANEL, _LOCUS * options.count, False, rng, options.data, _LOCUS):
            Z = (part - part.mean(axis=0, dtype=np.float32)) / part.std(axis=0, dtype=np.float32).clip(1e-6)
            scores.append(mosaics.trait(part, int(rng.integers(1, 4)), _Z, 0, rng).y @ Z / np.sqrt(_PANEL))
            yield part

    _store(folder, parts(), _LOCUS)
    table = mosaics.positions(_LOCUS * options.count, _LOCUS).rename_axis("variant")
    table = table.assign(effect_allele="A", other_allele="G", z=np.concatenate(scores).round(4), n=100_000)
    table.to_csv(folder / "gwas.tsv", sep="\t")
    return ["finemap", folder / "gwas.tsv", "--reference", folder / "X.zarr", "--seed", 0], _PANEL * len(
        table
    )


def coloc(folder: Path, options: argparse.Namespace, rng: np.random.Generator) -> Work:
    """That scan with itself. Genes lie evenly, so the pairs are in proportion to them."""
    command, cells = scan(folder, options, rng)
    ecap([*map(str, command), "--out", str(out := folder / "scan")], standalone_mode=False)
    return ["coloc", out, out], cells


def conversion(folder: Path, options: argparse.Namespace, rng: np.random.Generator) -> Work:
    n, p = options.samples, options.variants
    write = mosaics.write_vcf if options.format == "vcf" else mosaics.write_plink
    return ["convert", write(folder / "X", mosaics.regions(n, p, False, rng, options.data))], n * p


KINDS: dict[str, Callable[..., Work]] = {kind.__name__: kind for kind in (fit, scan, loci, coloc, conversion)}


def _apart(path: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """In a fresh process, unless the path has its result."""
    if not path.exists():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            path.write_bytes(pickle.dumps(pool.submit(function, *arguments).result()))
    return pickle.loads(path.read_bytes())


def _record(arguments: list[str], workers: int, traits: int) -> Record:
    """With the batches that a scan of so many traits would have."""
    size = min(max(traits // study._BATCHES, study._LEAST_TRAITS), study._MOST_TRAITS)
    with mock.patch.object(study, "_LEAST_TRAITS", size):
        return record(arguments, workers)


def recorded(root: Path, options: argparse.Namespace, workers: int) -> tuple[Record, int]:
    size = (
        options.count
        if options.kind in ("scan", "loci", "coloc")
        else f"{options.samples}x{options.variants}"
    )
    (folder := root / f"{options.kind}-{size}-{options.format}-{options.seed}").mkdir(
        parents=True, exist_ok=True
    )
    rng = np.random.default_rng(options.seed)
    command, cells = _apart(folder / "work", KINDS[options.kind], folder, options, rng)
    out, path = folder / f"out-{workers}", folder / f"record-{workers}"
    if not path.exists():
        shutil.rmtree(out, ignore_errors=True)
    return _apart(path, _record, [*map(str, command), "--out", str(out)], workers, options.whole), cells


def _surveyed(count: int) -> int:
    return len(shared_prior.surveyed([[number] for number in range(count)]))


def extrapolated(small: Record, large: Record, sizes: tuple[int, int, int]) -> Record:
    """From runs of the first two sizes to one of the third."""

    def grown(less: float, more: float) -> float:
        return more + max(more - less, 0) * (sizes[2] - sizes[1]) / (sizes[1] - sizes[0])

    def outside(found: Record) -> float:
        return sum(stage.before for stage in found.stages)

    stages, head = list[Stage](), grown(outside(small), outside(large))
    for stage in large.stages:
        own = sizes[2] // sizes[1]
        if stage.name == "Learning the prior":
            own = max(round(_surveyed(sizes[2]) / _surveyed(sizes[1])), 1)
        repeated = {
            name: getattr(stage, name) * own
            for name in ("items", "client", "tasks", "item_bytes", "result_bytes")
        }
        stages.append(replace(stage, before=0.0 if stages else head, **repeated))
    return replace(large, stages=stages, after=grown(small.after, large.after))


def show_stages(found: Record) -> None:
    names = [stage.name for stage in found.stages]
    table = (
        pd.DataFrame(
            {
                "runs": 1,
                "items": [len(stage.items) for stage in found.stages],
                "workers' s": [sum(stage.items) for stage in found.stages],
                "client's s before": [stage.before for stage in found.stages],
                "during": [stage.client for stage in found.stages],
                "MB sent": [(stage.shared_bytes + stage.item_bytes) / 1e6 for stage in found.stages],
                "returned": [stage.result_bytes / 1e6 for stage in found.stages],
                "s on 64": replay(found, 64)[:-1],
            },
            names,
        )
        .groupby(level=0, sort=False)
        .sum()
    )
    longest = pd.Series([max(stage.items, default=0) for stage in found.stages], names).groupby(level=0).max()
    print(table.assign(longest=longest).round(2).to_string())
    print(f"After these: {found.after:.2f} s. A task costs the client {1e3 * found.overheads[0][0]:.1f} ms.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=KINDS)
    for name in ("samples", "variants", "count", "measured"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--format", choices=("vcf", "plink"), default="vcf")
    parser.add_argument("--workers", type=int, nargs="+", default=[1])
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    usual = {"fit": (50_000, 100_000), "conversion": (5_000, 20_000)}.get(options.kind, (0, 0))
    options.samples, options.variants = options.samples or usual[0], options.variants or usual[1]
    count = options.whole = options.count or (20_000 if options.kind == "scan" else 1_000)
    options.count = options.measured or count
    print(timing.hardware())
    with tempfile.TemporaryDirectory() as scratch:
        root = options.folder or Path(scratch)
        runs = {workers: recorded(root, options, workers) for workers in options.workers}
        first, cells = runs[options.workers[0]]
        for workers, (own, _) in runs.items():
            print(
                f"On {workers}: {own.wall:.1f} s measured, speed-up {first.wall / own.wall:.2f}; "
                f"{sum(replay(first, workers)):.1f} s by the first run's replay. "
                f"CPU: client {own.client:.1f} s, tasks {own.tasks:.1f} s. "
                f"Peak MB: client {own.peaks[0] / 1e6:.0f}, worker {max(own.peaks[1:]) / 1e6:.0f}."
            )
        print(
            f"Through the client: {first.through_client / 1e6:.1f} MB, {first.through_client / cells:.1%} of "
            f"the matrix at a byte a cell. It read {first.client_reads / 1e6:.0f} MB of files."
        )
        if options.count < count:
            measured, options.count = options.count, options.count // 5
            first = extrapolated(
                recorded(root, options, options.workers[0])[0], first, (options.count, measured, count)
            )
    show_stages(first)
    alone = sum(replay(first, 1))
    print(
        f"Projected from {alone:.0f} s on one worker:",
        *(f"{alone / sum(replay(first, w)):.1f} times on {w};" for w in PROJECTED),
    )


if __name__ == "__main__":
    main()
