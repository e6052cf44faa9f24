"""Loci of three ancestries, on windows of 900 variants in kg_chr20."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks import trust_sources

POPULATIONS = {"EUR": "CEU TSI FIN GBR IBS", "AFR": "YRI LWK GWD MSL ESN", "EAS": "CHB JPT CHS CDX KHV"}
SIZES, WIDTH, PANEL = (200_000, 40_000, 80_000), 900, 500
_COMMON = 0.14  # the standard deviation of an allele count


@cache
def ancestries(data: Path | None) -> list[np.ndarray]:
    """Without the public data, simulated stand-ins."""
    if data is None:
        first, second = trust_sources.people(None)
        return [first[:250], second, first[250:]]
    from bed_reader import open_bed

    with open_bed(data / "kg_chr20" / "chr20.bed", num_threads=1) as bed:
        calls = bed.read(dtype="int8")
        return [calls[np.isin(bed.fid, names.split())] for names in POPULATIONS.values()]


@dataclass(frozen=True)
class Gwas:
    """Arrays go by the variants of the locus, of which it ``has`` some."""

    people: np.ndarray  # whose LD it has
    panel: np.ndarray
    has: np.ndarray
    n: int
    z: np.ndarray

    @property
    def precisions(self) -> np.ndarray:
        return self.has * np.sqrt(self.n) * self.people.std(axis=0)

    @property
    def is_exact(self) -> bool:
        return self.panel is self.people

    def with_effects(self, effects: np.ndarray, rng: Generator | None) -> Gwas:
        """Effects are per allele. Without ``rng`` there is no noise."""
        factor = self.has * (self.people - self.people.mean(axis=0)) / self.people.std(axis=0).clip(0.01)
        factor /= np.sqrt(len(factor))
        noise = rng.standard_normal(len(factor)) if rng else 0.0
        return replace(self, z=(factor @ (effects * self.precisions) + noise) @ factor)

    def table(self) -> pd.DataFrame:
        se = 1 / self.precisions[self.has]
        columns = {"variant": [f"v{j}" for j in np.flatnonzero(self.has)], "beta": self.z[self.has] * se}
        return pd.DataFrame(columns | {"se": se, "n": self.n})

    def ld(self) -> np.ndarray:
        return np.corrcoef(self.panel[:, self.has].T)


@dataclass(frozen=True)
class Locus:
    studies: list[Gwas]
    causal: np.ndarray
    effects: np.ndarray  # (studies, variants), per allele


def locus(data: Path | None, scenario: str, seed: int, is_null: bool = False, width: int = WIDTH) -> Locus:
    """``exact`` has each study's own LD, and ``panel`` that of 500 people drawn from its population.

    In ``rare`` a variant need be common in only one ancestry. There is one signal with a combined z of 7 to
    40, and up to two of 5 to 12. Effects correlate by 0.8 between studies, and one in five is in one alone.
    """
    rng, groups = np.random.default_rng([78, seed]), ancestries(data)
    start = rng.integers(groups[0].shape[1] - width)
    people = [own[:, start : start + width].astype(float) for own in groups]
    panels = [own[rng.integers(len(own), size=PANEL)] for own in people] if scenario == "panel" else people
    has = np.array([np.minimum(a.std(0), b.std(0)) > _COMMON for a, b in zip(people, panels, strict=True)])
    kept, studies = has.any(axis=0) if scenario == "rare" else has.all(axis=0), []
    for own, panel, present, n in zip(people, panels, has[:, kept], SIZES, strict=True):
        own = own[:, kept]
        studies.append(Gwas(own, panel[:, kept] if scenario == "panel" else own, present, n, np.zeros(0)))
    precisions, count = np.array([own.precisions for own in studies]), 1 + seed % 3
    causal, effects = rng.choice(kept.sum(), count, replace=False), np.zeros(precisions.shape)
    strengths = np.append(np.exp(rng.uniform(np.log(7), np.log(40))), rng.uniform(5, 12, count - 1))
    for j, strength in zip(causal, strengths * (not is_null), strict=True):
        pattern = np.sqrt(0.8) * rng.choice([-1, 1]) + np.sqrt(0.2) * rng.standard_normal(3)
        if rng.random() < 0.2:
            pattern *= np.arange(3) == rng.choice(np.flatnonzero(precisions[:, j]))
        effects[:, j] = strength * pattern / np.linalg.norm(pattern * precisions[:, j])
    studies = [own.with_effects(row, rng) for own, row in zip(studies, effects, strict=True)]
    return Locus(studies, causal[: 0 if is_null else None], effects)
