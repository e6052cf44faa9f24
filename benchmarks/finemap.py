"""Fine-mapping from z-scores, on windows of 600 real variants.

python -m benchmarks.finemap SCENARIO... [--genotypes kg_chr20 ...] [--first 0] [--loci 144]

exact            the study's own LD
panel            that of 500 people drawn from its population
drift            that of other people: the study is one half of the genotypes, and the panel the other
mosaic           a panel of 500 from a large population, whose LD falls to nothing with distance
meta, flipped    as panel; a fifth of the variants have 70% of the samples, or 1% have the wrong sign
absent, sparse   as panel, but it lacks the strongest causal variant, or a fifth of all
ancestry         a study of three continents, adjusted for them, with a mixed panel's genotypes
ancestry-matrix  the same with only that panel's LD
unadjusted       the same panel, and a study that was not adjusted
foreign          a study of one continent, and a panel of another
null             as panel, with no signal
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets, study
from benchmarks.finemap_data import GENOTYPES, SCENARIOS, locus
from ecap_dask import finemap


def figures(found: list[list[Any]], truths: list[Any]) -> list[str]:
    """Coverage, power, the sets' mean size, and the share of loci that have a set."""
    sets = [
        (np.isin(true, own).any(), len(own)) for sets, true in zip(found, truths, strict=True) for own in sets
    ]
    held = [any(j in own for own in sets) for sets, true in zip(found, truths, strict=True) for j in true]
    covers, sizes = np.array(sets, float).reshape(-1, 2).T
    any_set = np.array([len(sets) > 0 for sets in found])
    return [study.mean(covers), study.mean(np.array(held)), study.mean(sizes, 1), study.mean(any_set)]


def row(data: Path, scenario: str, source: str, seeds: range) -> list[str]:
    found, truths, worth = [], [], []
    for seed in seeds:
        own = locus(data, scenario, seed, source=source)
        result = finemap(own.table, **own.ld, random_state=seed)
        found.append(result.credible_set_table()["features"].tolist())
        truths.append(own.causal)
        worth.append((result.from_statistics or {})["effective_ld_samples"] or np.nan)
    return [scenario, source, *figures(found, truths), study.mean(np.array(worth)[~np.isnan(worth)], 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenarios", nargs="+", choices=SCENARIOS, metavar="SCENARIO")
    parser.add_argument("--genotypes", nargs="+", choices=GENOTYPES, default=GENOTYPES[:1])
    parser.add_argument("--first", type=int, default=0, help="the first seed; tuning used those from 1,000")
    parser.add_argument("--loci", type=int, default=144)
    parser.add_argument("--data", type=Path, default=datasets.DEFAULT_FOLDER)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.loci)
    header = ["LD", "Genotypes", "Coverage", "Power", "Size", "Loci with a set", "Effective panel"]
    with warnings.catch_warnings(action="ignore"):
        pairs = ((scenario, source) for scenario in options.scenarios for source in options.genotypes)
        study.print_table(header, (row(options.data, *pair, seeds) for pair in pairs))


if __name__ == "__main__":
    main()
