"""Every real response, fitted with three seeds: do they agree within 0.1, or all warn?

python -m benchmarks.seeds [--only NAME...] [--seed FIRST]
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.datasets import public
from ecap_dask import ECAPClassifier, ECAPRegressor, ECAPSurvival, finemap, scan
from ecap_dask.execution.tasks import Arrays

MATRICES = "riboflavin", "mouse_liver", "n3finemapping", "wheat", "alon", "golub", "singh", "west", "khan"
DATA = *MATRICES, "sorlie", "chop", "dlbcl", "geuvadis_cis", "polyfun_locus", "bglr_mice"
AGREEING = 0.1
_NOT_OF_THE_DESIGN = r"^(?!.*(Date|Cage|Litter|\.Age|sex))"
Found = tuple[np.ndarray, list[str]]  # the probabilities, and the warnings


def responses(folder: Path, name: str) -> list[str]:
    if name in _WITHOUT_A_TABLE:
        return [""]
    table = public(folder, name)[1]
    if "event" in table:
        return ["time"]
    numbers = table.select_dtypes("number").filter(regex=_NOT_OF_THE_DESIGN)
    return ["class"] if "class" in table else ["y"] if name == "khan" else list(numbers)


def _fitted(folder: Path, name: str, response: str, seed: int) -> Found:
    X, table = public(folder, name)
    if response == "time":
        found: Any = ECAPSurvival(random_state=seed).fit(X, table[["time", "event"]])
    else:
        is_class, has = response == "class" or name == "khan", table[response].notna()
        found = (ECAPClassifier if is_class else ECAPRegressor)(random_state=seed)
        found.fit(X[has], table[response][has].to_numpy())
    return found.inclusion_probabilities_, found.result_.warnings


def _scanned(folder: Path, seed: int) -> Found:
    files = folder / "genotypes.vcf.gz", folder / "expression.bed.gz"
    found = scan(
        *files, covariates=folder / "covariates.txt", window="100kb", min_maf=0.01, random_state=seed
    )
    return found.probabilities()["pip"].to_numpy(), found.warnings


def _mapped(folder: Path, seed: int) -> Found:
    found = finemap(folder / "chr1.finemap_sumstats.txt.gz", reference=folder / "chr1.bed", random_state=seed)
    return found.features["pip"].to_numpy(), found.warnings


_WITHOUT_A_TABLE = {"geuvadis_cis": _scanned, "polyfun_locus": _mapped}


def fit(folder: Path, name: str, response: str, first: int, number: int) -> Arrays:
    start, seed = time.process_time(), first + number
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        own = _WITHOUT_A_TABLE.get(name)
        pips, told = own(folder / name, seed) if own else _fitted(folder, name, response, seed)
    return {
        "pips": pips.reshape(1, -1),
        "warned": np.array(study.wants_chains(told)),
        "seconds": np.array(time.process_time() - start),
    }


def main() -> None:
    parser = study.parser(__doc__, repeats=3)
    parser.add_argument("--only", nargs="+", choices=DATA, default=DATA)
    options, verdicts = parser.parse_args(), list[tuple[Any, ...]]()

    def rows() -> Iterator[list[Any]]:
        for name in options.only:
            for response in responses(options.data, name):
                found = study.repeat(runner, fit, options.repeats, options.data, name, response, options.seed)
                widest = np.ptp(found["pips"], axis=0).max()
                verdicts.append((widest <= AGREEING, found["warned"].all(), found["warned"].any()))
                seconds = found["seconds"].mean()
                yield [f"{name} {response}", f"{widest:.3f}", found["warned"].sum(), f"{seconds:.2f}"]

    with study.running(options) as runner:
        study.print_table(["Response", "Largest range", "Warned", "CPU s"], rows())
    agree, all_warn, any_warn = np.array(verdicts).T
    print(f"\nOf {len(agree)}: {agree.sum()} agree, {any_warn.sum()} have a warning,", end=" ")
    print(f"and {(~agree & ~all_warn).sum()} neither agree nor all warn.")


if __name__ == "__main__":
    main()
