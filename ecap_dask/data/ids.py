"""Ids of samples and features: how they are spelt, and which columns of a table may hold them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecap_dask.data.id_affixes import without_family, without_path
from ecap_dask.data.names import repeated, without_version

_SAMPLE = re.compile(
    r"(?:sample|subject|patient|individual|mouse|animal|strain|participant|donor|barcode|geo.?accession)"
    r"s?[ ._-]?(?:id|name)?s?|#?iid|eid",
    re.IGNORECASE,
)
_FEATURE = re.compile(
    r"(?:gene|probe|probe.?set|feature|snp|rs|marker|variant|transcript|protein|symbol|ensembl|entrez|otu|asv)"
    r"s?[ ._-]?(?:gene.?)?(?:id|name|symbol)?s?|id_ref",
    re.IGNORECASE,
)
_SAMPLE_ID = re.compile(r"(?:sample|subject|patient|mouse|GSM|[SE]RR|TCGA-)[ ._-]?\d", re.IGNORECASE)
_FEATURE_ID = re.compile(r"(?:gene|probe|snp|rs|cg|ILMN|ENS[A-Z]*[GT])[ ._-]?\d|.*_at$", re.IGNORECASE)
_INDEX = re.compile(r"|unnamed: 0|\.\.\.1|x|index|__index_level_0__", re.IGNORECASE)
_NO_ID = re.compile(r"#?(?:fid|chr|chrom|chromosome)", re.IGNORECASE)


_PUNCTUATION = re.compile(r"(?<!^)[\W_]")


@dataclass(frozen=True)
class SampleIds:
    """The samples of one file or matrix."""

    names: list[str]
    joined: list[str] | None = None
    """``FID_IID``, where PLINK's families are given."""

    @classmethod
    def in_families(cls, families: Iterable[object] | None, members: Iterable[object]) -> SampleIds:
        """Samples are named by IID, or by FID_IID where IIDs repeat between families."""
        names = [*map(str, members)]
        joined = (
            None if families is None else [f"{f}_{name}" for f, name in zip(families, names, strict=True)]
        )
        return cls(joined if joined and repeated(names) else names, joined)

    @classmethod
    def described(cls, names: Iterable[str], annotations: Any) -> SampleIds:
        """Those of a matrix. A family called 0 for everyone is none."""
        if {"FID", "IID"} <= set(annotations) and (annotations["FID"].astype(str) != "0").any():
            return cls(list(names), cls.in_families(annotations["FID"], annotations["IID"]).joined)
        return cls(list(names))

    def take(self, rows: Iterable[int]) -> SampleIds:
        return SampleIds([self.names[i] for i in rows], self.joined and [self.joined[i] for i in rows])


def folded(name: str) -> str:
    """An id without its letter case and its choice of punctuation: ``M-1`` and ``m.1`` compare equal."""
    return name.casefold() if name.isalnum() else _PUNCTUATION.sub(".", name.casefold())


def unmangled(name: str) -> str:
    """A sample id as ``folded``, and without what R (``X7``), pandas (``7.0``) or a path add to it."""
    name = without_path(name)
    return folded(re.sub(r"^X(?=\d)", "", re.sub(r"^(\d+)\.0$", r"\1", name)))


def _bare(name: str) -> str:
    return name.casefold() if name.isalnum() else folded(without_version(without_family(without_path(name))))


class Known:
    """Ids to look for, in any letter case and punctuation, and however they are decorated."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.folded = frozenset(_bare(name) for name in names if name)

    def __contains__(self, name: str) -> bool:
        return bool(self.folded) and _bare(name) in self.folded

    def __len__(self) -> int:
        return len(self.folded)

    def among(self, names: Iterable[str]) -> int:
        """How many of them are among these names."""
        return len(self.folded.intersection(map(_bare, names))) if self.folded else 0


NOTHING_KNOWN = Known()


def positions(
    wanted: Sequence[str], names: Sequence[str], spellings: Sequence[Callable[[str], str]] = (str.casefold,)
) -> tuple[np.ndarray, list[str]]:
    """Where each wanted name is among distinct names, or -1; and those that were found in another spelling.

    Each of ``spellings`` in turn pairs the names that are left, where it pairs them one to one.
    """
    place = {name: i for i, name in enumerate(names)}
    found = np.array([place.pop(name, -1) for name in wanted], dtype=np.int64)
    inexact = np.flatnonzero(found < 0).tolist()
    for spelling in spellings:
        if asked := {i: spelling(wanted[i]) for i in inexact if found[i] < 0}:
            left = {name: spelling(name) for name in place}
            offers, requests = Counter(left.values()), Counter(asked.values())
            sole = {key: name for name, key in left.items() if offers[key] == requests[key] == 1}
            found[list(asked)] = [place.pop(sole[key]) if key in sole else -1 for key in asked.values()]
    return found, [wanted[i] for i in inexact if found[i] >= 0]


def names_samples(name: str) -> bool:
    """Whether a column of this name is likely to hold sample ids."""
    return bool(_SAMPLE.fullmatch(name))


def names_features(name: str) -> bool:
    return bool(_FEATURE.fullmatch(name))


def names_ids(name: str) -> bool:
    return name.lower() in ("id", "name") or names_samples(name) or names_features(name)


def feature_likeness(names: Sequence[str]) -> float:
    """From 1, if all are like ``rs123`` or ``ENSG0001``, to -1, if all are like ``sample3`` or ``GSM42``."""
    return sum(bool(_FEATURE_ID.match(n)) - bool(_SAMPLE_ID.match(n)) for n in names) / max(len(names), 1)


def shape(cell: str) -> str:
    """The cell with each number replaced by 0, so that ``gene12`` and ``gene7`` compare equal."""
    return re.sub(r"\d+", "0", cell)


def numbers_rows(name: str, cells: Sequence[str]) -> bool:
    """Whether a column is the row counter that R and pandas write."""
    counters = ([str(i + start) for i in range(len(cells))] for start in (0, 1))
    return bool(_INDEX.fullmatch(name)) and list(cells) in counters


def choose_id_column(columns: Mapping[int, Sequence[str]], name: Callable[[int], str], known: Known) -> int:
    """The candidate that has most of the ``known`` ids, or failing that the first that looks like ids."""

    def merit(j: int) -> tuple[int, ...]:
        cells = columns[j]
        shared = known.among(cells)
        weak = numbers_rows(name(j), cells) or bool(_NO_ID.fullmatch(name(j)))
        plausible = j == min(columns) or names_ids(name(j)) or len(set(cells)) == len(cells)
        rank = 0 if not plausible else 1 if weak else 2
        return shared > 0 and not weak, shared, shared > 0 and names_ids(name(j)), rank, -j

    return max(columns, key=merit)
