"""Dividing a locus between signals that are not linked.

A panel shows chance correlations between unlinked variants. Beside a strong signal those are large errors,
which would hide a weaker signal far away. So the LD between blocks is set to zero, and each block's z-scores
are deflated only by what linkage the panel and the z-scores still leave room for.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ecap_dask.data.gwas.ancestry import ld_scores
from ecap_dask.fine_mapping.agreement import given, leading_signals
from ecap_dask.fine_mapping.factor import compressed
from ecap_dask.fine_mapping.panel import FAR, polygenic_excess, scatter_of

_NOTABLE, _MOST_LEADS = 4.5, 40
_BEYOND_CHANCE, _STRONG_LD = 16.0, 0.25  # in r² times the panel's size; in r²
_MOST_LINKAGE = 0.8  # the mean r² between two blocks, over that of chance
_PROBES = 128  # variants around a lead
_MOST_CELLS = 5e7  # of the factor


@dataclass(frozen=True)
class Blocks:
    factor: np.ndarray
    """Variants of different blocks have a product of exactly zero."""
    inflation: np.ndarray
    """Of each z-score's variance, by the signals of the other blocks."""
    count: int


@dataclass
class _Island:
    """The variants from ``start`` to ``stop``, which hold all that is linked to its leads."""

    start: int
    stop: int
    lead: int


