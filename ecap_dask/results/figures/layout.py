"""Where features stand along an axis: by chromosome and position, or else in the order of the matrix."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.messages import shorten
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.marks import Boxes, Mark, Note, PlotAxis, Segments, padded

CHARACTER_WIDTH = 0.0085  # as a share of the axis, on a wide screen


class Layout(NamedTuple):
    places: np.ndarray
    axis: PlotAxis
    shaded: np.ndarray | None = None
    """For several chromosomes: the two edges of every other one."""
    unit: float | None = None
    """For positions on one chromosome: the bases in a unit of the axis."""
    trait: tuple[float, float] | None = None
    """Where the trait itself lies."""

    def backdrop(self, y: PlotAxis, named: bool = False) -> list[Mark]:
        """A band behind every other chromosome, or the trait's position."""
        low, high = y.limits
        if self.shaded is not None:
            return [Boxes(self.shaded[0], low, self.shaded[1], high, [marks.PALE] * self.shaded.shape[1])]
        if self.trait is None:
            return []
        ends = np.unique(self.trait)
        drawn: list[Mark] = [
            Boxes(ends[0], low, ends[-1], high, [marks.PALE]),
            Segments(ends, low, ends, high, marks.INK, dashed=True),
        ]
        if named:
            drawn.append(Note(ends.mean(), high, "Trait", rise=7, align=self.align(ends.mean())))
        return drawn

    def align(self, place: float) -> str:
        """For a name above this place, so that it stays inside the figure."""
        share = (place - self.axis.limits[0]) / (self.axis.limits[1] - self.axis.limits[0])
        return "left" if share < 0.25 else "right" if share > 0.75 else "center"


def positions_of(features: pd.DataFrame) -> np.ndarray | None:
    """With NaN where unknown. Files without a map give every marker position 0, which counts as none."""
    if "position" not in features or features.empty:
        return None
    found = pd.to_numeric(features["position"], errors="coerce").to_numpy(float, na_value=np.nan)
    found = np.where(np.isfinite(found), found, np.nan)
    return found if np.fmax.reduce(found) > np.fmin.reduce(found) else None


def layout_of(features: pd.DataFrame, trait: tuple[int, int] | None = None) -> Layout:
    order, positions = np.arange(len(features), dtype=float), positions_of(features)
    codes, found = pd.factorize(features["chromosome"]) if "chromosome" in features else (order, [])
    if positions is not None and (not len(found) or not codes.any()):
        unit = 1e6 if np.nanmax(positions) >= 1e6 else 1.0
        places = np.nan_to_num(positions, nan=np.nanmin(positions)) / unit
        label = f"Position on chromosome {shorten(_plain(found[0]), 20)}" if len(found) else "Position"
        own = None if trait is None else (trait[0] / unit, trait[1] / unit)
        axis = PlotAxis(label + " (Mb)" * (unit > 1), padded(places, own or (), margin=0.015))
        return Layout(places, axis, unit=unit, trait=own)
    if not len(found) or not codes.any():
        few = [(float(i), str(i)) for i in range(len(order))] if len(order) < 12 else None
        return Layout(
            order, PlotAxis("Feature, in the order of the matrix", padded(order, margin=0.015), few)
        )
    codes = np.where(codes < 0, len(found), codes)
    if positions is None:
        positions = pd.Series(order).groupby(codes).cumcount().to_numpy(float)
    return _genome(codes, [*map(str, found), "?"], positions)


def _genome(codes: np.ndarray, labels: list[str], positions: np.ndarray) -> Layout:
    # A feature of unknown position stands at the start of its chromosome.
    offsets = np.nan_to_num(positions - pd.Series(positions).groupby(codes).transform("min").to_numpy())
    lengths = np.full(len(labels), -1.0)
    np.maximum.at(lengths, codes, offsets)
    order = sorted(np.flatnonzero(lengths >= 0), key=lambda k: (k == len(labels) - 1, _natural(labels[k])))
    gap = max(float(lengths[order].sum()), 1.0) * min(0.008, 0.2 / len(order))
    widths = lengths[order] + gap
    edges = np.concatenate([[0], np.cumsum(widths)])
    left = np.zeros(len(labels))
    left[order] = edges[:-1] + gap / 2
    wide = np.flatnonzero(widths >= 0.004 * edges[-1])  # a genome can have thousands of small contigs
    ticks: list[tuple[float, str]] = []
    free = -np.inf
    for k in wide:
        text = shorten(_plain(labels[order[k]]), 12)
        middle, half = edges[k] + widths[k] / 2, CHARACTER_WIDTH * (len(text) + 0.5) / 2 * edges[-1]
        if middle - half >= free:
            ticks.append((middle, text))
            free = middle + half
    shaded = wide[wide % 2 == 1]
    axis = PlotAxis("Chromosome", (0.0, float(edges[-1])), ticks)
    return Layout(left[codes] + offsets, axis, np.array([edges[shaded], edges[shaded + 1]]))


def _plain(chromosome: object) -> str:
    return re.sub("^chr(?=.)", "", str(chromosome), flags=re.IGNORECASE)


def _natural(label: str) -> list[str | int]:
    """Sorts chr2 before chr10, and both before chrX."""
    parts = re.split("([0-9]+)", label.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]
