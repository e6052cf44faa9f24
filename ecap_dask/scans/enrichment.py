"""Prior weights learnt across a scan. Each half of the traits gets the weights that the other half gives."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from ecap_dask.messages import listing
from ecap_dask.pipeline.enrichment import (
    FEW_SIGNALS,
    Signal,
    Sum,
    enrichment_table,
    near_best,
    weights_from,
    without_half,
)
from ecap_dask.scans.annotations import Annotations
from ecap_dask.scans.fits import Scanned, TraitFit, Variants, Weigher


class Learner:
    def __init__(self, study: Scanned, annotations: Annotations) -> None:
        self._study, self._annotations = study, annotations
        self._numbers = {name: number for number, name in enumerate(study.names)}
        self._halves = _halves(study)
        self._signals: list[Signal] = []
        self._varies = np.zeros(len(annotations.names), bool)

    def add(self, fit: TraitFit) -> None:
        if not fit.sets:
            return
        trait, variants = self._numbers[fit.row["trait"]], self._study.variants(fit)
        rows = self._annotations.at(variants, self._study.own_region(trait))
        given = np.log(variants.get("prior_weight", np.ones(len(rows))).clip(1e-30))
        window = Sum.of(rows, given)
        self._varies |= np.ptp(rows, axis=0) > 0
        for factors, (*_, fragile) in zip(variants["signals"][0], fit.sets, strict=True):
            logs = np.nan_to_num(factors + given, nan=-np.inf)
            if not fragile:
                self._signals.append((self._halves[trait], near_best(rows, logs), window))

    def learn(self) -> tuple[pd.DataFrame, Weigher]:
        names, study = self._annotations.names, self._study
        table = enrichment_table(names, self._signals, self._varies)
        if len(self._signals) < FEW_SIGNALS:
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
        by_half = [without_half(self._signals, half, len(names)) for half in (0, 1)]

        def weigh(trait: int, variants: Variants) -> np.ndarray:
            rows = self._annotations.at(variants, study.own_region(trait))
            return weights_from(rows, by_half[self._halves[trait]])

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
