"""One study, as the joint model needs it, and stand-ins for the variants that it lacks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ecap_dask.inference.rss_gains import largest

UNKNOWN, LIKELY = 0.1, 0.95
"""The chance that a variant which a study lacks varies among its people: with no sign, and with one."""

NOTABLE, _MOST_NOTABLE = 3.0, 512  # the |z| from which a variant can stand in, and the most such
_LEAST_R2, _NEARLY_AS_CLOSE = 0.3, 0.5  # of a stand-in; and its r² over that of the closest variant


class StandIns(NamedTuple):
    columns: np.ndarray
    proxies: np.ndarray  # places among the study's members
    signs: np.ndarray


NO_STAND_INS = StandIns(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


@dataclass(frozen=True, kw_only=True)
class Block:
    """Arrays go by member. The effect of every member is for the allele that all studies count."""

    members: np.ndarray
    """Ascending columns of the table of all variants."""
    rows: np.ndarray
    """Their products are the members' correlations."""
    z: np.ndarray
    """With ``dof``, the correlation with the response times its root."""
    precisions: np.ndarray
    """What turns an effect in the studies' common units into z."""
    dof: int = 0
    """0 where the noise variance is known."""
    nu: float = math.inf
    """The effective people behind the correlations, if they are not the study's own."""
    stray: float = 0.0
    """The variance by which z-scores stray from those of their copies in such correlations."""
    untyped: np.ndarray
    """For each column that it lacks, the chance that the variant varies among its people all the same."""
    stand_ins: StandIns = field(default=NO_STAND_INS)
    """Those that its own LD gives."""

    def block(self) -> Block:
        return self

    def places(self, columns: np.ndarray) -> np.ndarray:
        """Among the members, or −1."""
        places = np.searchsorted(self.members, columns).clip(max=len(self.members) - 1)
        return np.where(self.members[places] == columns, places, -1)


class Source(Protocol):
    """A recipe for a block."""

    @property
    def dof(self) -> int: ...

    @property
    def nu(self) -> float: ...

    @property
    def stray(self) -> float: ...

    def block(self) -> Block: ...


def stand_ins_for(block: Block, others: Sequence[Block], lacking: np.ndarray) -> StandIns:
    """For these columns, by the study's own LD where it is known, and else by that of the others.

    If a causal variant is merely untyped in one study, its proxies have that study's evidence and it has
    none, so it would be ruled out. With a stand-in, the studies that have it decide.
    """
    given = StandIns(*(part[np.isin(block.stand_ins.columns, lacking)] for part in block.stand_ins))
    lacking = np.setdiff1d(lacking[block.untyped[lacking] > 0], given.columns)
    strong = largest(np.abs(block.z), _MOST_NOTABLE)
    if not len(lacking) or not len(strong := strong[np.abs(block.z[strong]) > NOTABLE]):
        return given
    near = _mean_correlations(others, lacking, block.members[strong]) ** 2 >= _LEAST_R2
    lacking = lacking[near.any(axis=1)]
    found = closest_strong(lacking, _mean_correlations(others, lacking, block.members), block.z)
    return StandIns(*map(np.append, given, found))


def closest_strong(columns: np.ndarray, correlations: np.ndarray, z: np.ndarray) -> StandIns:
    """Of each column's close proxies, the strongest. ``correlations`` has shape (columns, members)."""
    squares = correlations**2
    least = np.maximum(_NEARLY_AS_CLOSE * squares.max(axis=1, keepdims=True), _LEAST_R2)
    strengths = np.where(squares >= least, np.abs(z), 0.0)
    rows = np.flatnonzero(strengths.max(axis=1) > NOTABLE)
    proxies = strengths[rows].argmax(axis=1)
    return StandIns(columns[rows], proxies, np.sign(correlations[rows, proxies]))


def _mean_correlations(blocks: Sequence[Block], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Over the studies that have both variants."""
    sums, counts = np.zeros((2, len(first), len(second)), np.float32)
    for block in blocks:
        one, other = block.places(first), block.places(second)
        both = np.ix_(one >= 0, other >= 0)
        sums[both] += block.rows[one[one >= 0]] @ block.rows[other[other >= 0]].T
        counts[both] += 1
    return sums / np.maximum(counts, 1)
