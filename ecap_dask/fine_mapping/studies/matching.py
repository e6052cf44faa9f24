"""One table of the variants that any study has, and each study's rows in it, with the alleles lined up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.names import make_distinct
from ecap_dask.data.variants.matching import COMPLEMENT, Matches, match_variants
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted

DESCRIBED = ["variant", "chromosome", "position", "effect_allele", "other_allele"]
_AS_MATCHED = {"variant": "feature", "effect_allele": "counted_allele"}
_FEWEST_SHARED = 0.05  # of the variants of a study, or of those before it if they are fewer


class Aligned(NamedTuple):
    variants: pd.DataFrame
    """With the name and the effect allele of the first study that has each."""
    columns: list[np.ndarray]
    """For each study, its rows' places in ``variants``."""
    signs: list[np.ndarray]
    """For each study, −1 where its effect is for the other allele."""
    notices: list[str]


def align(tables: Sequence[pd.DataFrame], names: Sequence[str], strict: bool = True) -> Aligned:
    """Unless ``strict``, the studies may have few variants in common, or none."""
    every, columns, signs, notices = tables[0][DESCRIBED][:0], [], [], list[str]()
    for table, name in zip(tables, names, strict=True):
        table = table[DESCRIBED].reset_index(drop=True)
        found = find_in(table, every)
        if strict and len(every) and len(table):
            _check(table, every, found, name)
            notices += _in_words(table, every, found, name)
        at, new = found.at.copy(), found.at < 0
        at[new] = len(every) + np.arange(new.sum())
        every = pd.concat([every, table[new]], ignore_index=True) if len(every) else table
        columns.append(at)
        signs.append(np.where(found.swapped & ~new, -1.0, 1.0))
    order = np.arange(len(every))
    if every["position"].notna().all():
        order = np.argsort(every["position"].to_numpy(float), kind="stable")
    every, places = every.iloc[order].reset_index(drop=True), np.argsort(order)
    every["variant"], renamed = make_distinct(every["variant"].to_numpy(object), "the studies")
    return Aligned(every, [places[own] for own in columns], signs, [*notices, *renamed])


def find_in(table: pd.DataFrame, others: pd.DataFrame) -> Matches:
    """No two rows get the same one of the ``others``."""
    if not (len(table) and len(others)):
        return Matches.plain(np.full(len(table), -1))
    firsts = np.flatnonzero(~others["variant"].duplicated())
    named = pd.Index(others["variant"].iloc[firsts]).get_indexer(table["variant"])
    wanted, offered = (each[DESCRIBED].rename(columns=_AS_MATCHED) for each in (table, others))
    rows = np.arange(len(table))
    found = match_variants(wanted, offered, rows, np.append(firsts, -1)[named], either_strand=True)
    found.at[pd.Series(found.at).duplicated().to_numpy()] = -1
    # The strand of A/T and C/G cannot be seen, and frequencies differ between ancestries: go by the rest.
    one, other = (table[side].str.upper() for side in ("effect_allele", "other_allele"))
    bases = (found.at >= 0) & (one.isin(list(COMPLEMENT)) & other.isin(list(COMPLEMENT))).to_numpy()
    ambiguous = bases & (one.map(COMPLEMENT) == other).to_numpy()
    if 2 * found.other_strand[bases & ~ambiguous].sum() > (bases & ~ambiguous).sum():
        found.swapped ^= ambiguous
        found.other_strand |= ambiguous
    return found


def _check(table: pd.DataFrame, every: pd.DataFrame, found: Matches, name: str) -> None:
    shared, moved = int((found.at >= 0).sum()), np.flatnonzero(found.moved & (found.at >= 0))
    if 2 * len(moved) > shared:
        ours, theirs = table.iloc[moved[0]], every.iloc[found.at[moved[0]]]
        raise EcapError(
            f"{name} seems to be on another genome build than the studies before it: "
            f"{quoted(ours['variant'])} lies at {ours['position']:.0f} there and at "
            f"{theirs['position']:.0f} in those, and so on for {counted(len(moved), 'variant')}. Lift it "
            "over, with its LD."
        )
    if shared < _FEWEST_SHARED * min(len(table), len(every)):
        raise EcapError(
            f"Only {shared:,} of the {counted(len(table), 'variant')} of {name} are in the studies before "
            f"it. Its ids are like {listing(table['variant'][:2])}, and theirs like "
            f"{listing(every['variant'][:2])}. Give all studies the same kind of id, or positions and "
            "alleles on one genome build."
        )


def _in_words(table: pd.DataFrame, every: pd.DataFrame, found: Matches, name: str) -> list[str]:
    if table["effect_allele"].isna().all() or every["effect_allele"].isna().all():
        return [f"The alleles of {name} could not be checked: its effects must be for those of the others."]
    kinds = {
        "{name} gives the effects of {count} for the other allele, so they changed sign: {names}.": (
            found.swapped & (found.at >= 0)
        ),
        "Matched {count} of {name} on the other strand: {names}.": found.other_strand & (found.at >= 0),
        "{name} has other alleles for {count}, so they were kept as variants of their own: {names}.": np.isin(
            np.arange(len(table)), list(found.conflicts)
        ),
    }
    return [
        text.format(name=name, count=counted(len(some), "variant"), names=listing(some, 3))
        for text, rows in kinds.items()
        if len(some := table["variant"][rows])
    ]
