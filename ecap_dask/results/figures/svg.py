"""Draws a chart as SVG for the report.

Places are percentages and sizes are pixels, so a figure stretches to its page while its text stays legible.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from html import escape
from itertools import chain, repeat

import numpy as np
from markupsafe import Markup

from ecap_dask.messages import printable
from ecap_dask.results.figures.marks import (
    INK,
    Boxes,
    Chart,
    Mark,
    Note,
    PlotAxis,
    Points,
    Segments,
    coordinates,
)

NARROW_PIXELS = 322  # the width of a figure on a phone
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}
_FILE_PIXELS = 720
_FILE_STYLE = (
    "text{font:12px Helvetica,Arial,sans-serif;dominant-baseline:central}.tick{fill:#566573}"
    ".title{font-weight:bold;font-size:14px}.grid{stroke:#e3e8ed}.axis{stroke:#b4bfc9}"
)


def margin_of(*charts: Chart) -> int:
    """The pixels that their y axes need. Charts that share a margin line up."""
    widths = (
        max((_pixels(text) for _, text in ticks(chart.y)), default=0) + (32 if chart.y.label else 10)
        for chart in charts
    )
    return round(max(widths))


def draw(chart: Chart, margin: int | None = None) -> Markup:
    margin = margin or margin_of(chart)
    parts = [
        f'<div class="plot" style="padding-left:{margin}px">',
        f'<span class="y-label">{escape(chart.y.label)}</span>',
        f'<svg role="img" aria-label="{escape(chart.title)}" width="100%" height="{chart.height}">',
        *_area(chart, max(NARROW_PIXELS - margin, 60)),
        f'</svg><span class="x-label">{escape(chart.x.label)}</span></div>',
    ]
    return Markup("".join(parts))


def document(charts: Sequence[Chart]) -> str:
    """A file of its own, with the charts one above another and their titles, keys and labels."""
    margin, top, parts = margin_of(*charts) + 8, 8.0, list[str]()
    width = _FILE_PIXELS - margin - 24
    for chart in charts:
        parts.append(f'<text class="title" x="{margin}" y="{top + 10}">{escape(chart.title)}</text>')
        left, top = float(margin), top + 32
        for key in chart.keys:
            if left + _pixels(key.label) > _FILE_PIXELS:
                left, top = margin, top + 18
            paint = f'fill="{"#fff" if key.shape == "ring" else key.colour}" stroke="{key.colour}"'
            corner = 0 if key.shape == "square" else 5
            parts.append(f'<rect x="{left:.0f}" y="{top - 5}" width="10" height="10" rx="{corner}" {paint}/>')
            parts.append(f'<text x="{left + 15:.0f}" y="{top}">{escape(key.label)}</text>')
            left += 0.85 * _pixels(key.label) + 30
        top += 20 * bool(chart.keys)
        area = "".join(part for part in _area(chart, width) if "tick optional" not in part[:30])
        # In pixels, since editors of drawings misplace percentages.
        for names, size in (("x|x1|x2|cx|width", width), ("y|y1|y2|cy|height", chart.height)):
            area = re.sub(rf' ({names})="([-\d.e+]+)%"', partial(_in_pixels, size), area)
        parts += [
            f'<g transform="translate({margin} {top})">{area}</g>',
            f'<text transform="translate(14 {top + chart.height / 2}) rotate(-90)" text-anchor="middle">'
            f"{escape(chart.y.label)}</text>",
            f'<text x="{margin + width / 2}" y="{top + chart.height + 34}" text-anchor="middle">'
            f"{escape(chart.x.label)}</text>",
        ]
        top += chart.height + 52
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_FILE_PIXELS}" height="{top:g}" '
        f'viewBox="0 0 {_FILE_PIXELS} {top:g}" fill="{INK}"><style>{_FILE_STYLE}</style>'
        f'<rect width="{_FILE_PIXELS}" height="{top:g}" fill="#fff"/>{printable("".join(parts))}</svg>\n'
    )


def _in_pixels(size: int, share: re.Match[str]) -> str:
    return f' {share[1]}="{float(share[2]) * size / 100:.1f}"'


def _area(chart: Chart, narrowest: int) -> Iterator[str]:
    yield from (part for mark in chart.marks if isinstance(mark, Boxes) for part in _mark(mark, chart))
    yield from _axes(chart, ticks(chart.x), ticks(chart.y), narrowest)
    yield from (part for mark in chart.marks if not isinstance(mark, Boxes) for part in _mark(mark, chart))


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
