"""The variants that two studies share, and which way round each counts their alleles."""

from __future__ import annotations

from collections import Counter, defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.matching import COMPLEMENT

_SAME, _SWAPPED, _OTHER_STRAND, _SWAPPED_ON_OTHER_STRAND, _NOT_KNOWN = range(5)  # the best first
_SIGNS = np.array([1, -1, 1, -1, 0])
_MIXED_STRANDS = 0.01  # the share on the other strand, from which A/T and C/G variants are in doubt


class Shared(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    signs: np.ndarray
    """1 where both count one allele, -1 where they count opposite ones, and 0 where that is not known."""
    moved: bool
    """Whether most lie at different positions, as on two genome builds."""


def shared_variants(first: pd.DataFrame, second: pd.DataFrame) -> Shared:
    """By id, or else by position; the alleles must agree, if both name them."""
    ours, theirs = _rows(first), _rows(second)
    by_name, by_place = {row[0]: j for j, row in enumerate(theirs)}, defaultdict(list)
    for j, (_, place, _) in enumerate(theirs):
        if place:
            by_place[place].append(j)
    crowds, offers = Counter(place for _, place, _ in ours), []
    for i, (name, place, alleles) in enumerate(ours):
        namesake, here = by_name.get(name), by_place.get(place, [])
        for j in here if namesake is None or namesake in here else [namesake, *here]:
            relation = _relation(alleles, theirs[j][2])
            # Without alleles, a position tells a variant only if no other is there.
            is_vague = relation == _NOT_KNOWN and j != namesake and len(here) + crowds[place] > 2
            if relation is not None and not is_vague:
                offers.append((j != namesake, relation, i, j))
    taken: dict[int, tuple[int, int]] = {}
    used = set()
    for _, relation, i, j in sorted(offers):
        if i not in taken and j not in used:
            taken[i] = j, relation
            used.add(j)
    rows, others, relations = np.array([(i, *taken[i]) for i in sorted(taken)], int).reshape(-1, 3).T
    signs = _SIGNS[relations]
    if np.isin(relations, (_OTHER_STRAND, _SWAPPED_ON_OTHER_STRAND)).sum() > _MIXED_STRANDS * len(rows):
        signs[[COMPLEMENT.get(ours[i][2][0]) == ours[i][2][1] for i in rows]] = 0
    shifts = np.abs(first["position"].to_numpy()[rows] - second["position"].to_numpy()[others])
    return Shared(rows, others, signs, bool(2 * (shifts > 0).sum() > len(rows)))


def _rows(table: pd.DataFrame) -> list[tuple[str, Any, tuple[str, str]]]:
    columns = (table[name].tolist() for name in ("feature", "chromosome", "position", "allele", "other"))
    return [
        (name, (chromosome, position) if chromosome and position > 0 else None, (allele, other))
        for name, chromosome, position, allele, other in zip(*columns, strict=True)
    ]


@lru_cache(maxsize=4096)
def _relation(ours: tuple[str, str], theirs: tuple[str, str]) -> int | None:
    """None if they are different variants. An allele that is not named agrees with any."""
    if not (ours[0] and theirs[0]):
        return _NOT_KNOWN
    if not (ours[1] or theirs[1]):
        return _SAME if ours[0] == theirs[0] else _NOT_KNOWN
    forms = [theirs, theirs[::-1]]
    if all(allele in COMPLEMENT for allele in (*ours, *theirs)):
        forms += [(COMPLEMENT[one], COMPLEMENT[other]) for one, other in forms]
    for relation, form in enumerate(forms):
        if all(a == b or not a or not b for a, b in zip(ours, form, strict=True)):
            return relation
    return None
