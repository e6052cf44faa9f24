"""Prior weights learnt across a scan, with a log weight that is linear in a variant's annotations.

A signal lies at variant j with probability w_j / Σ w over its window, so its likelihood is Σ w_j B_j / Σ w_j,
with B its Bayes factors. Each half of the traits gets the weights that the other half gives.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.errors import NotConverged
from ecap_dask.messages import listing
from ecap_dask.pipeline.background.kinship import evenly
from ecap_dask.scans.annotations import Annotations
from ecap_dask.scans.fits import Scanned, TraitFit, Variants, Weigher

_PRIOR_SD = 2.0  # of a log enrichment
_LOG_RATIO = np.log(100.0)  # the most by which a weight may pass its window's median, either way
_DEPTH, _ROWS = 10.0, 256  # log units under a signal's best variant; and the rows kept for each sum
_FEW = 20  # signals


class _Sum(NamedTuple):
    """Σ exp(logs + rows @ coefficients)."""

    rows: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, logs: np.ndarray) -> _Sum:
        """Equal rows are pooled. Of too many, the heaviest stay and a sample stands for the rest."""
        _, first, places = np.unique(rows @ np.cos(1.0 + np.arange(rows.shape[1])), True, True)
        masses = np.bincount(places, np.exp(logs - logs.max()))
        if len(first) > 2 * _ROWS:
            order = np.argsort(-masses, kind="stable")
            rest = evenly(np.sort(order[_ROWS:]), _ROWS)
            masses[rest] *= masses[order[_ROWS:]].sum() / masses[rest].sum()
            kept = np.append(order[:_ROWS], rest)
            first, masses = first[kept], masses[kept]
        return cls(rows[first], np.log(masses))


class Learner:
    def __init__(self, study: Scanned, annotations: Annotations) -> None:
        self._study, self._annotations = study, annotations
        self._numbers = {name: number for number, name in enumerate(study.names)}
        self._halves = _halves(study)
        self._signals: list[tuple[int, _Sum, _Sum]] = []
        self._varies = np.zeros(len(annotations.names), bool)

    def add(self, fit: TraitFit) -> None:
        if not fit.sets:
            return
        trait, variants = self._numbers[fit.row["trait"]], self._study.variants(fit)
        rows = self._annotations.at(variants, self._study.own_region(trait))
        given = np.log(variants.get("prior_weight", np.ones(len(rows))).clip(1e-30))
        window = _Sum.of(rows, given)
        self._varies |= np.ptp(rows, axis=0) > 0
        for factors, (*_, fragile) in zip(variants["signals"][0], fit.sets, strict=True):
            logs = np.nan_to_num(factors + given, nan=-np.inf)
            near = logs > logs.max() - _DEPTH
            if not fragile:
                self._signals.append((self._halves[trait], _Sum.of(rows[near], logs[near]), window))

    def learn(self) -> tuple[pd.DataFrame, Weigher]:
        names, study = self._annotations.names, self._study
        coef, errors = _estimate(self._signals, len(names))
        coef[~self._varies] = errors[~self._varies] = np.nan
        table = pd.DataFrame({"annotation": names, "log_enrichment": coef, "standard_error": errors})
        table = table.assign(enrichment=np.exp(coef), lower=np.exp(coef - 1.96 * errors))
        table = table.assign(upper=np.exp(coef + 1.96 * errors), signals=len(self._signals))
        if len(self._signals) < _FEW:
            study.warnings.append(
                f"Only {len(self._signals)} signals were found, too few to learn much of the annotations. "
                "Scan more traits or loci, or give --prior-weights."
            )
        if self._signals and not self._varies.all():
            study.warnings.append(
                f"{listing(np.array(names)[~self._varies])} is the same for all variants near every signal, "
                "so nothing was learnt of it. Check its chromosomes, its genome build and its variants' "
                "names."
            )
        by_half = [
            _shrunk(*_estimate([s for s in self._signals if s[0] != half], len(names))) for half in (0, 1)
        ]

        def weigh(trait: int, variants: Variants) -> np.ndarray:
            logs = self._annotations.at(variants, study.own_region(trait)) @ by_half[self._halves[trait]]
            return np.exp(np.clip(logs - np.median(logs), -_LOG_RATIO, _LOG_RATIO))

        return table, weigh


def _halves(study: Scanned) -> np.ndarray:
    """By chromosome where that gives two halves of like size; else by place, or by order."""
    count, halves, sizes = len(study.names), {}, [0, 0]
    for chromosome, size in Counter(region.chromosome for region in study.regions.values()).most_common():
        halves[chromosome] = half = int(sizes[1] < sizes[0])
        sizes[half] += size
    regions = [study.regions.get(trait, ("", 0, 0)) for trait in range(count)]
    if 4 * min(sizes) > count:
        return np.array([halves.get(region[0], 0) for region in regions])
    return (np.argsort(sorted(range(count), key=regions.__getitem__)) >= count // 2).astype(int)


def _estimate(signals: list[tuple[int, _Sum, _Sum]], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mode and its standard errors, rounded so that no fit hangs on their last bits."""
    if not signals:
        return np.zeros(width), np.full(width, _PRIOR_SD)
    sums = [each for _, *pair in signals for each in pair]
    rows, logs = np.vstack([each.rows for each in sums]), np.concatenate([each.logs for each in sums])
    lengths, signs = np.array([len(each.logs) for each in sums]), np.tile([-1.0, 1.0], len(signals))
    starts, owner = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(sums)), lengths)

    def split(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = logs + rows @ coef
        peaks = np.maximum.reduceat(terms, starts)
        totals = np.add.reduceat(terms := np.exp(terms - peaks[owner]), starts)
        return terms / totals[owner], peaks + np.log(totals)

    def loss(coef: np.ndarray) -> tuple[float, np.ndarray]:
        chances, totals = split(coef)
        gradient = (chances * signs[owner]) @ rows + coef / _PRIOR_SD**2
        return signs @ totals + coef @ coef / (2 * _PRIOR_SD**2), gradient

    from scipy.optimize import minimize  # slow to import, and most scans have no annotations

    found = minimize(loss, np.zeros(width), jac=True, method="L-BFGS-B", options={"ftol": 1e-12})
    if np.abs(found.jac).max() > 0.01:
        raise NotConverged("The enrichment of the annotations")
    weighted = rows * split(found.x)[0][:, None]
    means = np.add.reduceat(weighted, starts)
    values, vectors = np.linalg.eigh((weighted.T * signs[owner]) @ rows - (means.T * signs) @ means)
    return found.x.round(4), np.sqrt(vectors**2 @ (1 / (values.clip(0) + _PRIOR_SD**-2))).round(4)


def _shrunk(coef: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Times the probability that the annotation matters at all, from even odds."""
    return coef / (1 + _PRIOR_SD / errors * np.exp(-0.5 * (coef / errors) ** 2))
