"""What a figure is made of, in the units of its data.

The report draws these as SVG itself: importing matplotlib and drawing with it takes longer than a fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
INK, GREY, PALE, WHITE = "#1c2733", "#8794a1", "#f0f3f6", "#ffffff"


@dataclass(frozen=True)
class PlotAxis:
    label: str
    limits: tuple[float, float]
    """From left to right, or from bottom to top."""
    ticks: Sequence[tuple[float, str]] | None = None
    """None leaves them to whoever draws."""
    grid: bool = False


@dataclass(frozen=True)
class Points:
    x: ArrayLike
    y: ArrayLike
    colour: str
    radius: float = 3.5
    hollow: bool = False
    opacity: float = 1.0
    tips: Sequence[str] = ()


@dataclass(frozen=True)
class Segments:
    x0: ArrayLike
    y0: ArrayLike
    x1: ArrayLike
    y1: ArrayLike
    colour: str
    width: float = 1.0
    dashed: bool = False


@dataclass(frozen=True)
class Boxes:
    x0: ArrayLike
    y0: ArrayLike
    x1: ArrayLike
    y1: ArrayLike
    colours: Sequence[str]
    tips: Sequence[str] = ()


@dataclass(frozen=True)
class Note:
    """Text centred on a point, or ``rise`` pixels above it."""

    x: float
    y: float
    text: str
    colour: str = INK
    rise: float = 0.0
    align: str = "center"
    optional: bool = False
    """Left out on a narrow screen."""


@dataclass(frozen=True)
class Key:
    label: str
    colour: str
    shape: str = "dot"
    """dot, ring or square."""


Mark = Points | Segments | Boxes | Note


@dataclass(frozen=True)
class Chart:
    title: str
    x: PlotAxis
    y: PlotAxis
    marks: list[Mark]
    keys: list[Key] = field(default_factory=list)
    height: int = 240
    """Of the plotting area, in pixels."""


@dataclass(frozen=True)
class Blank:
    """Why there is nothing to draw."""

    title: str
    reason: str


def coordinates(mark: Points | Segments | Boxes) -> np.ndarray:
    """A row for each element of the mark: (x, y), or (x0, y0, x1, y1)."""
    parts = (mark.x, mark.y) if isinstance(mark, Points) else (mark.x0, mark.y0, mark.x1, mark.y1)
    return np.column_stack(np.broadcast_arrays(*(np.atleast_1d(np.asarray(part, float)) for part in parts)))


def padded(*values: ArrayLike, margin: float = 0.06) -> tuple[float, float]:
    """Limits that hold every finite value, with some room around them."""
    pooled = np.concatenate([np.ravel(np.asarray(part, float)) for part in values])
    finite = pooled[np.isfinite(pooled)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    room = margin * (high - low) if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 1.0
    return low - room, high + room


def diverging(value: float) -> str:
    """Vermilion at −1, through white, to blue at 1."""
    full = bytes.fromhex((BLUE if value > 0 else VERMILION)[1:])
    strength = min(abs(float(np.nan_to_num(value))), 1.0)
    return "#" + bytes(round(248 + strength * (channel - 248)) for channel in full).hex()
