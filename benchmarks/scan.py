"""Scans of real genotypes with planted and null traits.

python -m benchmarks.scan [geuvadis] [sets] [workers] [memory] [wide]

Half of the traits are noise. The others have one to three causal variants in their window.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import datasets, study, timing
from benchmarks.datasets import DEFAULT_FOLDER, public
from ecap_dask import convert, load_scan, scan
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.store_writer import write_store

# The variance that one causal variant may add, over that of the noise.
EFFECTS = {"n3finemapping": (0.02, 0.05, 0.1), "geuvadis_cis": (0.15, 0.3, 0.6)}
WINDOWS = {"n3finemapping": 250, "geuvadis_cis": 100_000}  # the first has no map, so a variant is a base


@dataclass(frozen=True)
class Planted:
    store: Path
    bed: Path
    window: int
    traits: np.ndarray
    """Shape (traits, samples)."""
    windows: list[np.ndarray]
    causal: dict[str, set[str]]

    def command(self, out: Path, *options: Any, every: float = 0.05) -> tuple[float, float]:
        """Seconds and peak MB of the whole command."""
        arguments = self.store, "--y", self.bed, "--window", self.window, "--seed", 0, "--out", out
        return timing.ecap("scan", *arguments, *options, every=every)[:2]


def real_genotypes(name: str, options: argparse.Namespace) -> tuple[Path, Matrix]:
    path = options.scratch / f"{name}.zarr"
    if not path.exists() and name == "geuvadis_cis":
        convert(str(options.data / name / "genotypes.vcf.gz"), path)
    elif not path.exists():
        X = public(options.data, name)[0]
        ids = [
            np.array([f"{prefix}{i}" for i in range(k)], object)
            for prefix, k in zip("sv", X.shape, strict=True)
        ]
        places = pd.DataFrame({"chromosome": 1, "position": 1 + np.arange(X.shape[1])})
        write_store(ArrayMatrix(X, samples=Axis(ids[0]), features=Axis(ids[1], places)), path)
    return path, as_matrix(path)


def plant(name: str, count: int, options: argparse.Namespace, window: int | None = None) -> Planted:
    """Each trait lies at a variant drawn at random."""
    (store, matrix), rng = real_genotypes(name, options), np.random.default_rng([options.seed, count])
    window, (n, p) = window or WINDOWS[name], matrix.shape
    X = np.nan_to_num(stats.zscore(matrix.take_floats(np.arange(p)), nan_policy="omit"))
    chromosomes = pd.factorize(matrix.annotations["chromosome"])[0]
    positions, centres = matrix.annotations["position"].to_numpy(), rng.integers(p, size=count)
    traits, windows, causal = rng.normal(size=(count, n)), [], {}
    for i, centre in enumerate(centres):
        near = (chromosomes == chromosomes[centre]) & (np.abs(positions - positions[centre]) <= window)
        windows.append(np.flatnonzero(near))
        true = rng.choice(windows[-1], rng.integers(1, 4) if i % 2 else 0, replace=False)
        traits[i] += X[:, true] @ (
            np.sqrt(rng.choice(EFFECTS[name], len(true))) * rng.choice([-1, 1], len(true))
        )
        causal[f"t{i}"] = set(matrix.feature_names[true])
    ends, bed = positions[centres], options.scratch / f"{name}-{count}.bed"
    places = {"#chr": matrix.annotations["chromosome"].to_numpy()[centres], "start": ends - 1, "end": ends}
    table = pd.DataFrame(places | {"id": list(causal)}).join(
        pd.DataFrame(traits.round(5), columns=matrix.sample_ids)
    )
    table.to_csv(bed, sep="\t", index=False)
    return Planted(store, bed, window, traits.round(5), windows, causal)


def geuvadis(options: argparse.Namespace) -> Iterator[list[object]]:
    """The how-to's scan, beside the permutation tests that come with the data."""
    folder = options.data / "geuvadis_cis"
    files = folder / "genotypes.vcf.gz", folder / "expression.bed.gz"
    found = scan(*files, covariates=folder / "covariates.txt", window="100kb", min_maf=0.01, random_state=0)
    tests = pd.read_csv(folder / "permutation_tests.tsv.gz", sep="\t", index_col="molecular_trait_id")
    genes = found.traits.set_index("trait").join(tests)
    ours, theirs = genes["significant"], stats.false_discovery_control(genes["p_beta"]) <= 0.05
    members = found.credible_sets.groupby("trait")["feature"].agg(set)
    holding = [genes["variant"][gene] in variants for gene, variants in members.items()]
    yield ["Genes with as many variants as in the tests", (genes["variants"] == genes["n_variants"]).sum()]
    yield [
        "Rank correlation of the evidence",
        f"{stats.spearmanr(-genes['log_bayes_factor'], genes['p_beta'])[0]:.2f}",
    ]
    yield [
        "Called by the scan, by the tests, by both",
        f"{ours.sum()}, {theirs.sum()}, {(ours & theirs).sum()}",
    ]
    yield ["Genes with a set; those whose sets hold the tests' lead", f"{len(holding)}, {sum(holding)}"]


