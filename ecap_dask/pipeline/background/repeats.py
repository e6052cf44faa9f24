"""Groups that show in X: repeated samples of one subject, clones, and families.

Two samples' distance is about 1 if they are unrelated, a half for siblings, and 0 for copies.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.scratch import Scratch
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.pipeline.background.kinship import evenly
from ecap_dask.pipeline.passes import pieces, standardised

LEAST_COLUMNS = 20  # with fewer, equal rows are no surprise
_COLUMNS, _CELLS = (256, 1000), 2**23  # the fewest and most that are read; cells held at a time
_NEIGHBOURS, _STAGE = 32, "Relatives"
# The ratio of the distances on the two sides of a group's edge: to show that there are any, and to count.
_CLEAR_GAP, _GAP = 1.25, 1.12
_FLOOR = 0.02  # added to each of those distances
PLAINLY_KIN = 0.6  # a distance that no strangers reach
SAME_GENOME, SAME_FAMILY = 0.25, 0.7  # the greatest distances of repeated genotypes, and of siblings
_TRIED, _LEAST_SHARE, _FEWEST_GROUPS = 64, 0.15, 5  # samples that are looked at first; those in groups
_LARGEST = 0.2  # of the samples. A larger cluster is a subtype or an ancestry.


@dataclass(frozen=True)
class _Profiles:
    """Some columns from all over X. They lie in many chunks, so each worker reads a part for all."""

    matrix: Matrix
    rows: np.ndarray
    parts: list[np.ndarray]
    scratch: Scratch

    def part(self, number: int) -> np.ndarray:
        if (values := self.scratch.load(number)) is None:
            nothing = np.zeros((0, len(self.rows)))
            values, _ = standardised(self.matrix, self.rows, nothing, self.parts[number])
            self.scratch.save(number, values := values.astype(np.float32))
        return values

    @cached_property
    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """Shape (columns, samples), and each sample's squared length."""
        values = np.vstack([self.part(number) for number in range(len(self.parts))])
        return values, np.einsum("ij,ij->j", values, values) + np.float32(1e-12)


@task("profiles")
def _read(profiles: _Profiles, number: int) -> Arrays:
    return {"columns": np.array(len(profiles.part(number)))}


@task("close-matches")
def _matches(profiles: _Profiles, gap: float, least: float, most: float, samples: np.ndarray) -> Arrays:
    """Pairs, shape (2, pairs)."""
    (values, lengths), n = profiles.whole, len(profiles.rows)
    distances = 1 - 2 * (values[:, samples].T @ values) / (lengths[samples, None] + lengths)
    distances[np.arange(len(samples)), samples] = np.inf
    count = min(_NEIGHBOURS + 1, n // 4)
    nearest = np.sort(np.partition(distances, count)[:, :count])
    ratios = (nearest[:, 1:] + _FLOOR) / (nearest[:, :-1] + _FLOOR)
    edge = np.where(ratios.max(axis=1) > gap, nearest[np.arange(len(samples)), ratios.argmax(axis=1)], -1)
    own, other = np.nonzero(distances <= edge.clip(least, most)[:, None])
    small = np.bincount(own, minlength=len(samples))[own] < _LARGEST * n
    return {"pairs": np.array([samples[own], other])[:, small]}


def groups_in(
    matrix: Matrix,
    rows: np.ndarray,
    columns: np.ndarray,
    least: float = -1.0,
    most: float = 1.0,
    plain: float = -1.0,
    runner: Runner | None = None,
) -> np.ndarray | None:
    """A number for each of ``rows``, or None if few samples have a close match.

    A sample's matches are those before a gap in its distances, with all within ``least``, and none
    beyond ``most``. Once the gaps have shown that there are groups, all within ``plain`` count too.
    """
    n = len(rows)
    if len(columns) < LEAST_COLUMNS or n < 4 * _FEWEST_GROUPS:
        return None
    parts = pieces(evenly(columns, int(np.clip(_CELLS // n, *_COLUMNS))), n)
    scratch = runner.scratch(_STAGE, matrix, rows, parts) if runner else Scratch()
    profiles, runner = _Profiles(matrix, rows, parts, scratch), runner or Runner()
    if scratch.folder:
        list(runner.map(_STAGE, _read, range(len(parts)), shared=(profiles,)))

    def matches(parts: list[np.ndarray], gap: float, least: float) -> np.ndarray:
        found = runner.map(_STAGE, _matches, parts, shared=(profiles, gap, least, most))
        return np.hstack([own["pairs"] for own in found])

    tried = evenly(np.arange(n), _TRIED)
    if len(np.unique(matches([tried], _CLEAR_GAP, least)[0])) < _LEAST_SHARE * len(tried):
        return None
    pairs = matches(np.array_split(np.arange(n), n * n // _CELLS + 1), _GAP, max(least, plain))
    groups = _gathered(pairs[:, np.isin(pairs[1] * n + pairs[0], pairs[0] * n + pairs[1])], n)
    sizes = np.bincount(groups)
    return (
        groups if sizes[sizes > 1].sum() >= _LEAST_SHARE * n and (sizes > 1).sum() >= _FEWEST_GROUPS else None
    )


def _gathered(pairs: np.ndarray, n: int) -> np.ndarray:
    """Each free sample takes its free matches, the one with the most first, so that families do not chain."""
    starts, leaders = np.searchsorted(pairs[0], np.arange(n + 1)), np.full(n, -1)
    for sample in np.argsort(-np.diff(starts), kind="stable").tolist():
        if leaders[sample] < 0:
            own = pairs[1, starts[sample] : starts[sample + 1]]
            leaders[own[leaders[own] < 0]] = leaders[sample] = sample
    return np.unique(leaders, return_inverse=True)[1]
