"""Several studies as the kernels take them, and each study's correlations between groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, load, splat, total
from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.gram import contains
from ecap_dask.model.studies.effect_prior import EffectPrior

# The first axis of ``Measured.values``. The weights of a group's studies have squares that sum to 1: first
# with any stand-ins, and then among the studies that have the variant itself.
Z, WEIGHT, OWN_WEIGHT, INVERSE_LENGTH = range(4)
SCORE, INFORMATION = 0, 1  # of an effect in one study; with the weights after them, rows of ``Work.signal``
_SPARE_ROWS = 16


class Trust(NamedTuple):
    """For each study."""

    dof: np.ndarray  # 0 where the noise variance is known, as it is taken to be with a panel
    inverse_nu: np.ndarray  # 0 for the study's own correlations
    ridge: np.ndarray
    floor: np.ndarray  # the variance of the difference between two copies' z
    inflation: np.ndarray  # of its variances, for the samples that it shares with other studies


class Measured(NamedTuple):
    """Groups are in order of their evidence, the strongest first, and are padded to whole lanes."""

    values: np.ndarray  # (4, studies, groups)
    chances: np.ndarray  # of each group, that its stand-ins are right; 1 without any
    edges: np.ndarray  # where each study's part of a column begins, and the last ends
    known: np.ndarray  # (studies, the first groups, all groups): correlations
    groups: np.ndarray  # the numbers in the working set, which differ from the places only in a subset


NOTHING_MEASURED = Measured(
    np.zeros((4, 0, 0)), np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 0, 0)), np.zeros(0, np.int64)
)


class Studies(NamedTuple):
    alpha: float
    g: GPrior
    effects: EffectPrior
    trust: Trust
    needs_spectrum: bool  # of the pooled correlations, for the prior on models
    measured: Measured = NOTHING_MEASURED  # too large to send, so each worker fills it in
    phi: float = 0.0


class Work(NamedTuple):
    columns: np.ndarray
    measured: Measured
    rows: np.ndarray  # (slots, studies, groups): the correlations of the groups that were used last
    slot: np.ndarray  # of each group, or −1
    owner: np.ndarray  # of each slot, or −1; then the next slot to give up
    order: np.ndarray  # (size, lane): a batch's groups, ascending
    factor: np.ndarray  # (size, size, lane): a Cholesky factor, with the inverses on its diagonal
    along: np.ndarray  # (2, size, lane): z, and one more group's correlations, through that factor
    members: np.ndarray  # (size, 2, studies, lane): each member's score and information
    additions: np.ndarray  # (2, studies, groups): the same for each group, as one more member
    signal: np.ndarray  # (4, studies, lane)
    terms: np.ndarray  # (2, values of g, lane)
    lanes: np.ndarray  # (rows, lane)
    logs: np.ndarray  # by group


def on_subset(likelihood: Studies, groups: np.ndarray) -> Studies:
    whole = likelihood.measured
    if len(groups) == np.count_nonzero(whole.groups >= 0):
        return likelihood
    spare = -len(groups) % WIDTH
    values = aligned(*whole.values.shape[:2], len(groups) + spare)
    values[:, :, : len(groups)] = whole.values[:, :, groups]
    chances, numbers = np.append(whole.chances[groups], np.ones(spare)), np.append(groups, np.full(spare, -1))
    own = whole._replace(values=values, chances=chances, groups=numbers.astype(np.int64))
    return likelihood._replace(measured=own)


def new_workspace(likelihood: Studies, columns: np.ndarray, max_size: int) -> Work:
    (_, count, p), size = likelihood.measured.values.shape, max_size + 1
    return Work(
        columns,
        likelihood.measured,
        np.empty((size + _SPARE_ROWS, count, p)),
        np.full(p, -1, np.int64),
        np.append(np.full(size + _SPARE_ROWS, -1, np.int64), 0),
        np.zeros((size, WIDTH), np.int64),
        aligned(size, size, WIDTH),
        aligned(2, size, WIDTH),
        aligned(size, 2, count, WIDTH),
        np.empty((2, count, p)),
        aligned(4, count, WIDTH),
        aligned(2, len(likelihood.g.values) * (len(likelihood.effects.correlations) + 1), WIDTH),
        aligned(1 + 2 * len(likelihood.effects.shares), WIDTH),
        aligned(p),
    )


@kernel
def _product(work: Work, study: int, one: int, other: int) -> float:
    measured, width, sums = work.measured, work.columns.shape[1], splat(0.0)
    for i in range(measured.edges[study], measured.edges[study + 1], WIDTH):
        sums += load(work.columns, one * width + i) * load(work.columns, other * width + i)
    values = measured.values
    return total(sums) * values[INVERSE_LENGTH, study, one] * values[INVERSE_LENGTH, study, other]


@kernel
def correlation(work: Work, study: int, stronger: int, weaker: int) -> float:
    groups, known = work.measured.groups, work.measured.known
    if groups[stronger] < known.shape[1]:
        return known[study, groups[stronger], groups[weaker]]
    if work.slot[stronger] >= 0:
        return work.rows[work.slot[stronger], study, weaker]
    return _product(work, study, stronger, weaker)


@kernel
def hold_rows(work: Work, model: np.ndarray) -> None:
    """Give each member a slot in ``work.rows``."""
    groups, known, owner, slots = work.measured.groups, work.measured.known, work.owner, len(work.rows)
    for member in model:
        if work.slot[member] >= 0:
            continue
        slot = owner[slots]
        while contains(model, len(model), owner[slot]):
            slot = (slot + 1) % slots
        if owner[slot] >= 0:
            work.slot[owner[slot]] = -1
        owner[slot], work.slot[member], owner[slots] = member, slot, (slot + 1) % slots
        for study in range(work.rows.shape[1]):
            row = work.rows[slot, study]
            if groups[member] < known.shape[1]:
                source = known[study, groups[member]]
                for j in range(len(groups)):
                    row[j] = source[groups[j]] if groups[j] >= 0 else 0.0
            else:
                for j in range(len(groups)):
                    row[j] = _product(work, study, np.int64(member), j)
