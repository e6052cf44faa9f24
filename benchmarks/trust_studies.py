"""The grid's cells for the statistics of three ancestries, with one flaw in one of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.studies_data import Gwas, Locus, locus

Flaw = Callable[[Locus, int, Generator], list[Gwas]]
"""The studies, with a flaw in the one of this number."""


def _with(found: Locus, number: int, **changes: Any) -> list[Gwas]:
    return [replace(own, **changes) if k == number else own for k, own in enumerate(found.studies)]


def _wrong_panel(found: Locus, number: int, rng: Generator) -> list[Gwas]:
    """That of the next ancestry."""
    other = found.studies[(number + 1) % 3].panel
    return _with(found, number, panel=other[:], has=found.studies[number].has & (other.std(axis=0) > 0))


def _flipped(found: Locus, number: int, rng: Generator) -> list[Gwas]:
    """Two in a hundred of its effects have the wrong sign."""
    z = found.studies[number].z
    return _with(found, number, z=np.where(rng.random(len(z)) < 0.02, -z, z))


def _untyped(found: Locus, number: int, rng: Generator) -> list[Gwas]:
    """Its statistics and its LD lack a fifth of the variants, which may be the causal ones."""
    has = found.studies[number].has
    return _with(found, number, has=has & (rng.random(len(has)) > 0.2))


def _shared(found: Locus, number: int, rng: Generator) -> list[Gwas]:
    """A fourth study has half of its people."""
    own, effects = found.studies[number], found.effects[number]
    fresh, mean = own.with_effects(effects, rng).z, own.with_effects(effects, None).z
    return [*found.studies, replace(own, z=mean + 0.5 * (own.z - mean) + np.sqrt(0.75) * (fresh - mean))]


FLAWS: dict[str, Flaw] = {
    "clean": lambda found, number, rng: found.studies,
    "wrong-panel": _wrong_panel,
    "flipped": _flipped,
    "untyped": _untyped,
    "shared": _shared,
}
CELLS = [f"studies {ld} {flaw}" for ld in ("exact", "panel") for flaw in FLAWS]


def fits(
    ecap: ModuleType, cell: str, seed: int, number: int, folder: Path | None
) -> list[tuple[list[np.ndarray], np.ndarray]]:
    """The sets and causal variants of one null locus and two planted ones. Each study is flawed in turn."""
    _, ld, flaw = cell.split()
    rng, found = np.random.default_rng([seed, number]), []
    for place in range(3):
        own = locus(folder, ld, int(rng.integers(10**6, 10**9)), is_null=place == 0)
        studies = FLAWS[flaw](own, (number + place) % 3, rng)
        tables, matrices = [each.table() for each in studies], [each.ld() for each in studies]
        people = ["study" if each.is_exact else len(each.panel) for each in studies]
        result = ecap.finemap(tables, ld=matrices, ld_samples=people, random_state=number)
        variants = result.features["feature"].str[1:].to_numpy(int)
        found.append(([variants[each.features] for each in result.credible_sets], own.causal))
    return found
