"""Draws a chart as SVG for the report.

Places are percentages and sizes are pixels, so a figure stretches to its page while its text stays legible.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from html import escape
from itertools import chain, repeat

import numpy as np
from markupsafe import Markup

from ecap_dask.results.figures.marks import Boxes, Chart, Mark, Note, PlotAxis, Points, Segments, coordinates

NARROW_PIXELS = 322  # the width of a figure on a phone
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}


def margin_of(*charts: Chart) -> int:
    """The pixels that their y axes need. Charts that share a margin line up."""
    widths = (
        max((_pixels(text) for _, text in ticks(chart.y)), default=0) + (32 if chart.y.label else 10)
        for chart in charts
    )
    return round(max(widths))


def draw(chart: Chart, margin: int | None = None) -> Markup:
    x_ticks, y_ticks, margin = ticks(chart.x), ticks(chart.y), margin or margin_of(chart)
    bands = [mark for mark in chart.marks if isinstance(mark, Boxes)]
    parts = [
        f'<div class="plot" style="padding-left:{margin}px">',
        f'<span class="y-label">{escape(chart.y.label)}</span>',
        f'<svg role="img" aria-label="{escape(chart.title)}" width="100%" height="{chart.height}">',
        *(part for mark in bands for part in _mark(mark, chart)),
        *_axes(chart, x_ticks, y_ticks, max(NARROW_PIXELS - margin, 60)),
        *(part for mark in chart.marks if not isinstance(mark, Boxes) for part in _mark(mark, chart)),
        f'</svg><span class="x-label">{escape(chart.x.label)}</span></div>',
    ]
    return Markup("".join(parts))


def ticks(axis: PlotAxis) -> Sequence[tuple[float, str]]:
    """The axis's own ticks, or up to six at round numbers."""
    if axis.ticks is not None:
        return axis.ticks
    low, high = sorted(axis.limits)
    power = math.floor(math.log10((high - low) / 6))
    step = next(size * 10.0**power for size in (1, 2, 5, 10) if (high - low) / (size * 10.0**power) < 6)
    power = math.floor(math.log10(step) + 1e-9)
    largest = math.floor(math.log10(max(abs(low), abs(high))))
    plain = -5 <= power <= 7
    style = f",.{max(-power, 0)}f" if plain else f".{max(largest - power, 0) + 1}g"
    values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return [(value, re.sub("^-", "−", format(value, style))) for value in values]


def _pixels(text: str) -> float:
    """A generous guess at a label's width, since the reader's font is unknown."""
    wide = sum(not character.isascii() or character in "mwMW@%&#<=>+" for character in text)
    narrow = sum(character in " .,:;·ijlt" for character in text)
    return 7.7 * len(text) + 4.3 * wide - 3 * narrow + 1.3 * sum(map(str.isupper, text))


def _across(axis: PlotAxis, value: np.ndarray | float) -> np.ndarray:
    low, high = axis.limits
    return np.round(100 * (np.asarray(value) - low) / (high - low), 2)


def _down(axis: PlotAxis, value: np.ndarray | float) -> np.ndarray:
    return np.round(100 - _across(axis, value), 2)


def _axes(
    chart: Chart, x_ticks: Sequence[tuple[float, str]], y_ticks: Sequence[tuple[float, str]], narrow: int
) -> Iterator[str]:
    free = -math.inf
    for value, text in x_ticks:
        x = _across(chart.x, value)
        if chart.x.grid:
            yield f'<line class="grid" x1="{x}%" x2="{x}%" y1="0" y2="100%"/>'
        half = 100 * (_pixels(text) + 2) / 2 / narrow
        fits = x - half >= free
        free = float(x + half) if fits else free
        style = "tick" if fits else "tick optional"
        yield f'<text class="{style}" x="{x}%" y="100%" dy="13" text-anchor="middle">{escape(text)}</text>'
    for value, text in y_ticks:
        y = _down(chart.y, value)
        if chart.y.grid:
            yield f'<line class="grid" x1="0" x2="100%" y1="{y}%" y2="{y}%"/>'
        yield f'<text class="tick" x="-8" y="{y}%" text-anchor="end">{escape(text)}</text>'
    if chart.x.grid or chart.y.grid:
        yield '<line class="axis" x1="0" x2="100%" y1="100%" y2="100%"/>'


def _mark(mark: Mark, chart: Chart) -> Iterator[str]:
    if isinstance(mark, Note):
        yield (
            f'<text class="{"note optional" if mark.optional else "note"}" x="{_across(chart.x, mark.x)}%" '
            f'y="{_down(chart.y, mark.y)}%" dy="{-mark.rise:g}" fill="{mark.colour}" '
            f'text-anchor="{_ANCHORS[mark.align]}">{escape(mark.text)}</text>'
        )
        return
    places = coordinates(mark)
    places[:, 0::2], places[:, 1::2] = _across(chart.x, places[:, 0::2]), _down(chart.y, places[:, 1::2])
    tips = chain((f"<title>{escape(tip)}</title>" for tip in getattr(mark, "tips", ())), repeat(""))
    rows = zip(places.tolist(), tips, np.isfinite(places).all(axis=1).tolist(), strict=False)
    elements = [(i, row, tip) for i, (row, tip, finite) in enumerate(rows) if finite]
    if not elements:
        return
    if isinstance(mark, Points):
        paint = (
            f'fill="#fff" stroke-width="1.6" stroke="{mark.colour}"'
            if mark.hollow
            else f'fill="{mark.colour}"'
        )
        radius = f"{mark.radius:g}"
        yield f'<g {paint} fill-opacity="{mark.opacity:g}">'
        for _, (x, y), tip in elements:
            yield f'<circle cx="{x}%" cy="{y}%" r="{radius}"' + (f">{tip}</circle>" if tip else "/>")
    elif isinstance(mark, Segments):
        dashes = ' stroke-dasharray="3 4"' if mark.dashed else ""
        yield f'<g stroke="{mark.colour}" stroke-width="{mark.width:g}" stroke-linecap="round"{dashes}>'
        for _, (x0, y0, x1, y1), _ in elements:
            yield f'<line x1="{x0}%" y1="{y0}%" x2="{x1}%" y2="{y1}%"/>'
    else:
        yield "<g>"
        for i, (x0, y0, x1, y1), tip in elements:
            yield (
                f'<rect x="{min(x0, x1)}%" y="{min(y0, y1)}%" width="{abs(x1 - x0):.2f}%" '
                f'height="{abs(y1 - y0):.2f}%" fill="{mark.colours[i]}">{tip}</rect>'
            )
    yield "</g>"
