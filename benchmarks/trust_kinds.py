"""One locus of 500 people, clean or with one ordinary flaw, so that power and time can be compared.

With the same generator, each kind has the window, causal variants and noise of the clean kind that it names.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

from benchmarks.trust_data import Study
from benchmarks.trust_sources import people

_N, _MINORITY = 500, np.arange(500) >= 400


@dataclass(frozen=True)
class Locus:
    X: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    label: np.ndarray | None = None  # a covariate
    observe: Callable[[np.ndarray], np.ndarray] = lambda values: values


class Kind(NamedTuple):
    flaw: Callable[[Generator, Locus], Locus] = lambda rng, locus: locus
    is_strong: bool = False  # one strong variant among 300, and not two moderate ones among 1,000
    is_mixed: bool = False  # a fifth of the people are of another ancestry

    @property
    def clean(self) -> str:
        return "clean-strong" if self.is_strong else "clean"


def _counts(rng: Generator, locus: Locus) -> Locus:
    """Negative binomial, with a mean of about 3 and a dispersion of a half."""
    counts = rng.negative_binomial(2, 2 / (2 + 3 * np.exp(locus.mean)))
    return replace(locus, observe=lambda values: counts.astype(float))


def _wider(rng: Generator, locus: Locus) -> Locus:
    return replace(locus, noise=locus.noise * np.where(_MINORITY, 2, 1) / np.sqrt(1.6))


def _gaps(rng: Generator, locus: Locus) -> Locus:
    called = rng.random(locus.X.shape) < rng.uniform(0.9, 1, locus.X.shape[1])
    return replace(locus, X=np.where(called, locus.X, np.nan))


def _arrays(rng: Generator, locus: Locus) -> Locus:
    """30% of the people are on an array that lacks 30% of the variants."""
    second, lacks = rng.random(_N) < 0.3, rng.random(locus.X.shape[1]) < 0.3
    return replace(locus, X=np.where(np.outer(second, lacks), np.nan, locus.X), label=second)


KINDS = {
    "clean": Kind(),
    "t3": Kind(lambda rng, locus: replace(locus, noise=rng.standard_t(3, _N) / np.sqrt(3))),
    "log-normal": Kind(lambda rng, locus: replace(locus, observe=np.exp)),
    "counts": Kind(_counts),
    "known-group": Kind(lambda rng, locus: replace(_wider(rng, locus), label=_MINORITY), is_mixed=True),
    "hidden-group": Kind(_wider, is_mixed=True),
    "clean-strong": Kind(is_strong=True),
    "gaps": Kind(_gaps, is_strong=True),
    "arrays": Kind(_arrays, is_strong=True),
}


def simulate_kind(name: str, rng: Generator, folder: Path | None) -> Study:
    kind, (most, others) = KINDS[name], people(folder)
    width, effects = (300, [0.65]) if kind.is_strong else (1000, [0.29, 0.29])
    start = rng.integers(most.shape[1] - width + 1)
    window = slice(start, start + width)
    X = np.where((_MINORITY & kind.is_mixed)[:, None], others[:_N, window], most[:_N, window]).astype(float)
    causal = rng.choice(np.flatnonzero(X[~_MINORITY].std(axis=0) > 0.5), len(effects), replace=False)
    locus = kind.flaw(rng, Locus(X, stats.zscore(X[:, causal]) @ effects, rng.normal(size=_N)))
    covariates = None if locus.label is None else pd.DataFrame({"group": locus.label.astype(float)})
    return Study(locus.X, [locus.observe(locus.mean + locus.noise)], [causal], covariates)
