"""What a setting does to prediction, on responses that the prediction study does not use.

python -m benchmarks.tuning [--repeats 12]

This is a place for tuning, so it has the seed of benchmarks.defaults. --repeats counts the genes of each
matrix that serve as responses, and the sets of hidden factors. Each planted kind gets half as many.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.datasets import Responses, genes_as_responses, hidden_factors, mouse_traits, public, scenario
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.cv import cross_validate
from ecap_dask.settings import Settings

CHANGES: dict[str, dict[str, Any]] = {
    "φ = 0.35": {"phi": 0.35},
    "No background": {"background": "none"},
}
GENES = {"Mouse genes": "mouse_liver", "Riboflavin genes": "riboflavin"}
PLANTED = {"Five planted": "mouse_liver, five", "Noise": "mouse_liver, noise"}
KINDS = ["Mouse traits", *GENES, *PLANTED, "Hidden factors"]
_FOLDS = 6


def responses(kind: str, options: argparse.Namespace) -> Responses:
    if kind in GENES:
        X, _ = public(options.data, GENES[kind])
        yield from genes_as_responses(X, options.repeats, np.random.default_rng(options.seed))
    elif kind in PLANTED:
        for number in range(-(-options.repeats // 2)):
            yield scenario(PLANTED[kind], number, options.seed, options.data)[:2]
    elif kind == "Hidden factors":
        for number in range(options.repeats):
            yield hidden_factors(np.random.default_rng([options.seed, number]), 60, 1500)
    else:
        yield from mouse_traits(options.data, for_tuning=True)


def assess(kind: str, change: dict[str, Any], options: argparse.Namespace, runner: Runner) -> np.ndarray:
    """Two rows: each response's error, and the coverage of its predictive intervals."""
    figures = []
    for number, (X, y) in enumerate(responses(kind, options)):
        settings = Settings(seed=1000 * options.seed + number, **change)
        found = cross_validate(from_arrays(X, y), settings, runner, folds=_FOLDS)
        figures.append((found.error, found.predictions.eval("lower <= observed <= upper").mean()))
    return np.transpose(figures)


def geometric_mean(ratios: np.ndarray) -> str:
    """With its standard error."""
    logs = np.log(ratios)
    centre = np.exp(logs.mean())
    return f"{centre:.3f} ({centre * logs.std(ddof=1) / np.sqrt(len(logs)):.3f})"


def main() -> None:
    options = study.parser(__doc__, repeats=12, seed=1).parse_args()
    with study.running(options) as runner:
        defaults = {kind: assess(kind, {}, options, runner) for kind in KINDS}

        def rows() -> Iterator[list[Any]]:
            yield ["Responses", *(len(errors) for errors, _ in defaults.values())]
            yield ["Coverage, defaults", *(study.mean(covered) for _, covered in defaults.values())]
            for name, change in CHANGES.items():
                ratios = (assess(kind, change, options, runner)[0] / defaults[kind][0] for kind in KINDS)
                yield [name, *map(geometric_mean, ratios)]

        study.print_table(["", *KINDS], rows())


if __name__ == "__main__":
    main()
