"""Who is at risk at each event of a survival study, and the sums that follow from that. Needs no kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class RiskSets(NamedTuple):
    """There is one set for each stratum and distinct time of an event, in that order.

    A sample is in the sets after the one numbered ``entries``, up to ``exits``. Either is −1 where its
    stratum has had no event by then.
    """

    entries: np.ndarray  # (n,)
    exits: np.ndarray  # (n,)
    events: np.ndarray  # (n,): 1, or 0 for a censored time
    ties: np.ndarray  # (sets,): their events
    strata: np.ndarray  # (sets,)
    times: np.ndarray  # (sets,)

    @classmethod
    def of(
        cls,
        time: np.ndarray,
        event: np.ndarray,
        entry: np.ndarray | None = None,
        strata: np.ndarray | None = None,
    ) -> RiskSets:
        """``strata`` are 0, 1, 2 … A sample is at risk after its entry, and always at its own time."""
        distinct, ranks = np.unique(time, return_inverse=True)
        firsts = np.zeros(len(time), np.int64) if strata is None else strata.astype(np.int64) * len(distinct)
        keys, ties = np.unique((firsts + ranks)[event == 1], return_counts=True)

        def last_set(rank: np.ndarray) -> np.ndarray:
            found = np.searchsorted(keys, firsts + rank, "right") - 1
            return np.where(found >= np.searchsorted(keys, firsts), found, -1)

        entered = np.zeros_like(ranks) if entry is None else np.searchsorted(distinct, entry, "right")
        own_strata, own_ranks = np.divmod(keys, len(distinct))
        entries = last_set(np.minimum(entered, ranks) - 1)
        return cls(entries, last_set(ranks), event.astype(float), ties, own_strata, distinct[own_ranks])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Of each set's samples."""
        count = len(self.ties) + 1
        changes = np.bincount(self.exits + 1, values, count) - np.bincount(self.entries + 1, values, count)
        return self._within_strata(changes[:0:-1], self.strata[::-1])[::-1]

    def accumulated(self, values: np.ndarray) -> np.ndarray:
        """For each set, the sum of ``values`` over its stratum's sets so far."""
        return self._within_strata(values, self.strata)

    def experienced(self, values: np.ndarray) -> np.ndarray:
        """For each sample, the sum of ``values`` over the sets that it is in."""
        sums = np.append(self.accumulated(values), 0.0)
        return sums[self.exits] - sums[self.entries]

    def hazards(self, risks: np.ndarray) -> np.ndarray:
        """The steps of the cumulative hazard of a sample whose risk is 1, with Efron's rule for ties."""
        has_event, owner = self.events == 1, np.repeat(np.arange(len(self.ties)), self.ties)
        tied = np.bincount(self.exits[has_event], risks[has_event], len(self.ties))
        gone = (np.arange(len(owner)) - (np.cumsum(self.ties) - self.ties)[owner]) / self.ties[owner]
        left = np.maximum(self.totals(risks), tied)[owner] - gone * tied[owner]
        return np.bincount(owner, 1 / left, len(self.ties))

    def kaplan_meier(self) -> np.ndarray:
        """The share that survives each set's time."""
        surviving = 1 - self.ties / self.totals(np.ones(len(self.events)))
        return np.exp(self.accumulated(np.log(np.maximum(surviving, 1e-30))))

    @staticmethod
    def _within_strata(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
        parts = np.split(values, np.flatnonzero(np.diff(strata)) + 1)
        return np.concatenate([np.cumsum(part) for part in parts])
