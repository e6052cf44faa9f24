"""Time and peak memory of the whole `ecap finemap` command, with the LD of kg_chr20's Europeans.

python -m benchmarks.loci [wide] [genome] [--variants 20000] [--rows 10000000] [--loci 40]

wide is one locus with three signals. genome is a gzipped GWAS whose loci have one to three each.
The reference is a PLINK panel of 500 people, and covers the loci unless --whole-reference is given.
"""

from __future__ import annotations

import argparse
import gzip
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv
from scipy import special

from benchmarks import datasets, study, timing, workloads

_PANEL, _SAMPLES = 500, 500_000
_BLOCK, _SPACING = 5000, 300  # variants, and bases between them: a locus of 1 Mb has 3,300
_TABS = {"delimiter": "\t", "quoting_style": "none", "include_header": False}
_HEADER = b"SNP\tCHR\tBP\teffect_allele\tother_allele\tBETA\tSE\tP\tN\n"


@cache
def _common(data: Path) -> np.ndarray:
    X = workloads.europeans(data)[0]
    return np.ascontiguousarray(X[:, X.std(axis=0) > 0.15 * X.std(axis=0).max()].T)


def _population(data: Path, width: int, rng: np.random.Generator) -> np.ndarray:
    """Shape (variants, people). Past the chromosome's end it begins again, with the people shuffled."""
    common = _common(data)
    start = rng.integers(max(len(common) - width, 1))
    laps = [common[start : start + width - done] for done in range(0, width, len(common))]
    return np.vstack([lap[:, rng.permutation(lap.shape[1])] for lap in laps])


def _z_scores(population: np.ndarray, true: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    factor = population - population.mean(axis=1, keepdims=True, dtype=np.float32)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    sizes = rng.uniform(8, 20, len(true)) * rng.choice([-1, 1], len(true))
    return factor @ (sizes @ factor[true] + rng.standard_normal(factor.shape[1])).astype(np.float32)


def _packed_panel(population: np.ndarray, rng: np.random.Generator) -> bytes:
    codes = np.array([3, 2, 0], np.uint8)[population[:, rng.integers(population.shape[1], size=_PANEL)]]
    return (codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6).tobytes()


def _write(file: Any, *columns: Any) -> None:
    """The first column is an array, and the others may be constants."""
    full = [pa.repeat(each, len(columns[0])) if np.isscalar(each) else each for each in columns]
    csv.write_csv(pa.table(full, names=list(map(str, range(len(full))))), file, csv.WriteOptions(**_TABS))


def write_study(
    folder: Path, signals: np.ndarray, width: int, reach: int, options: argparse.Namespace
) -> set[str]:
    """Unlinked blocks of variants, with so many ``signals`` each within ``reach`` variants of their middle.

    Returns the causal variants.
    """
    rng, causal = np.random.default_rng(options.seed), set()
    (folder / "panel.fam").write_text("".join(f"p{i} p{i} 0 0 0 -9\n" for i in range(_PANEL)))
    per_chromosome = -(-len(signals) // 22)
    with ExitStack() as stack:
        gwas = stack.enter_context(gzip.open(folder / "gwas.tsv.gz", "wb", compresslevel=1))
        bed, bim = (stack.enter_context((folder / f"panel.{end}").open("wb")) for end in ("bed", "bim"))
        gwas.write(_HEADER)
        bed.write(b"\x6c\x1b\x01")
        for block, count in enumerate(signals):
            chromosome, place = 1 + block // per_chromosome, block % per_chromosome
            positions = _SPACING * (1 + place * width + np.arange(width))
            numbers = pa.array(1 + block * width + np.arange(width)).cast(pa.string())
            names, z = pc.binary_join_element_wise("rs", numbers, ""), rng.standard_normal(width).clip(-5, 5)
            if count or options.whole_reference:
                population = _population(options.data, width, rng)
                bed.write(_packed_panel(population, rng))
                _write(bim, np.full(width, chromosome), names, 0, positions, "A", "G")
            if count:
                true = width // 2 - reach + rng.choice(2 * reach, count, replace=False)
                z = _z_scores(population, true, rng).astype(float)
                causal |= set(names.take(true).to_pylist())
            p_values = (2 * special.ndtr(-np.abs(z))).astype(np.float32)
            _write(
                gwas, names, chromosome, positions, "A", "G", (z / 400).round(6), 0.0025, p_values, _SAMPLES
            )
    return causal


def _measure(folder: Path, causal: set[str], options: argparse.Namespace, *more: Any) -> list[str]:
    files = folder / "gwas.tsv.gz", "--reference", folder / "panel.bed", "--out", folder / "out"
    where = "--workers", options.workers, "--scheduler", options.scheduler
    seconds, peak, _ = timing.ecap("finemap", *files, *where, "--seed", 0, *more)
    sets = pd.read_csv(folder / "out" / "credible_sets.tsv", sep="\t")
    by_set = sets.assign(true=sets["feature"].isin(causal)).groupby(
        [name for name in ("trait", "credible_set") if name in sets]
    )["true"]
    found = f"{len(causal & set(sets['feature']))} of {len(causal)}"
    return [f"{seconds:.1f}", f"{peak:,.0f}", found, f"{(~by_set.any()).sum()} of {by_set.ngroups}"]


def wide(folder: Path, options: argparse.Namespace) -> list[str]:
    width = options.variants
    causal = write_study(folder, np.array([3]), width, width // 2, options)
    figures = _measure(folder, causal, options, "--region", f"1:1-{_SPACING * width}")
    return [f"One locus of {width:,} variants", *figures, "0 of 1"]


def genome(folder: Path, options: argparse.Namespace) -> list[str]:
    signals = np.zeros(max(options.rows // _BLOCK, options.loci), int)
    signals[np.linspace(0, len(signals) - 1, options.loci).astype(int)] = 1 + np.arange(options.loci) % 3
    figures = _measure(folder, write_study(folder, signals, _BLOCK, 300, options), options)
    status = pd.read_csv(folder / "out" / "traits.tsv", sep="\t")["status"]
    failed = f"{(status == 'failed').sum()} of {len(status)}"
    return [f"{len(signals) * _BLOCK:,} rows, {options.loci} loci", *figures, failed]


def _rows(options: argparse.Namespace) -> Iterator[list[str]]:
    for name in options.parts:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(options.keep or scratch, name)
            folder.mkdir(parents=True)
            yield {"wide": wide, "genome": genome}[name](folder, options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=["wide", "genome"])
    parser.add_argument("--variants", type=int, default=20_000, help="of the wide locus")
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--loci", type=int, default=40)
    parser.add_argument("--whole-reference", action="store_true", help="125 bytes of disk for each row")
    parser.add_argument("--scheduler", default="threads")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=study.REPORTING_SEED)
    parser.add_argument("--keep", type=Path, help="a new folder in which the inputs and results stay")
    parser.add_argument("--data", type=Path, default=datasets.DEFAULT_FOLDER)
    options = parser.parse_args()
    print(timing.hardware())
    header = ["Input", "Seconds", "Peak MB", "Signals in a set", "Sets with none", "Failed loci"]
    study.print_table(header, _rows(options))


if __name__ == "__main__":
    main()
