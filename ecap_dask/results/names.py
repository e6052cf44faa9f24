"""Features as people know them: an id, with what X's annotations say of it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ecap_dask.messages import shorten
from ecap_dask.results.fields import FitData

_SHOWN_ELSEWHERE = {"chromosome", "position", "counted_allele", "effect_allele", "other_allele", "ploidy"}
_SYMBOL = re.compile(r"symbol|^(annotation_)?(gene|gene.?names?|feature.?name|name)$", re.IGNORECASE)
_MOST = 2


def descriptions(result: FitData, rows: pd.DataFrame) -> list[str]:
    """The annotations that have words for these rows of ``features``, a gene symbol first."""
    found = [
        name
        for name in result.annotations
        if name not in _SHOWN_ELSEWHERE
        and not pd.api.types.is_numeric_dtype(rows[name])
        and any(map(_word, rows[name], rows["feature"]))
    ]
    return sorted(found, key=lambda name: not _SYMBOL.search(name))[:_MOST]


def labels(result: FitData, indices: Sequence[int] | np.ndarray | pd.Index) -> list[str]:
    """Such as ``1415965_at (Scd1)``, where X has gene symbols."""
    names = result.features["feature"].iloc[indices].tolist()
    symbol = next(filter(_SYMBOL.search, result.annotations), None)
    if symbol is None:
        return names
    words = map(_word, result.features[symbol].iloc[indices], names)
    return [
        f"{name} ({shorten(word, 20)})" if word else name for name, word in zip(names, words, strict=True)
    ]


def allele_column(table: pd.DataFrame) -> str | None:
    """The column with the allele that effects are for."""
    return next((name for name in ("effect_allele", "counted_allele") if name in table), None)


def _word(value: object, name: str) -> str:
    word = "" if pd.isna(value) else str(value).strip()
    return "" if word in (name, ".", "---") else word
