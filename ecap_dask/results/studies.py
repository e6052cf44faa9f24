"""A fit of several studies in words and tables."""

from __future__ import annotations

EFFECT, NO_EFFECT, NO_POWER, UNCLEAR = "effect", "no effect", "no power", "unclear"
LACKING, LEFT_OUT = "variant absent", "study left out"
