"""The factors of the calibration grid, and the data of a cell. A level is one entry in a table below.

A study is built in this order: who the samples are, X, the covariates, the causal columns, the errors, and
the response. What moves y besides the causal columns is either given as a covariate or shows in X as a whole.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

from benchmarks.trust_outcomes import OUTCOMES
from benchmarks.trust_sources import people, tumours

Cell = Mapping[str, str]
CHROMOSOMES, _STRETCH = 4, 24  # a stretch of real neighbours is inherited whole, and apart from the others
_Z = np.array([6.0, 11.0])  # of the causal columns. Many faults need a strong signal to show.


# The samples


class Cohort(NamedTuple):
    size: int = 1  # of a unit: a patient's samples, or a sibship
    alike: float = 0.0  # the correlation of X within a unit
    shared: float = 0.0  # and that of the errors
    others: float = 0.0  # the share of another ancestry, whose mean differs. No covariate labels it.
    labelled: bool = False  # whether the fit is given the units as groups
    are_studies: bool = False  # whether the ancestries are given as studies, and differ in effects and noise

    def units(self, n: int) -> np.ndarray:
        return np.arange(n) // self.size

    def is_other(self, n: int) -> np.ndarray:
        return np.arange(n) >= n * (1 - self.others)


SAMPLES = {
    "independent": Cohort(),
    "repeated": Cohort(4, alike=1.0, shared=0.7),
    "grouped": Cohort(4, alike=1.0, shared=0.7, labelled=True),
    "related": Cohort(8, alike=0.5, shared=0.3),
    "ancestries": Cohort(others=0.2),
    "studies": Cohort(others=0.4, are_studies=True),
}
SIZES = {"few": 120, "many": 400}  # the expression data have only 240


# X


class Features(NamedTuple):
    seen: np.ndarray  # what the fit is given
    true: np.ndarray  # what y depends on
    eligible: np.ndarray  # a mask of the columns that may be causal
    is_mapped: bool = False  # whether a scan has windows
    hidden: np.ndarray | float = 0.0  # a term of y that no single feature causes


def _genotypes(rng: Generator, cohort: Cohort, n: int, p: int, folder: Path | None, rare: bool) -> Features:
    pools, other = people(folder), cohort.is_other(n)
    frequency = np.average([pool.mean(axis=0) / 2 for pool in pools], 0, [1 - cohort.others, cohort.others])
    minor = np.minimum(frequency, 1 - frequency)
    variants = np.flatnonzero((minor > 0) & ((minor < 0.05) == rare))
    units, stretches = cohort.units(n), []
    for start in rng.integers(len(variants) - _STRETCH, size=p // _STRETCH):
        first, second = (rng.permutation(pool[:, variants[start : start + _STRETCH]]) for pool in pools)
        own = np.where(other[:, None], second[:n], first[:n])
        # Each member of a unit takes the unit's genotypes with the chance that gives their correlation.
        stretches.append(np.where(rng.random((n, 1)) < np.sqrt(cohort.alike), first[-1 - units], own))
    X = np.hstack(stretches)
    carriers = (np.median(X, axis=0) != X).sum(axis=0)
    return Features(X, X, carriers >= max(5, 3 * cohort.size * (cohort.alike == 1)), is_mapped=True)


def _missing(rng: Generator, cohort: Cohort, n: int, p: int, folder: Path | None) -> Features:
    """Call rates of 90 to 100%. Also, 30% of the samples are on an array that lacks 20% of the variants."""
    whole = _genotypes(rng, cohort, n, p, folder, rare=False)
    gaps = rng.random((n, p)) < rng.uniform(0, 0.1, p)
    gaps |= np.outer(rng.random(n) < 0.3, rng.random(p) < 0.2)
    return whole._replace(seen=np.where(gaps, np.nan, whole.seen))


def _expression(rng: Generator, cohort: Cohort, n: int, p: int, folder: Path | None) -> Features:
    real = tumours(folder)
    real = rng.permutation(real[:, np.sort(rng.choice(real.shape[1], p, replace=False))])
    n, alike = min(n, len(real)), 0.7 * cohort.alike  # expression also varies between one patient's samples
    units = rng.normal(size=(n, len(real))) @ real / np.sqrt(len(real))  # with the real covariance
    X = np.sqrt(alike) * units[cohort.units(n)] + np.sqrt(1 - alike) * real[:n]
    X += np.outer(cohort.is_other(n), 0.7 * rng.normal(size=p))
    return Features(X, X, np.ones(p, bool))


def _counts(rng: Generator, cohort: Cohort, n: int, p: int, folder: Path | None) -> Features:
    """Reads of the real expression. A few genes are very abundant, many have zeros, and y follows depth."""
    true = _expression(rng, cohort, n, p, folder).true
    abundance, depth = np.exp(rng.normal(2.5, 2.2, p)), rng.normal(size=len(true))
    shares = abundance * np.exp(0.6 * true)
    shares /= shares.sum(axis=1, keepdims=True)
    reads = rng.poisson(shares * abundance.sum() * np.exp(0.6 * depth)[:, None])
    return Features(reads, true, abundance > 100, hidden=0.8 * depth)


MATRICES: dict[str, Callable[[Generator, Cohort, int, int, Path | None], Features]] = {
    "expression": _expression,
    "common": partial(_genotypes, rare=False),
    "rare": partial(_genotypes, rare=True),
    "missing": _missing,
    "counts": _counts,
}


# The covariates


class Covariates(NamedTuple):
    table: pd.DataFrame | None
    effect: np.ndarray  # on y
    width: int = 0  # in coded columns
    partner: np.ndarray | None = None  # each sample's match


def _no_covariates(rng: Generator, X: np.ndarray) -> Covariates:
    return Covariates(None, np.zeros(len(X)))


def _batches(rng: Generator, X: np.ndarray) -> Covariates:
    batch = rng.permutation(len(X)) % 10
    return Covariates(pd.DataFrame({"batch": [f"b{k}" for k in batch]}), 0.5 * rng.normal(size=10)[batch], 9)


def _numeric(rng: Generator, X: np.ndarray, count: int) -> Covariates:
    values = rng.normal(size=(len(X), count))
    effect = values @ rng.normal(size=count) * np.sqrt(0.3 / count)
    return Covariates(pd.DataFrame(values).add_prefix("c"), effect, count)


def _pairs(rng: Generator, X: np.ndarray) -> Covariates:
    half, samples = len(X) // 2, np.arange(len(X))
    table = pd.DataFrame({"pair": [f"p{k}" for k in samples % half]})
    return Covariates(table, 0.7 * rng.normal(size=half)[samples % half], half - 1, (samples + half) % len(X))


def _confounder(rng: Generator, X: np.ndarray) -> Covariates:
    """It goes with a column of each chromosome, and so with all that resemble them."""
    columns = [rng.choice(part) for part in np.array_split(np.flatnonzero(X.std(axis=0) > 0), CHROMOSOMES)]
    values = stats.zscore(stats.zscore(X[:, columns]).sum(axis=1) + rng.normal(size=len(X)))
    return Covariates(pd.DataFrame({"driver": values}), values, 1)


COVARIATES: dict[str, Callable[[Generator, np.ndarray], Covariates]] = {
    "none": _no_covariates,
    "batches": _batches,
    "nine": partial(_numeric, count=9),
    "forty": partial(_numeric, count=40),
    "pairs": _pairs,
    "confounder": _confounder,
}


# The errors


class Errors(NamedTuple):
    """Each has a variance of about 1."""

    draw: Callable[[Generator, int], np.ndarray] = lambda rng, n: rng.normal(size=n)
    size: Callable[[np.ndarray, np.ndarray], np.ndarray | float] = lambda mean, in_group: 1.0


def _growing(mean: np.ndarray, in_group: np.ndarray) -> np.ndarray:
    sizes = np.exp(0.5 * np.clip(mean - mean.mean(), -3, 3))
    return sizes / np.sqrt(np.mean(sizes**2))


ERRORS = {
    "normal": Errors(),
    "t3": Errors(lambda rng, n: rng.standard_t(3, n) / np.sqrt(3)),
    "skewed": Errors(lambda rng, n: (rng.lognormal(size=n) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e)),
    "unequal": Errors(size=lambda mean, in_group: (1 + in_group) / np.sqrt(1.6)),
    "growing": Errors(size=_growing),
}


# The response


class Family(NamedTuple):
    estimator: str  # its name in ecap_dask
    observe: Callable[[Generator, np.ndarray, Covariates], Any] = lambda rng, values, covariates: values
    """y, from the mean plus the errors; unless trust_outcomes.py has the family."""
    boost: float = 1.0  # of the effects, for what observing loses


def _classes(rng: Generator, liability: np.ndarray, covariates: Covariates) -> np.ndarray:
    """Two in five are cases; or one of each matched pair."""
    bar = np.quantile(liability, 0.6) if covariates.partner is None else liability[covariates.partner]
    return (liability > bar).astype(int)


FAMILIES = {
    "gaussian": Family("ECAPRegressor"),
    "binary": Family("ECAPClassifier", _classes, boost=1.6),
    "cox": Family("ECAPSurvival"),
    "count": Family("ECAPCountRegressor"),
}
LEVELS = {"gaussian": [*ERRORS], "binary": ["normal"]} | {name: [*own] for name, own in OUTCOMES.items()}
"""Of the factor ``errors``, for each family."""


# What an ordinary least-squares GWAS is valid for.
_OF_A_GWAS = {
    "family": ("gaussian", "binary"),
    "memory": ("in-core",),
    "X": ("common", "rare", "missing"),
    "samples": ("independent", "ancestries"),
    "errors": ("normal", "t3", "skewed"),
}


def can_meet(levels: Cell) -> bool:
    """Whether one cell can have all of these levels."""
    if levels.get("task", "").startswith("finemap") and any(
        levels.get(name, allowed[0]) not in allowed for name, allowed in _OF_A_GWAS.items()
    ):
        return False
    if (levels.get("samples"), levels.get("covariates")) == ("studies", "pairs"):  # a pair would span two
        return False
    if levels.get("memory") == "blocks" and (
        levels.get("task", "fit") != "fit" or levels.get("samples") == "studies"
    ):
        return False
    return "family" not in levels or levels.get("errors", "normal") in LEVELS[levels["family"]]


@dataclass(frozen=True)
class Study:
    """One matrix, with a trait for each chromosome: null and planted by turns."""

    X: np.ndarray
    traits: list[Any]
    causal: list[np.ndarray]
    covariates: pd.DataFrame | None = None
    is_mapped: bool = False
    given: dict[str, Any] = field(default_factory=dict)
    """Further arguments of ``fit`` and ``scan``."""
    ancestry: Any = False
    """Which samples are of the other one. Only a GWAS is told, as it would be by principal components."""


def simulate(cell: Cell, rng: Generator, folder: Path | None, p: int = 2400) -> Study:
    """Without a ``folder`` of public data, on stand-ins."""
    cohort, family = SAMPLES[cell["samples"]], FAMILIES[cell["family"]]
    level = OUTCOMES.get(cell["family"], {}).get(cell["errors"])
    errors = ERRORS["normal" if level else cell["errors"]]
    features = MATRICES[cell["X"]](rng, cohort, SIZES[cell["size"]], p, folder)
    covariates, n = COVARIATES[cell["covariates"]](rng, features.true), len(features.true)
    units, other = cohort.units(n), cohort.is_other(n)
    # The group with the larger errors is the other ancestry, or else one that the covariates mark.
    in_group = other if other.any() else np.argsort(np.lexsort([rng.random(n), covariates.effect])) >= 0.8 * n
    information = (n - covariates.width) / (1 + (cohort.size - 1) * cohort.alike * cohort.shared)
    traits, causal = [], []
    for number, columns in enumerate(np.array_split(np.arange(p), CHROMOSOMES)):
        eligible = columns[features.eligible[columns]]
        true = _apart(rng, features.true, eligible, len(_Z) * (number % 2))
        effects = (
            (level or family).boost * _Z[: len(true)] / np.sqrt(information) * rng.choice([-1, 1], len(true))
        )
        mean = covariates.effect + features.hidden + 0.8 * other
        for column, effect in zip(true, effects, strict=True):
            own = np.where(other, rng.choice([0.0, 0.7, 1.5]), 1.0) if cohort.are_studies else 1.0
            mean = mean + effect * own * stats.zscore(features.true[:, column])
        noise = np.sqrt([cohort.shared, 1 - cohort.shared]) @ [
            errors.draw(rng, n)[units],
            errors.draw(rng, n),
        ]
        noise *= 1 + 0.5 * other * cohort.are_studies
        if level:
            bystander = stats.zscore(features.true[:, rng.choice(np.setdiff1d(eligible, true))])
            traits.append(level.observe(rng, mean, noise, bystander))
        else:
            traits.append(family.observe(rng, mean + errors.size(mean, in_group) * noise, covariates))
        causal.append(true)
    given = {"groups": units} if cohort.labelled else {}
    given |= {"studies": other.astype(int)} if cohort.are_studies else {}
    return Study(features.seen, traits, causal, covariates.table, features.is_mapped, given, other)


def _apart(rng: Generator, X: np.ndarray, eligible: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` columns. Two that correlate strongly would be one signal, or cancel."""
    chosen: list[int] = []
    for column in rng.permutation(eligible):
        if len(chosen) == count:
            break
        if all(abs(np.corrcoef(X[:, column], X[:, each])[0, 1]) < 0.5 for each in chosen):
            chosen.append(column)
    return np.array(chosen, int)
