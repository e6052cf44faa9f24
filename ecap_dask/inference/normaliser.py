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
_BLOCK = 64
_STARTS = 1024  # features that the look-ahead may favour
_GATE_ORDERS = 8


class Particles(NamedTuple):
    members: np.ndarray  # (particles, size)
    directions: np.ndarray  # (particles, size, n): times a column, they give its row of the Cholesky factor
    inverse: np.ndarray  # (particles, size, size): of the Cholesky factor of R + ridge I
    parents: np.ndarray  # each one's place before the last resampling

    @classmethod
    def empty(cls, count: int, n: int) -> Particles:
        members, directions = np.zeros((count, 0), np.int64), np.zeros((count, 0, n), np.float32)
        return cls(members, directions, np.zeros((count, 0, 0), np.float32), np.arange(count))

    def grown(self, features: np.ndarray, vectors: np.ndarray) -> Particles:
        """Each particle takes its feature, whose column is in ``vectors``."""
        (count, size), row = self.members.shape, (self.directions @ vectors[:, :, None]).swapaxes(1, 2)
        scale = np.maximum(1 + RIDGE - (row**2).sum(axis=2, keepdims=True), RIDGE) ** -0.5
        inverse = np.zeros((count, size + 1, size + 1), np.float32)
        inverse[:, :size, :size], inverse[:, size:, :size] = self.inverse, -scale * (row @ self.inverse)
        inverse[:, size:, size:] = scale
        directions = np.concatenate(
            [self.directions, scale * (vectors[:, None] - row @ self.directions)], axis=1
        )
        return Particles(np.column_stack([self.members, features]), directions, inverse, np.arange(count))

    def resampled(self, parents: np.ndarray) -> Particles:
        return Particles(self.members[parents], self.directions[parents], self.inverse[parents], parents)

    def log_order_weights(self, eta: float) -> np.ndarray:
        """A model can be reached by adding any of its features last. Those ways count by how likely their
        parents are, not equally, which spares the estimate the rare ones (Del Moral, Doucet and Jasra 2006).
        """
        parents = np.square(self.inverse, dtype=np.float64).sum(axis=1) ** (-eta / 2)
        return np.log(parents[:, -1] / parents.mean(axis=1))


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
        self._size, self._left = 0, np.ones((0, 0), np.float32)

    def log_variances(self, particles: Particles) -> np.ndarray:
        """Shape (particles, p padded). Particles one feature larger than the last call's cost one product."""
        count, size = particles.members.shape
        if size == self._size + 1 and self._size:
            self._left, first = self._left[particles.parents], size - 1
        else:
            self._left, first = np.ones((count, len(self.copies)), np.float32), 0
        for step in range(first, size):
            row = (particles.directions[:, step] * np.float32((1 + RIDGE) ** -0.5)) @ self.columns.T
            self._left[:, : len(self.columns)] -= np.square(row, out=row)
        self._size = size
        return np.log(np.maximum(self._left, np.float32(RIDGE / (1 + RIDGE))))

    def tilts(self, log_variances: np.ndarray, members: np.ndarray, eta: float) -> np.ndarray:
        """Times each feature's copies, and zero for members. A member of −1 is not among these columns."""
        tilts = np.exp(log_variances * np.float32(-eta / 2))
        tilts *= self.copies
        rows, places = np.nonzero(members >= 0)
        tilts[rows, members[rows, places]] = 0.0
        return tilts

    def extend(self, particles: Particles, eta: float, rng: np.random.Generator) -> Extensions:
        tilts = self.tilts(self.log_variances(particles), particles.members, eta).reshape(
            len(particles.members), -1, _BLOCK
        )
        sums = tilts @ np.ones(_BLOCK, np.float32)
        blocks = draw_in_rows(sums, rng)
        features = blocks * _BLOCK + draw_in_rows(tilts[np.arange(len(tilts)), blocks], rng)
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
    left = np.diff(np.maximum(closer[:, None] - (held - 1), 0), axis=2, prepend=0)
    return np.cumsum(np.pad(np.log(np.einsum("fsb,sb->fs", left, tilts)), ((0, 0), (1, 0))), axis=1)


def _mean_share(log_weights: np.ndarray) -> np.ndarray:
    """Each row's share of its column, averaged over the columns."""
    weights = np.exp(log_weights - log_weights.max(axis=0))
    return (weights / weights.sum(axis=0)).mean(axis=1)


def _systematic(probabilities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    running = np.cumsum(probabilities)
    return np.searchsorted(running, (np.arange(count) + 1 - rng.random()) / count * running[-1])


def log_mean_tilts(
    eta: float,
    sizes: int,
    copies: np.ndarray,
    neighbours: np.ndarray,
    take: Callable[[np.ndarray], np.ndarray],
    extend: Callable[[Particles, float, np.random.Generator], Extensions],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """log(Z_s(η) / C(p, s)) for s = 0 … sizes, from ``count`` particles. ``take`` gives columns by number."""
    p = int(copies.sum())
    start = copies / p
    if eta > 0:
        closeness = neighbours @ (1 - (np.arange(BINS) + 0.5) / BINS / (1 + RIDGE) ** 2) ** (-eta / 2)
        tight = np.argsort(-closeness, kind="stable")[:_STARTS]
        start *= 0.25
        start[tight] += 0.75 * _mean_share(
            _log_growth(neighbours[tight], p, eta, sizes) + np.log(copies[tight, None])
        )
    firsts = _systematic(start, count, rng)
    log_weights = np.log(copies[firsts] / p / start[firsts] / count)
    ahead = _log_growth(neighbours[firsts], p, eta, sizes) if eta > 0 else np.zeros((count, sizes))
    vectors = take(firsts)
    particles = Particles.empty(count, vectors.shape[1]).grown(firsts, vectors)
    log_means = np.zeros(sizes + 1)
    for size in range(1, sizes):
        totals, features, vectors = extend(particles, eta, rng)
        log_weights += np.log(totals / (p - size))
        log_means[size + 1] = log_sum_exp(log_weights)
        particles = particles.grown(features, vectors)
        log_weights += particles.log_order_weights(eta)
        chances = _mean_share(log_weights[:, None] + ahead[:, size:] - ahead[:, size, None])
        parents = _systematic(chances, count, rng)
        log_weights, ahead = log_weights[parents] - np.log(count * chances[parents]), ahead[parents]
        particles = particles.resampled(parents)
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
        particles = particles.grown(orders[:, size - 1], candidates.columns[orders[:, size - 1]])
        log_variances = candidates.log_variances(particles)
        others = candidates.copies.sum() - candidates.copies[particles.members].sum(axis=1)
        for k, eta in enumerate(etas):
            mean = candidates.tilts(log_variances, particles.members, eta).sum(axis=1) / others
            terms[k] += -eta / 2 * log_variances[each, orders[:, size]] - np.log(mean)
    return float(log_sum_exp(terms.ravel()) - np.log(terms.size))