def find_blocks(
    z: np.ndarray, factor: np.ndarray, places: np.ndarray, panel: float, nu: float
) -> Blocks | None:
    """None for a single block. ``places`` are in bases, and NaN where they are not known."""
    order = np.arange(len(z)) if np.isnan(places).any() else np.argsort(places, kind="stable")
    z, rows, places = z[order], factor[order], places[order]
    islands = _islands(z, rows, places, panel)
    most = max(int(_MOST_CELLS // rows.size), 2)
    while len(islands) > 1:
        linkage = _linkages(islands, rows, places, panel)
        first, last = sorted(divmod(int(linkage.argmax()), len(linkage)))
        if linkage[first, last] < _MOST_LINKAGE and len(islands) <= most:
            break
        if not linkage.any():
            first, last = (weakest := int(np.abs(z[[own.lead for own in islands[1:]]]).argmin())), weakest + 1
        islands[first : last + 1] = [_joined(islands[first : last + 1], z)]
    if len(islands) < 2:
        return None
    edges = [0, *(_cut(one, other, z, rows) for one, other in pairwise(islands)), len(z)]
    parts = [slice(*ends) for ends in pairwise(edges)]
    inflations = _inflations(z, rows, parts, linkage / panel, places, nu)
    own = [compressed(rows[part]) for part in parts]
    joined, inflation, at = np.zeros((len(z), sum(each.shape[1] for each in own))), np.ones(len(z)), 0
    for part, each, value in zip(parts, own, inflations, strict=True):
        joined[order[part], at : at + each.shape[1]], inflation[order[part]] = each, value
        at += each.shape[1]
    return Blocks(joined, inflation, len(parts))


def _islands(z: np.ndarray, rows: np.ndarray, places: np.ndarray, panel: float) -> list[_Island]:
    found, free = list[_Island](), np.abs(z) >= _NOTABLE
    while free.any() and len(found) < _MOST_LEADS:
        r = rows @ rows[lead := int(np.where(free, np.abs(z), 0).argmax())]
        predicted = r * z[lead]
        # Rare variants correlate by chance, so short of strong LD the z-scores must show the link too.
        shows = (r * r * panel > _BEYOND_CHANCE) & (z * predicted > 0.5 * predicted**2) & (predicted**2 > 4)
        linked = (r * r > _STRONG_LD) | (shows & ~(np.abs(places - places[lead]) > FAR))
        linked[lead] = True
        free &= ~(linked & (np.abs(z - predicted) < _NOTABLE))
        free[lead] = False
        found.append(_Island(int(linked.argmax()), len(z) - int(linked[::-1].argmax()), lead))
    islands: list[_Island] = []
    for island in sorted(found, key=lambda own: own.start):
        overlaps = bool(islands) and island.start < islands[-1].stop
        islands.append(_joined([islands.pop(), island], z) if overlaps else island)
    return islands


def _joined(islands: list[_Island], z: np.ndarray) -> _Island:
    lead = max((own.lead for own in islands), key=lambda lead: abs(z[lead]))
    return _Island(islands[0].start, max(own.stop for own in islands), lead)


def _linkages(islands: list[_Island], rows: np.ndarray, places: np.ndarray, panel: float) -> np.ndarray:
    """An upper estimate of the true mean r² between the surroundings of two leads, times the panel's size."""
    flanks = [_PROBES, *((other.start - one.stop) // 4 for one, other in pairwise(islands)), _PROBES]
    probes = [
        rows[
            max(own.start - before, own.lead - _PROBES // 2, 0) : min(
                own.stop + after, own.lead + _PROBES // 2
            )
        ]
        for own, (before, after) in zip(islands, pairwise(flanks), strict=True)
    ]
    weights = [
        np.sqrt((own @ rows[island.lead]) ** 2 + 0.05) / ld_scores(own)
        for own, island in zip(probes, islands, strict=True)
    ]
    counts = [
        w.sum() ** 2 / (w @ (own @ own.T) ** 2 @ w).clip(1e-9) for own, w in zip(probes, weights, strict=True)
    ]
    linkage = np.zeros((len(islands), len(islands)))
    for i, j in zip(*np.triu_indices(len(islands), 1), strict=True):
        if places[islands[j].start] - places[islands[i].stop - 1] > FAR:
            continue
        squares = panel * (probes[i] @ probes[j].T) ** 2
        mean = weights[i] @ squares @ weights[j] / (weights[i].sum() * weights[j].sum())
        error = np.sqrt(2 / (counts[i] * counts[j]))
        # Far less than chance would give: the panel is larger than was said, and all of it may be real.
        excess = mean if mean < 0.5 else max(mean - 1, 0)
        leads = panel * (rows[islands[i].lead] @ rows[islands[j].lead]) ** 2
        linkage[i, j] = linkage[j, i] = max(excess + mean * error, leads - 8, 1e-9)
    return linkage


def _cut(one: _Island, other: _Island, z: np.ndarray, rows: np.ndarray) -> int:
    """Where the least LD crosses the weaker island's half of the gap between two."""
    edge = one.stop if abs(z[one.lead]) < abs(z[other.lead]) else other.start
    options = np.linspace(edge, (one.stop + other.start) / 2, 32).round().astype(int)
    squares = [(rows[max(at - 32, 0) : at] @ rows[at : at + 32].T) ** 2 for at in options]
    return int(options[np.argmin([own[own > 0.1].sum() for own in squares])])


def _inflations(
    z: np.ndarray, rows: np.ndarray, parts: list[slice], linkage: np.ndarray, places: np.ndarray, nu: float
) -> np.ndarray:
    fits = [leading_signals(z[part], rows[part], nu) for part in parts]
    explained = np.array(
        [max(own.explained, (z[part] ** 2).max()) for own, part in zip(fits, parts, strict=True)]
    )
    strongest, others = int(explained.argmax()), explained.sum() - explained
    # The scatter outside the strongest block shows whatever that block's signals add there.
    outs = [
        given(z[part], rows[part][own.members] @ rows[part].T, own.members, nu)[0]
        for own, part in zip(fits, parts, strict=True)
    ]
    weights = [(k != strongest) / ld_scores(rows[part]) for k, part in enumerate(parts)]
    scatter, count = scatter_of(np.hstack(outs), np.concatenate(weights))
    excess = scatter * (1 + np.sqrt(1 / max(count, 1))) - 1
    seen = max(excess - polygenic_excess(z, places), 0) * others / explained.sum()
    return 1 + np.minimum(np.maximum(seen, linkage @ explained), others / nu)
