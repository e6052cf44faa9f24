"""Harrell's concordance, in O(n log² n) operations. For two classes it is the area under the ROC curve."""

from __future__ import annotations

import numpy as np

from ecap_dask.families.scores import Score


def concordance(
    risk: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    entry: np.ndarray | None = None,
    strata: np.ndarray | None = None,
) -> Score:
    """Among the pairs of an event and a sample that outlived it, the share where the event had more risk.

    Equal risks count half. The two must be of one stratum (0, 1, 2 …), and the other must have entered by
    then.
    """
    distinct, places = np.unique(time, return_inverse=True)
    strata = np.zeros(len(time), np.int64) if strata is None else strata
    ranks = np.unique(np.round(risk / (np.abs(risk).max() or 1.0), 10), return_inverse=True)[1]
    order, first = 2 * places + (event != 1), np.flatnonzero(event == 1)  # a tied censored time is later

    def pairs(others: np.ndarray) -> np.ndarray:
        """For each sample, the concordant ones and all, where an event's order is under the other's value."""
        later, earlier = np.array([strata, others, ranks]), np.array([strata, order, ranks])[:, first]
        turned = np.array([[0], [2 * len(distinct)], [ranks.max()]]), np.array([[1], [-1], [-1]])
        found = _later_and_lower(turned[0] + turned[1] * later, turned[0] + turned[1] * earlier)
        found[:, first] += _later_and_lower(earlier, later)
        return found

    counts = pairs(order)
    if entry is not None:
        counts -= pairs(2 * np.minimum(np.searchsorted(distinct, entry, "right"), places))
    if not (total := counts[1].sum()):
        return Score(np.nan, np.zeros(len(time)))
    share = float(counts[0].sum() / total)
    trials = min(len(first), total / 2 / len(first) * 2)
    return Score(share, 2 * (counts[0] - share * counts[1]) / total, "share", trials)


def _later_and_lower(asked: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Both have rows of strata, orders and ranks. For each one asked: the later ones of lower rank, and all.

    A lower rank shares the leading bits of this one, and then has 0 for its 1.
    """
    width, ranks = (max(asked[row].max(initial=0), among[row].max(initial=0)) + 1 for row in (1, 2))

    def later(own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        keys, starts = (
            np.sort((among[0] * ranks + theirs) * width + among[1]),
            (asked[0] * ranks + own) * width,
        )
        return np.searchsorted(keys, starts + width) - np.searchsorted(keys, starts + asked[1], "right")

    lower = 0.5 * later(asked[2], among[2])
    for bit in range(int(ranks).bit_length()):
        lower += later(asked[2] >> bit & ~1, among[2] >> bit) * (asked[2] >> bit & 1)
    return np.array([lower, later(0 * asked[2], 0 * among[2])])
