"""Names of samples, features and columns: finding them and telling them apart."""

from __future__ import annotations

import difflib
import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_VERSION = re.compile(r"^(ENS[A-Z]*\d{6,}|[NX][MRP]_\d{6,})\.\d+(?:_\d+)?(?=(?:_PAR_Y)?$)", re.IGNORECASE)
_ALLELE = r"[ACGT]+(?:\.{3}[0-9a-f]{12})?"
WITH_ALLELES = re.compile(rf"(.+)_({_ALLELE}|[BDI])(?:\(/({_ALLELE}(?:,{_ALLELE})*|[BDI])\))?")
"""A variant's id, the counted allele and perhaps the others, as PLINK's .raw joins them."""
_LONGEST_PART = 120
_LONGEST_NAME = 2000  # whole lineages and 16S sequences serve as names


def abridged(text: str) -> str:
    """A variant's id or allele, cut short and kept distinct by a digest."""
    if len(text) <= _LONGEST_PART:
        return text
    return f"{text[:40]}...{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:12]}"


def capped(names: np.ndarray) -> np.ndarray:
    """Feature names of bounded length. Id and alleles are cut apart, so that they match another file's."""

    def cut(name: str) -> str:
        if not (found := WITH_ALLELES.fullmatch(name)):
            return abridged(name)
        others = f"(/{','.join(map(abridged, found[3].split(',')))})" if found[3] else ""
        return f"{abridged(found[1])}_{abridged(found[2])}{others}"

    if max(map(len, names), default=0) <= _LONGEST_NAME:
        return names
    return text_array(cut(name) if len(name) > _LONGEST_NAME else name for name in names)


def text_array(values: Iterable[Any]) -> np.ndarray:
    return np.array([v.decode() if isinstance(v, bytes) else str(v) for v in values], dtype=object)


def repeated(names: Sequence[str] | np.ndarray) -> list[str]:
    if len(set(names)) == len(names):
        return []
    return [name for name, count in Counter(names).items() if count > 1]


def require_distinct_ids(ids: Sequence[str] | np.ndarray, label: str) -> None:
    if twice := repeated(ids):
        cure = "Give each sample its own id."
        if 2 * len(set(ids)) <= len(ids):
            cure += " If it is a long table, with a row for each sample and feature, pivot it to a wide one."
        raise EcapError(f"{label}: sample ids are repeated: {listing(twice)}. {cure}")


def make_distinct(names: np.ndarray, label: str, kind: str = "feature") -> tuple[np.ndarray, list[str]]:
    """Names in which repeats of ``a`` become ``a#2``, ``a#3``, and the notice that says so."""
    twice = repeated(names)
    if not twice:
        return names, []
    names, taken, seen = names.copy(), set(names), dict.fromkeys(twice, 0)
    for i, name in enumerate(names):
        if name in seen:
            seen[name] += 1
            if seen[name] > 1:
                while f"{name}#{seen[name]}" in taken:
                    seen[name] += 1
                names[i] = f"{name}#{seen[name]}"
    return names, [f"{label}: repeated {kind} names got the endings #2, #3 and so on: {listing(twice)}."]


def loose(name: str) -> str:
    """A column name without letter case, stray spaces, or the star that Map Manager puts before traits."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("*")


def without_version(name: str) -> str:
    """An Ensembl or RefSeq id without the version that changes between releases."""
    return _VERSION.sub(r"\1", name) if "." in name else name


def loosest(name: str) -> str:
    return without_version(loose(name))


def find_name(name: str, names: Sequence[str] | np.ndarray, label: str) -> int | None:
    """The position of ``name``, spelt exactly or else loosely; None if it is not there."""
    found = [i for i, other in enumerate(names) if other == name]
    if not found:
        wanted = loose(name)
        found = [i for i, other in enumerate(names) if loose(other) == wanted]
    if not found and _VERSION.match(f"{(wanted := loosest(name))}.1"):
        found = [i for i, other in enumerate(names) if loosest(other) == wanted]
    if len(found) > 1:
        raise EcapError(
            f"{label} has {len(found)} columns that {name!r} could mean: "
            f"{listing([names[i] for i in found])}. Give the exact name, or rename one of them."
        )
    return found[0] if found else None


def nearest(name: str, names: Sequence[str]) -> str:
    """A sentence that offers the names most like ``name``, or failing that the first few."""
    spellings = {loose(other): other for other in names}
    if close := difflib.get_close_matches(loose(name), spellings, n=3, cutoff=0.6):
        return f"The nearest names are {listing([spellings[match] for match in close])}."
    return f"The names are {listing(names, 12)}." if names else "It has no named columns."
