"""How often ``predict`` warns of ordinary new samples, and how often of ones on another scale.

python -m benchmarks.new_samples [--repeats 300] [--table X.csv.gz ...]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.matrix.ranges import Ranges

Draw = Callable[[np.random.Generator, int], np.ndarray]
COLUMNS, PROBABLE = 32, 5
SIZES = [(n, m) for n in (30, 100, 500) for m in (1, 20, 200)]


def _genotypes(rng: np.random.Generator, n: int, inbred: bool = False) -> np.ndarray:
    return rng.binomial(2 - inbred, rng.uniform(0.02, 0.5, COLUMNS), (n, COLUMNS)) * (1.0 + inbred)


KINDS: dict[str, tuple[Draw, Callable[[np.ndarray], np.ndarray]]] = {
    "log expression": (lambda rng, n: rng.normal(8, 1, (n, COLUMNS)), np.exp2),
    "t, 5 degrees": (lambda rng, n: 8 + rng.standard_t(5, (n, COLUMNS)), lambda x: x - 8),
    "log-normal": (lambda rng, n: rng.lognormal(5, 1, (n, COLUMNS)), np.log2),
    "sparse counts": (lambda rng, n: rng.negative_binomial(0.5, 0.3, (n, COLUMNS)) * 1.0, lambda x: 100 * x),
    "genotypes": (_genotypes, lambda x: 2 - x),
    "inbred lines": (partial(_genotypes, inbred=True), lambda x: 2 - x),
}


def _from_table(values: np.ndarray, rng: np.random.Generator, n: int) -> np.ndarray:
    return values[np.ix_(rng.permutation(len(values))[:n], rng.permutation(values.shape[1])[:COLUMNS])]


def rates(draw: Draw, change: Callable, sizes: list[tuple[int, int]], repeats: int) -> np.ndarray:
    """Shape (sizes, 2): the share with a warning, as drawn and once changed."""
    rng, warned = np.random.default_rng(0), np.zeros((len(sizes), 2))
    for i, (n, m) in enumerate(sizes):
        for _ in range(repeats):
            values = draw(rng, n + m)
            values = values[:, np.nanstd(values[:n], axis=0) > 0]
            ranges, probable = Ranges.of(values[:n]), np.arange(values.shape[1]) < PROBABLE
            warned[i] += [bool(ranges.compare(new, probable)) for new in (values[n:], change(values[n:]))]
    return warned / repeats


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=300)
    parser.add_argument("--table", nargs="*", default=[], help="Real matrices, split four to one.")
    options = parser.parse_args()
    print("Percent with a warning, ordinary/changed, for (training, new) samples:", *SIZES)
    for name, (draw, change) in KINDS.items():
        found = 100 * rates(draw, change, SIZES, options.repeats)
        print(f"{name:<16}", *(f"{a:4.1f}/{b:<4.0f}" for a, b in found), f"mean {found[:, 0].mean():.2f}")
    for path in options.table:
        matrix = as_matrix(path)
        values, m = matrix.take_floats(np.arange(matrix.shape[1])), matrix.shape[0] // 5
        found = rates(partial(_from_table, values), np.copy, [(len(values) - m, m)], options.repeats)
        print(f"{path} {matrix.shape}: {100 * found[0, 0]:.1f}")


if __name__ == "__main__":
    main()
