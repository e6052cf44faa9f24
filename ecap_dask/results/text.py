"""Numbers as people read them, and the names of result folders. Imports nothing heavy."""

from __future__ import annotations

import hashlib
import math
import re


def number(value: float | None) -> str:
    """Three significant digits, or a dash for no value."""
    if value is None or math.isnan(value):
        return "–"
    if value == 0:
        return "0"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:#.3g}".rstrip(".")


def probability(value: float) -> str:
    """Never 0 or 1: no model of data is certain."""
    return ">0.999" if value >= 0.9995 else "<0.001" if value < 0.0005 else f"{value:.3f}"


def p_value(minus_log10: float) -> str:
    """Two digits, from −log₁₀ p, so that none is too small to show."""
    if not math.isfinite(minus_log10):
        return "–"
    if minus_log10 <= 3:
        return f"{10**-minus_log10:#.2g}"
    power = math.ceil(minus_log10)
    digits = f"{10 ** (power - minus_log10):.1f}"
    return f"1.0e-{power - 1}" if digits == "10.0" else f"{digits}e-{power}"


def set_label(stored: int) -> str:
    """A for the credible set stored as 0, then B to Z, AA and so on. "Set 0" would read as none."""
    before, letter = divmod(int(stored), 26)
    return (set_label(before - 1) if before > 0 else "") + chr(ord("A") + letter)


def interval(lower: float, upper: float) -> str:
    return number(lower) if math.isnan(lower) or lower == upper else f"{number(lower)} to {number(upper)}"


def folder_name(response: str, tagged: bool = False) -> str:
    """The sub-folder of one response among several. Distinct responses get distinct names."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", response).strip("_-")[:60]
    if plain == response and plain and not tagged:
        return plain
    return f"{plain or 'response'}-{hashlib.sha256(ascii(response).encode()).hexdigest()[:8]}"
