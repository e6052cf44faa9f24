"""Loci of real genotypes with planted signals, and LD that is exact or flawed in one way.

A locus has one signal of z from 7 to 40, and up to two weaker ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks import workloads

SAMPLES, _PANEL, _SPACING = 500_000, 500, 200  # the last in bases
_CONTINENTS = "CEU TSI FIN GBR IBS", "YRI LWK GWD MSL ESN", "CHB JPT CHS CDX KHV"


@dataclass(frozen=True)
class Locus:
    table: pd.DataFrame
    """``variant``, ``z`` and ``n``."""
    panel: pd.DataFrame
    causal: list[str]
    is_own: bool = False
    as_matrix: bool = True

    @property
    def ld(self) -> dict[str, Any]:
        """The arguments of ``finemap``."""
        people = "study" if self.is_own else len(self.panel)
        if not self.as_matrix:
            return {"reference": self.panel, "ld_samples": people}
        names = self.panel.columns
        return {"ld": pd.DataFrame(np.corrcoef(self.panel.to_numpy().T), names, names), "ld_samples": people}


@cache
def genotypes(data: Path, name: str) -> np.ndarray:
    if name == "kg_chr20":
        return workloads.europeans(data, varying=False)[0]
    if name == "lct":
        return np.nan_to_num(_plink(data / "formats/statistics/lct/LCT.bed")[0])
    return pd.read_csv(data / name / "X.csv.gz", index_col=0, engine="pyarrow").to_numpy()[:600]


GENOTYPES = "kg_chr20", "n3finemapping", "lct", "bglr_mice", "wheat"


@cache
def _plink(path: Path) -> tuple[np.ndarray, np.ndarray]:
    from bed_reader import open_bed

    with open_bed(path, num_threads=1) as bed:
        return bed.read(dtype="float32"), bed.fid


@cache
def _continents(data: Path) -> list[np.ndarray]:
    X, labels = _plink(data / "kg_chr20" / "chr20.bed")
    return [X[np.isin(labels, names.split())].astype(np.int8) for names in _CONTINENTS]


def _window(X: np.ndarray, rng: Generator, width: int) -> np.ndarray:
    start = rng.integers(max(X.shape[1] - width, 1))
    return X[:, start : start + width].astype(float)


def _common(*parts: np.ndarray) -> np.ndarray:
    spreads = np.array([part.std(axis=0) for part in parts])
    return spreads.min(axis=0) > 0.15 * spreads.max()


def _unit(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(axis=0)) / (X.std(axis=0) * np.sqrt(len(X)))


def _planted(factor: np.ndarray, panel: np.ndarray, rng: Generator, count: int) -> Locus:
    """The study's LD is factor' factor."""
    names = [f"v{j}" for j in range(factor.shape[1])]
    true, signs = rng.choice(len(names), count, replace=False), rng.choice([-1, 1], count)
    sizes = np.append(np.exp(rng.uniform(np.log(7), np.log(40))), rng.uniform(5, 12, 2))[:count]
    z = (factor[:, true] @ (signs * sizes) + rng.standard_normal(len(factor))) @ factor
    table = pd.DataFrame({"variant": names, "z": z, "n": SAMPLES})
    return Locus(table, pd.DataFrame(panel, columns=names), [names[j] for j in true])


def _exact(X: np.ndarray, rng: Generator, count: int) -> Locus:
    X = X[:, _common(X)]
    return replace(_planted(_unit(X), X, rng, count), is_own=True)


def _panel(X: np.ndarray, rng: Generator, count: int, partial_share: float = 0.0) -> Locus:
    panel = X[rng.integers(len(X), size=_PANEL)]
    common = _common(X, panel)
    locus = _planted(factor := _unit(X[:, common]), panel[:, common], rng, count)
    z, lacking = locus.table["z"], rng.random(factor.shape[1]) < partial_share
    fewer = np.sqrt(0.7) * z + np.sqrt(0.3) * rng.standard_normal(len(X)) @ factor
    return replace(
        locus, table=locus.table.assign(z=z.mask(lacking, fewer), n=np.where(lacking, 0.7, 1) * SAMPLES)
    )


def _drift(X: np.ndarray, rng: Generator, count: int) -> Locus:
    own, panel = np.array_split(rng.permutation(X), 2)
    common = _common(own, panel)
    return _planted(_unit(own[:, common]), panel[:, common], rng, count)


def _flipped(X: np.ndarray, rng: Generator, count: int) -> Locus:
    table = (locus := _panel(X, rng, count)).table
    return replace(locus, table=table.assign(z=table["z"] * np.where(rng.random(len(table)) < 0.01, -1, 1)))


def _lacking(X: np.ndarray, rng: Generator, count: int, share: float, lead: bool) -> Locus:
    panel = (locus := _panel(X, rng, count)).panel
    gone = (rng.random(panel.shape[1]) < share) | (lead & (panel.columns == locus.causal[0]))
    return replace(locus, panel=panel.loc[:, ~gone])


def _mosaic(X: np.ndarray, rng: Generator, count: int, length: float = 60) -> Locus:
    """A large population, in which each person copies the real ones in stretches of about so many variants.

    Its LD is theirs times exp(−distance / length), so it has no chance correlations at long range.
    """
    X = X[:, _common(X)]
    places = np.arange(X.shape[1])
    stretches = np.cumsum(rng.random((_PANEL, len(places))) < 1 - np.exp(-1 / length), axis=1)
    donors = np.take_along_axis(rng.integers(len(X), size=(_PANEL, stretches.max() + 1)), stretches, 1)
    panel = X[donors, places]
    ld = np.corrcoef(X.T) * np.exp(-np.abs(places[:, None] - places) / length)
    locus = _planted(np.linalg.cholesky(ld + 1e-9 * np.eye(len(ld))).T, panel, rng, count)
    return replace(locus, table=locus.table.assign(chromosome=1, position=1 + _SPACING * places))


def _populations(data: Path, rng: Generator, count: int, width: int, adjusted: bool, whole: bool) -> Locus:
    """Three continents, in the study and in the panel. A ``whole`` panel reaches beyond the locus."""
    groups = _continents(data)
    X = groups[0]
    start, panel = (
        rng.integers(X.shape[1] - width),
        np.vstack(groups)[rng.integers(sum(map(len, groups)), size=_PANEL)],
    )
    inside = np.arange(start, start + width)
    own = np.vstack([part[:, inside] - adjusted * part[:, inside].mean(axis=0) for part in groups]).astype(
        float
    )
    common = _common(own, panel[:, inside])
    locus = _planted(_unit(own[:, common]), panel[:, inside[common]], rng, count)
    others = pd.DataFrame(np.delete(panel, inside, axis=1)[:, ::4]).add_prefix("other")
    return replace(locus, panel=locus.panel.join(others), as_matrix=False) if whole else locus


def _foreign(data: Path, rng: Generator, count: int, width: int) -> Locus:
    """The study is of one continent, and the panel of another."""
    first, second = (_continents(data)[k] for k in rng.choice(len(_CONTINENTS), 2, replace=False))
    X = _window(np.vstack([first, second]), rng, width)
    own, panel = X[: len(first)], X[len(first) :]
    common = _common(own, panel)
    return _planted(_unit(own[:, common]), panel[:, common], rng, count)


_OF_ONE_POPULATION: dict[str, Callable[[np.ndarray, Generator, int], Locus]] = {
    "exact": _exact,
    "panel": _panel,
    "drift": _drift,
    "mosaic": _mosaic,
    "meta": partial(_panel, partial_share=0.2),
    "flipped": _flipped,
    "absent": partial(_lacking, share=0.0, lead=True),
    "sparse": partial(_lacking, share=0.2, lead=False),
    "null": lambda X, rng, count: _panel(X, rng, 0),
}
_OF_SEVERAL = {"ancestry": (True, True), "ancestry-matrix": (True, False), "unadjusted": (False, True)}
SCENARIOS = *_OF_ONE_POPULATION, *_OF_SEVERAL, "foreign"


def locus(data: Path, scenario: str, seed: int, width: int = 600, source: str = "kg_chr20") -> Locus:
    rng, count = np.random.default_rng([77, seed]), 1 + seed // 3 % 3
    if scenario == "foreign":
        return _foreign(data, rng, count, width)
    if scenario in _OF_SEVERAL:
        return _populations(data, rng, count, width, *_OF_SEVERAL[scenario])
    return _OF_ONE_POPULATION[scenario](_window(genotypes(data, source), rng, width), rng, count)
