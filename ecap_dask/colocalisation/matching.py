"""The variants that two studies share, and which way round each counts their alleles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.variants.matching import COMPLEMENT, match_variants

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
    ours, theirs = (
        t.rename(columns={"allele": "counted_allele", "other": "other_allele"}) for t in (first, second)
    )
    by_name = {name: j for j, name in enumerate(second["feature"])}
    named = np.array([by_name.get(name, -1) for name in first["feature"]], int)
    found = match_variants(ours, theirs, np.arange(len(first)), named, either_strand=True)
    # Where several claim one variant, its namesake gets it, and then one with its own alleles and strand.
    order = np.lexsort((found.swapped, found.other_strand, found.at != named))
    claimed, winners = np.unique(found.at[order], return_index=True)
    rows = np.sort(order[winners[claimed >= 0]])
    others, signs = found.at[rows], np.where(found.swapped[rows], -1, 1)
    (one, other), (their_one, their_other) = (
        table[["allele", "other"]].to_numpy()[chosen].T for table, chosen in ((first, rows), (second, others))
    )
    signs[(one == "") | (their_one == "") | ((other == "") & (their_other == "") & (one != their_one))] = 0
    if found.other_strand[rows].sum() > _MIXED_STRANDS * len(rows):
        signs[[COMPLEMENT.get(a) == b for a, b in zip(one, other, strict=True)]] = 0
    shifts = np.abs(first["position"].to_numpy()[rows] - second["position"].to_numpy()[others])
    return Shared(rows, others, signs, bool(2 * (shifts > 0).sum() > len(rows)))
