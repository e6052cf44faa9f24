"""Z_s(η), the sum of exp(−η D(S) / 2) over all models of size s, by sequential importance sampling.

Particles are models that grow by one feature at a time. Adding a feature multiplies exp(−η D / 2) by its
*tilt*: the variance that the particle leaves of it, ridge included, to the power −η/2. At a large η a few
tight clusters hold most of Z, and particles that start at random would miss them. So starts and resampling
look ahead, by how many close neighbours the first feature has (an auxiliary particle filter: Pitt and
Shephard 1999).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.model.prior import RIDGE, log_sum_exp

BINS = 16  # of the squared correlation, in counts of neighbours
_BLOCK = 32
_STARTS = 256  # features that the look-ahead may favour
_GATE_ORDERS = 8


class Particles(NamedTuple):
    members: np.ndarray  # (particles, size)
    directions: np.ndarray  # (particles, size, n): times a column, they give its row of the Cholesky factor
    parents: np.ndarray  # each one's place before it last grew

    @classmethod
    def empty(cls, count: int, n: int) -> Particles:
        return cls(np.zeros((count, 0), np.int64), np.zeros((count, 0, n), np.float32), np.arange(count))

    def grown(self, parents: np.ndarray, features: np.ndarray, vectors: np.ndarray) -> Particles:
        """The particles ``parents``, each with one more feature, whose column is in ``vectors``."""
        old = self.directions[parents]
        row = (old @ vectors[:, :, None]).swapaxes(1, 2)
        scale = np.maximum(1 + RIDGE - (row**2).sum(axis=2, keepdims=True), RIDGE) ** -0.5
        directions = np.concatenate([old, scale * (vectors[:, None] - row @ old)], axis=1)
        return Particles(np.column_stack([self.members[parents], features]), directions, parents)


class Extensions(NamedTuple):
    """For each particle: the sum of the tilts, one feature drawn in proportion to them, and its column."""

    totals: np.ndarray
    features: np.ndarray
    vectors: np.ndarray


class Candidates:
    """Columns in memory, shape (p, n), and the variance that each particle leaves of each."""

    def __init__(self, columns: np.ndarray, copies: np.ndarray) -> None:
        self.columns = columns
        self.copies = np.append(copies, np.zeros(-len(copies) % _BLOCK)).astype(np.float32)
        self._has_copies = bool((copies != 1).any())
        self._size, self._left = 0, np.ones((0, 0), np.float32)

    def log_variances(self, particles: Particles) -> np.ndarray:
        """Shape (particles, p padded). Particles one feature larger than the last call's cost one product."""
        count, size = particles.members.shape
        if size == self._size + 1 and self._size:
            self._left, first = self._left.take(particles.parents, axis=0), size - 1
        else:
            self._left, first = np.ones((count, len(self.copies)), np.float32), 0
        for step in range(first, size):
            row = (particles.directions[:, step] * np.float32((1 + RIDGE) ** -0.5)) @ self.columns.T
            self._left[:, : len(self.columns)] -= np.square(row, out=row)
        self._size = size
        clipped = np.maximum(self._left, np.float32(RIDGE / (1 + RIDGE)))
        return np.log(clipped, out=clipped)

    def tilts(self, log_variances: np.ndarray, members: np.ndarray, etas: np.ndarray) -> np.ndarray:
        """Times each feature's copies, and zero for members. A member of −1 is not among these columns."""
        tilts = log_variances * (-etas[:, None] / 2).astype(np.float32)
        np.exp(tilts, out=tilts)
        if self._has_copies:
            tilts *= self.copies
        tilts[:, len(self.columns) :] = 0.0
        rows, places = np.nonzero(members >= 0)
        tilts[rows, members[rows, places]] = 0.0
        return tilts

    def extend(self, particles: Particles, etas: np.ndarray, rng: np.random.Generator) -> Extensions:
        """``etas`` has each particle's η."""
        tilts = self.tilts(self.log_variances(particles), particles.members, etas).reshape(-1, _BLOCK)
        sums = (tilts @ np.ones(_BLOCK, np.float32)).reshape(len(etas), -1)
        blocks = draw_in_rows(sums, rng)
        features = blocks * _BLOCK + draw_in_rows(tilts[np.arange(len(etas)) * sums.shape[1] + blocks], rng)
        return Extensions(sums.sum(axis=1, dtype=np.float64), features, self.columns[features])


