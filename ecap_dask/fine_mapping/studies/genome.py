"""What whole files of statistics show together: shared samples, and the hits of their combination."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.summary import SummaryStatistics
from ecap_dask.data.variants.places import NOWHERE, Chromosomes
from ecap_dask.fine_mapping.studies.matching import align
from ecap_dask.pipeline.background.kinship import evenly

_WINDOWS, _FEWEST_WINDOWS, _WIDTH, _MOST_ROWS = 200, 20, 500_000, 200  # the last of each window
_FEWEST_ROWS, _PLOTTED = 2000, 4000
_SIGNAL = 4.0  # the |z| from which a window is not null
_STANDARD_ERRORS, _LEAST_CORRELATION = 4.0, 0.05
_WHOLE = 2**40  # beyond any position


def shared_samples(studies: Sequence[SummaryStatistics]) -> np.ndarray:
    """The correlations of the studies' errors, from windows without a signal; 0 unless beyond chance.

    Many small true effects also make z-scores correlate, by at most the geometric mean of the excess in
    the two studies' mean χ². That much is taken off.
    """
    found = np.zeros((len(studies), len(studies)))
    placed = [k for k, own in enumerate(studies) if own.has_positions and len(own) >= _FEWEST_ROWS]
    if len(placed) < 2:
        return found
    spread = studies[placed[0]].for_plot(_PLOTTED)
    spread = spread[spread["z"].abs() < _SIGNAL]
    windows = spread.assign(position=spread["position"] // _WIDTH)[
        ["chromosome", "position"]
    ].drop_duplicates()
    tables: list[list[pd.DataFrame]] = [[] for _ in placed]
    for number, (chromosome, place) in enumerate(
        windows.to_numpy()[evenly(np.arange(len(windows)), _WINDOWS)]
    ):
        own = [studies[k].within(chromosome, place * _WIDTH, (place + 1) * _WIDTH - 1) for k in placed]
        positions = np.sort(own[0]["position"].to_numpy())
        positions = positions[evenly(np.arange(len(positions)), _MOST_ROWS)]
        if not any((table["z"].abs() > _SIGNAL).any() for table in own):
            for parts, table in zip(tables, own, strict=True):
                parts.append(table[table["position"].isin(positions)].assign(window=number))
    if len(tables[0]) < _FEWEST_WINDOWS:
        return found
    z, window = _side_by_side([pd.concat(parts) for parts in tables], "z", "window")[1:]
    for one, other in combinations(range(len(placed)), 2):
        both = ~np.isnan(z[one] + z[other])
        correlation = _beyond_chance(z[one, both], z[other, both], window[one, both])
        found[placed[one], placed[other]] = found[placed[other], placed[one]] = correlation
    return found


def _beyond_chance(x: np.ndarray, y: np.ndarray, windows: np.ndarray) -> float:
    numbers, windows = np.unique(windows, return_inverse=True)
    if len(numbers) < _FEWEST_WINDOWS:
        return 0.0
    sums = np.array([np.bincount(windows, values) for values in (x * y, x * x, y * y, None)])
    # All windows, and then all but one, for the jackknife.
    sums = sums.sum(axis=1, keepdims=True) - np.pad(sums, ((0, 0), (1, 0)))
    products, first, second = sums[:3] / sums[3]
    if abs(plain := products[0] / np.sqrt(first[0] * second[0])) > 0.99:
        return float(plain)
    excess = np.sqrt(np.maximum(first - 1, 0) * np.maximum(second - 1, 0))
    estimates = (np.abs(products) - excess) / np.sqrt(np.minimum(first, 1) * np.minimum(second, 1))
    error = np.sqrt(len(numbers) - 1) * max(
        estimates[1:].std(), (products / np.sqrt(first * second))[1:].std()
    )
    is_evident = estimates[0] > max(_STANDARD_ERRORS * error, _LEAST_CORRELATION)
    return float(np.sign(products[0]) * min(estimates[0], 1.0)) if is_evident else 0.0


def _side_by_side(tables: Sequence[pd.DataFrame], *columns: str) -> list:
    """The variants, and then each column with the shape (studies, variants). The first is signed."""
    aligned = align(tables, [""] * len(tables), strict=False)
    values = np.full((len(columns), len(tables), len(aligned.variants)), np.nan)
    for k, (table, places, signs) in enumerate(zip(tables, aligned.columns, aligned.signs, strict=True)):
        values[:, k, places] = table[list(columns)].to_numpy(float).T
        values[0, k, places] *= signs
    return [aligned.variants, *values]


def combined_hits(studies: Sequence[SummaryStatistics], size: float, inflation: np.ndarray) -> pd.DataFrame:
    """``chromosome``, ``position`` and ``z`` of the variants whose meta-analysed |z| reaches ``size``."""
    chromosomes, hits = Chromosomes(), []
    for name in pd.concat([own.for_plot(_PLOTTED)["chromosome"] for own in studies]).unique():
        if chromosomes.find(name) == NOWHERE:
            chromosomes.add(name)
    for chromosome in chromosomes.names:
        tables = [own.within(chromosome, 1, _WHOLE).dropna(subset="z") for own in studies]
        # No weighted combination has a χ² above the sum of the studies' own.
        sums = pd.concat([table.set_index("position")["z"] ** 2 for table in tables]).groupby(level=0).sum()
        if not len(positions := sums.index[sums >= size**2]):
            continue
        near = [table[table["position"].isin(positions)] for table in tables]
        variants, z, n, se = _side_by_side(near, "z", "n", "se")
        has = ~np.isnan(z)
        weights = next((own for own in (n, se**-2.0) if (own[has] > 0).all()), np.ones(z.shape))
        weights = np.where(has, weights / inflation[:, None], 0.0)
        pooled = np.nansum(z * np.sqrt(weights / inflation[:, None]), axis=0) / np.sqrt(weights.sum(axis=0))
        hits.append(variants[["position"]].assign(chromosome=chromosome, z=pooled)[np.abs(pooled) >= size])
    return pd.concat(hits) if hits else pd.DataFrame(columns=["chromosome", "position", "z"])
