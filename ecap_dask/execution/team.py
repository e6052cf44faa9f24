"""The parts of a job array as a team. They have no network, so they share a stage through its checkpoints.

Every part runs the same pipeline. At each stage it takes whatever no other has claimed, and then reads the
others' results. So any number of parts can run at once, and one alone does everything. A claim only spares
work: tasks are pure, so one whose claimant is slow or dead is simply run again.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ecap_dask.execution.tasks import Arrays
from ecap_dask.runs.checkpoints import Checkpoints, StageLog
from ecap_dask.runs.digest import digest

_SHARES = 2  # of a stage, for each part
_PATIENCE = 5.0  # seconds, beyond twice the time that one of this part's own shares took
_PAUSES = 0.01, 1.0  # between two looks at the checkpoints: the first, and the longest

Work = Callable[[list[int]], Iterable[tuple[int, Arrays]]]
"""From the positions of some items to those positions with their results."""


@dataclass(frozen=True)
class Team:
    part: int
    parts: int
    common: Checkpoints
    """For claims and for sums of some items, which nothing needs once the array has finished."""

    def complete(
        self, log: StageLog, keys: Sequence[bytes], work: Work, is_done: Callable[[bytes], bool]
    ) -> int:
        """See to it that the log has a result for every key. Returns how many were computed here."""
        count, computed, longest = min(len(keys), _SHARES * self.parts), 0, 0.0
        first = self.part * count // self.parts
        shares = [list(range(number % count, len(keys), count)) for number in range(first, first + count)]
        done: set[bytes] = set()

        def refresh() -> None:
            done.update(filter(is_done, log.find(keys) - done))
            shares[:] = [share for share in shares if not done.issuperset(keys[i] for i in share)]

        def run(share: list[int]) -> None:
            nonlocal computed, longest
            start = time.monotonic()
            for position, result in work([i for i in share if keys[i] not in done]):
                log.save(keys[position], result)
                done.add(keys[position])
                computed += 1
            longest = max(longest, time.monotonic() - start)

        refresh()
        for share in list(shares):
            if self._claim(log, keys[share[0]]):
                run(share)
        since = time.monotonic()
        while refresh() or shares:  # type: ignore[func-returns-value]
            if (waited := time.monotonic() - since) > _PATIENCE + 2 * longest:
                run(shares[0])
            else:
                time.sleep(min(max(waited / 10, _PAUSES[0]), _PAUSES[1]))
        return computed

    def _claim(self, log: StageLog, key: bytes) -> bool:
        try:
            self.common.folder.mkdir(parents=True, exist_ok=True)
            (self.common.folder / f"claim-{digest(log.folder.name, key).hex()}").touch(exist_ok=False)
        except FileExistsError:
            return False
        except OSError:
            pass  # if the disk is full, the checkpoint will say so
        return True