def draw_in_rows(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    running = np.cumsum(weights, axis=1, dtype=np.float64)
    return (running < ((1 - rng.random(len(weights))) * running[:, -1])[:, None]).sum(axis=1)


def count_neighbours(some: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each of ``some`` of the columns, how many others fall in each bin; shape (len(some), BINS)."""
    counts = np.zeros((len(some), BINS), np.int32)
    for start in range(0, len(some), 256):
        _count(some[start : start + 256] @ columns.T, counts[start : start + 256])
    counts[:, -1] -= 1  # itself
    return counts


@kernel
def _count(correlations: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(correlations)):
        for r in correlations[row]:
            counts[row, min(int(r * r * BINS), BINS - 1)] += 1


def _log_growth(neighbours: np.ndarray, p: int, eta: float, sizes: int) -> np.ndarray:
    """A guess at how Z grows with size among the models that start at each feature; shape (features, sizes).

    It supposes that a model takes the closest neighbours first, and that they are as close to each other.
    """
    r, held = np.sqrt((np.arange(BINS)[::-1] + 0.5) / BINS), np.arange(1, sizes)[:, None]
    tilts = (1 - r**2 * held / (1 + RIDGE + (held - 1) * r) / (1 + RIDGE)) ** (-eta / 2)
    closer = np.cumsum(neighbours[:, ::-1], axis=1, dtype=np.float64)
    closer[:, -1] = p
    left = closer[:, None] - (held - 1)  # up to each bin, so the sum is by parts
    sums = np.einsum("fsb,sb->fs", np.maximum(left, 0, out=left), -np.diff(tilts, axis=1, append=0))
    return np.cumsum(np.hstack([np.zeros((len(sums), 1)), np.log(sums)]), axis=1)


def _mean_fraction(log_weights: np.ndarray) -> np.ndarray:
    """From shape (..., particles, sizes): each particle's fraction of a size's weight, on average."""
    weights = np.exp(log_weights - log_weights.max(axis=-2, keepdims=True))
    return (weights / weights.sum(axis=-2, keepdims=True)).mean(axis=-1)


def _systematic(probabilities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` draws from each row, as flat places."""
    rows, running = len(probabilities), np.cumsum(probabilities)
    marks = np.arange(rows)[:, None] + (np.arange(count) + rng.uniform(1e-6, 1 - 1e-6, (rows, 1))) / count
    return np.searchsorted(running, marks.ravel())


def _start_chances(copies: np.ndarray, neighbours: np.ndarray, eta: float, sizes: int) -> np.ndarray:
    p = round(copies.sum())
    if eta <= 0:
        return copies / p
    closeness = neighbours @ (1 - (np.arange(BINS) + 0.5) / BINS / (1 + RIDGE) ** 2) ** (-eta / 2)
    tight = np.argsort(-closeness, kind="stable")
    growth = _log_growth(neighbours[tight[: _STARTS + 1]], p, eta, sizes)
    if len(tight) > _STARTS:  # the last row stands for all other features
        weights = np.append(copies[tight[:_STARTS]], copies[tight[_STARTS:]].sum())
    else:
        weights = copies[tight]
    per_copy = _mean_fraction(growth + np.log(weights[:, None])) / weights
    chances = np.full(len(copies), per_copy[-1])
    chances[tight[: len(per_copy)]] = per_copy
    return copies * (0.5 * chances + 0.5 / p)


def log_mean_tilts(
    etas: np.ndarray,
    sizes: int,
    copies: np.ndarray,
    neighbours: np.ndarray,
    take: Callable[[np.ndarray], np.ndarray],
    extend: Callable[[Particles, np.ndarray, np.random.Generator], Extensions],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """log(Z_s(η) / C(p, s)), shape (sizes + 1, etas), from ``count`` particles for each η.

    ``take`` gives columns by number.
    """
    p, own_eta, shape = round(copies.sum()), np.repeat(etas, count), (len(etas), count)
    start = np.array([_start_chances(copies, neighbours, eta, sizes) for eta in etas])
    places = _systematic(start, count, rng)
    firsts = places % len(copies)
    log_weights = np.log(copies[firsts] / p / start.ravel()[places] / count)
    distinct = (np.unique(own, return_inverse=True) for own in firsts.reshape(shape))
    ahead = np.vstack(
        [
            _log_growth(neighbours[own], p, max(eta, 0), sizes)[places]
            for eta, (own, places) in zip(etas, distinct, strict=True)
        ]
    )
    vectors = take(firsts)
    particles = Particles.empty(len(firsts), vectors.shape[1]).grown(np.arange(len(firsts)), firsts, vectors)
    log_means = np.zeros((sizes + 1, len(etas)))
    for size in range(1, sizes):
        totals, features, vectors = extend(particles, own_eta, rng)
        log_weights += np.log(totals / (p - size))
        log_means[size + 1] = log_sum_exp(log_weights.reshape(shape), 1)
        chances = _mean_fraction(
            ((log_weights - ahead[:, size])[:, None] + ahead[:, size:]).reshape(*shape, -1)
        )
        parents = _systematic(chances, count, rng)
        log_weights, ahead = log_weights[parents] - np.log(count * chances.ravel()[parents]), ahead[parents]
        particles = particles.grown(parents, features[parents], vectors[parents])
    return log_means


def local_log_bayes_factor(
    candidates: Candidates, model: np.ndarray, etas: np.ndarray, rng: np.random.Generator
) -> float:
    """The evidence for these η against 0, if the prior were normalised along orders of this one model.

    That is cheap, but blind to clusters elsewhere in X. It only decides whether Z is worth estimating.
    """
    orders = rng.permuted(np.tile(model, (_GATE_ORDERS, 1)), axis=1)
    particles, each = Particles.empty(_GATE_ORDERS, candidates.columns.shape[1]), np.arange(_GATE_ORDERS)
    terms = np.zeros((len(etas), _GATE_ORDERS))
    for size in range(1, len(model)):
        particles = particles.grown(each, orders[:, size - 1], candidates.columns[orders[:, size - 1]])
        log_variances = candidates.log_variances(particles)
        others = candidates.copies.sum() - candidates.copies[particles.members].sum(axis=1)
        for k, eta in enumerate(etas):
            mean = candidates.tilts(log_variances, particles.members, np.array([eta])).sum(axis=1) / others
            terms[k] += -eta / 2 * log_variances[each, orders[:, size]] - np.log(mean)
    return float(log_sum_exp(terms.ravel()) - np.log(terms.size))
