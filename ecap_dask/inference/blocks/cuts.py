"""Where to cut a run of columns, and which blocks to join again because their signals are linked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

REACH = 128  # columns to each side of a cut, whose correlations count against it
MOST_WIDTH = 2048  # of a block, up to which blocks are merged whole. Its cost grows as the cube.
_CLEAN = 1.0  # the crossing of a cut that parts no more than one pair of copies
_LINKED, _BEYOND_CHANCE = 0.1, 45.0  # the r² of two leads, and their χ²


def usual_width(p: int) -> int:
    return int(np.clip(p // 16, 64, 400))


def crossings(values: np.ndarray) -> np.ndarray:
    """For a cut before each column, the sum of r⁴ over the pairs that it parts. Rows are samples.

    The fourth power spares the many weak correlations that chance and ancestry give.
    """
    values = values - values.mean(axis=0)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-20)
    steps = np.zeros(values.shape[1] + 1)
    for start in range(0, values.shape[1], REACH):
        near = values[:, start : start + REACH].T @ values[:, start : start + 2 * REACH]
        pairs = np.tril(np.triu(np.square(np.square(near)), 1), REACH)
        steps[start + 1 : start + 1 + pairs.shape[0]] += pairs.sum(axis=1)
        steps[start + 1 : start + 1 + pairs.shape[1]] -= pairs.sum(axis=0)
    return np.cumsum(steps[:-1]).clip(0)


def cuts(crossing: np.ndarray, width: int) -> list[int]:
    """The first column of each block. A block grows, up to four times, until there is a clean cut."""
    starts = [0]
    while (left := len(crossing) - starts[-1]) > 1.5 * width:
        least = width // 2
        sizes = np.arange(least, min(4 * width, left - least) + 1)
        # A cut at twice the width must be far cleaner to be taken.
        costs = (crossing[starts[-1] + sizes] + _CLEAN / 4) * (1 + (sizes / width - 1) ** 2) ** 2
        starts.append(starts[-1] + int(sizes[costs.argmin()]))
    return starts


class Leads(NamedTuple):
    """The strongest variant of each clump, in all blocks."""

    block: np.ndarray
    z: np.ndarray
    is_fitted: np.ndarray  # whether its block gave it an effect
    sketches: np.ndarray  # (leads, dimensions), of unit length: their products estimate correlations
    clumps: list[np.ndarray]


def joined(blocks: list[np.ndarray], leads: Leads) -> list[np.ndarray] | None:
    """New blocks, in which no fitted lead is linked to another block's lead. None if that holds already.

    Both blocks would claim the signal, then both drop it, and neither set would have the other's proxies.
    Blocks that are too wide to merge hand over the weaker lead's clump.
    """
    owner = np.empty(sum(map(len, blocks)), np.int64)
    for number, block in enumerate(blocks):
        owner[block] = number
    sizes, changed = np.array([*map(len, blocks)]), False
    for strong, weak in _linked(leads):
        taker, giver = owner[leads.clumps[strong][0]], owner[leads.clumps[weak][0]]
        moved = leads.clumps[weak]
        if sizes[taker] + sizes[giver] <= MOST_WIDTH:
            moved = np.flatnonzero(owner == giver)
        if taker != giver and sizes[taker] + len(moved) <= 2 * MOST_WIDTH:
            np.subtract.at(sizes, owner[moved], 1)
            owner[moved], sizes[taker], changed = taker, sizes[taker] + len(moved), True
    if not changed:
        return None
    parts = np.split(np.argsort(owner, kind="stable"), np.cumsum(sizes)[:-1])
    return sorted((part for part in parts if len(part)), key=lambda part: part[0])


def are_linked(leads: Leads) -> bool:
    return bool(_linked(leads))


def _linked(leads: Leads) -> list[tuple[int, int]]:
    """Pairs from different blocks, the closest first, and in each the stronger lead first."""
    least, pairs = max(_LINKED, _BEYOND_CHANCE / leads.sketches.shape[1]), []
    fitted = np.flatnonzero(leads.is_fitted)
    for start in range(0, len(fitted), 256):
        own = fitted[start : start + 256]
        squares = np.square(leads.sketches[own] @ leads.sketches.T) * (leads.block[own, None] != leads.block)
        for row, other in np.argwhere(squares > least).tolist():
            strong, weak = sorted((int(own[row]), other), key=lambda lead: (-abs(leads.z[lead]), lead))
            pairs.append((-round(float(squares[row, other]), 4), strong, weak))
    return [(strong, weak) for _, strong, weak in sorted(pairs)]
