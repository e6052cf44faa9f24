"""Which names of two files are one chromosome. PLINK's 23 to 26 are X, Y, XY and MT only in humans."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import as_cell

HUMAN_CODES = {"23": "X", "24": "Y", "25": "X", "26": "MT"}
SYNONYMS = {"XY": "X", "PAR1": "X", "PAR2": "X", "M": "MT"}
ALIASES = HUMAN_CODES | SYNONYMS
AMBIGUOUS = sorted({*ALIASES, *ALIASES.values()})
"""The names for which it takes a ``Naming`` to tell if they are one chromosome."""
_SEXUAL = {"X", "Y", "XY", "PAR1", "PAR2"}
_MITOCHONDRIAL = {"M", "MT"}
_HUMAN_ACCESSIONS = {
    **{f"NC_{number:06}": str(name) for number, name in enumerate([*range(1, 23), "X", "Y"], 1)},
    "NC_012920": "MT",
}
# In bases, wide enough for every human build. No animal's chromosome 23 comes near the length of X.
_PAR1_END, _PAR2_START, _TRANSPOSED, _MT_END, _LONG = 3e6, 154e6, (88e6, 94e6), 2e4, 130e6


def plain_chromosome(label: object) -> str:
    """The one normaliser: the same for ``chr1``, ``01``, ``1``, ``1.0`` and RefSeq's ``NC_000001.11``."""
    name = re.sub(r"^(CHR(OM(OSOME)?)?_?)?0*(?=.)", "", as_cell(label).upper().removesuffix(".0"))
    return _HUMAN_ACCESSIONS.get(name.partition(".")[0], name)


def chromosome_key(label: object) -> str:
    """As ``plain_chromosome``, with 23 to 26 read as in humans. For when there is no other file to go by."""
    return ALIASES.get(name := plain_chromosome(label), name)


@lru_cache(maxsize=1024)
def may_be_haploid(label: Hashable) -> bool:
    return chromosome_key(label) in ("X", "Y", "MT")


@dataclass(frozen=True)
class ChromosomesSeen:
    """The chromosomes of one file, and what they show of the species."""

    names: frozenset[str] = frozenset()
    against: str = ""
    """Why 23 to 26 are autosomes, if anything says so."""
    human: bool = False
    """Whether its positions show that they are PLINK's codes."""

    @classmethod
    def of(cls, chromosomes: Any, positions: Any = None) -> ChromosomesSeen:
        codes, labels = pd.factorize(pd.Series(chromosomes))
        keys = [*map(plain_chromosome, labels)]
        names = frozenset(keys)

        def at(key: str) -> np.ndarray:
            if positions is None or key not in names:
                return np.empty(0)
            here = pd.Series(positions)[np.isin(codes, [i for i, own in enumerate(keys) if own == key])]
            return pd.to_numeric(here, errors="coerce").dropna().to_numpy(float)

        others = (name for name in names if name in ("Z", "W") or (name.isdecimal() and 26 < int(name) < 90))
        numbers, letters, shared = sorted(names & HUMAN_CODES.keys()), sorted(names & {"X", "Y"}), at("25")
        inner = (shared > _PAR1_END) & (shared < _PAR2_START)
        inner &= (shared < _TRANSPOSED[0]) | (shared > _TRANSPOSED[1])
        against = ""
        if other := min(others, default=""):
            against = f"there is a chromosome {other}"
        elif numbers and letters:
            against = f"one file has both {numbers[0]} and {letters[0]}"
        elif "26" in names and names & _MITOCHONDRIAL:
            against = "one file has both 26 and MT"
        elif 2 * inner.sum() > len(inner):
            against = "25 has positions outside the pseudoautosomal regions"
        elif 2 * (at("26") > _MT_END).sum() > len(at("26")):
            against = "26 is longer than a mitochondrion"
        return cls(names, against, bool((shared > _LONG).any() or (at("23") > _LONG).any()))


@dataclass(frozen=True)
class Naming:
    """Which names mean one chromosome in two files."""

    aliases: dict[str, str]
    against: str = ""
    """Why the numbers are not read as X, Y and MT, where the other names would call for that."""
    doubtful: bool = False
    """Whether 25 could as well be an autosome as a part of X. It is then left as it is."""

    @classmethod
    def of(cls, first: ChromosomesSeen, second: ChromosomesSeen) -> Naming:
        names, human = first.names | second.names, first.human or second.human
        codes = dict(HUMAN_CODES)
        if not (human or names & _SEXUAL):  # a fish has MT too, so that tells nothing of 23 to 25
            codes = {"26": "MT"} if names & _MITOCHONDRIAL else {}
        if names.isdisjoint(codes):
            return cls(SYNONYMS)
        if against := first.against or second.against:
            return cls(SYNONYMS, against)
        whole_genome = max(sum(map(str.isdecimal, side.names)) for side in (first, second)) >= 20
        sure = human or whole_genome or names & {"23", "XY", "PAR1", "PAR2"}
        if doubtful := "25" in names & codes.keys() and not sure:
            del codes["25"]
        return cls(SYNONYMS | codes, doubtful=doubtful)

    def key(self, label: object) -> str:
        return self.aliases.get(name := plain_chromosome(label), name)