def sets(options: argparse.Namespace) -> Iterator[list[object]]:
    everything = []
    for name in EFFECTS:
        planted, out = plant(name, options.traits, options), options.scratch / f"sets-{name}"
        planted.command(out, *(["--workers", options.workers] if options.workers else []))
        found = load_scan(out)
        members = found.credible_sets.groupby(["trait", "credible_set"])["feature"].agg(set)
        holds = np.array([bool(planted.causal[trait] & each) for (trait, _), each in members.items()])
        everything.append(holds)
        null = found.traits["trait"].map(lambda trait, causal=planted.causal: not causal[trait])
        called = found.traits["significant"]
        yield [f"{name}: sets that hold a causal variant", f"{study.mean(holds)} of {len(holds)}"]
        yield [f"{name}: sets in null traits", found.traits["sets"][null].sum()]
        yield [f"{name}: null traits among those called", f"{(called & null).sum()} of {called.sum()}"]
        yield [f"{name}: estimated share of null traits", f"{found.null_share:.2f}"]
    yield ["All sets that hold a causal variant", study.mean(np.concatenate(everything))]


def workers(options: argparse.Namespace) -> Iterator[list[object]]:
    """Memory is seldom sampled here: that would take its time from two workers, and not from one."""
    planted = plant("n3finemapping", 2 * options.traits, options)
    planted.command(options.scratch / "warm", "--response", "t0,t1")
    one, two = (
        planted.command(options.scratch / f"workers-{k}", "--workers", k, every=60)[0] for k in (1, 2)
    )
    yield ["Seconds on one worker, over two", f"{one:.1f} / {two:.1f} = {one / two:.2f}×"]


def memory(options: argparse.Namespace) -> Iterator[list[object]]:
    """Narrow windows and a short search, so that 10,000 traits take minutes."""
    short = "--workers", 1, "--chains", 2, "--max-size", 1, "--lam", 0
    few, many = (
        plant("n3finemapping", count, options, window=25).command(
            options.scratch / f"memory-{count}", *short
        )[1]
        for count in (1000, 10_000)
    )
    yield ["Peak MB at 10,000 traits, over 1,000", f"{many:.0f} / {few:.0f} = {many / few:.2f}"]


def wide(options: argparse.Namespace) -> Iterator[list[object]]:
    """For the cost model: simulated windows of the size of 1 Mb to each side, with 40 covariates."""
    rng, n, width, count = np.random.default_rng(options.seed), 1000, 6000, 24
    X = datasets.genotypes(rng, n, width + 100 * count)
    centres, traits = width // 2 + 100 * np.arange(count), rng.normal(size=(n, count))
    for i in range(1, count, 2):
        true = centres[i] + rng.integers(-1000, 1000, rng.integers(1, 4))
        traits[:, i] += stats.zscore(X[:, true]) @ np.sqrt(rng.choice(EFFECTS["n3finemapping"], len(true)))
    places = {
        name: pd.DataFrame({"chromosome": 1, "position": at + 1}).rename(index=f"{prefix}{{}}".format)
        for name, prefix, at in (
            ("positions", "y", centres),
            ("variant_positions", "x", np.arange(X.shape[1])),
        )
    }
    scan(X[:, :200], traits[:, :2], background="none", random_state=0)
    start = time.process_time()
    scan(
        X,
        traits,
        window=width // 2,
        covariates=rng.normal(size=(n, 40)),
        min_maf=0.01,
        random_state=0,
        **places,
    )
    yield ["Seconds a trait, 1,000 samples × 6,000 variants", f"{(time.process_time() - start) / count:.2f}"]


def main() -> None:
    parts = {part.__name__: part for part in (geuvadis, sets, workers, memory, wide)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument(
        "--traits",
        type=int,
        default=600,
        help="for each matrix; workers takes twice as many",
    )
    parser.add_argument("--seed", type=int, default=study.REPORTING_SEED)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER, help="the folder of public data sets")
    parser.add_argument("--workers", type=int, help="for sets")
    options = parser.parse_args()
    print(timing.hardware())
    with tempfile.TemporaryDirectory() as scratch:
        options.scratch = Path(scratch)
        study.print_table(
            ["Measure", "Result"], (row for name in options.parts for row in parts[name](options))
        )


if __name__ == "__main__":
    main()
