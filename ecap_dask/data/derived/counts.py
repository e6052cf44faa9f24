"""Raw read counts as log2 counts per million, with no trace of the depth of sequencing in their mean."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ecap_dask.data.derived.base import Derived
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.values import widen
from ecap_dask.errors import EcapError

LEAST_FEATURES = 10  # from which a library's size can be told
_RUNS, _IN_A_RUN, _SAMPLED_ROWS = 8, 64, 2000
_MOST_COPIES = 8  # of an allele
_UNEQUAL, _VERY_UNEQUAL = 0.03, 0.25  # standard deviations of the log sizes
_MOST_READ, _MOST_ANCHORS, _ROUNDS = 2**16, 10_000, 4
_CELLS = 2**20  # handled at a time
_DEEPEST, _LEVELS, _STEPS, _TOP = 12.0, 385, 1024, 12.0  # the table of ``_corrections``


def are_raw_counts(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether these columns plainly hold counts, in libraries of unequal size."""
    if len(columns) < 2 * LEAST_FEATURES or len(rows) < 4 or "counted_allele" in matrix.annotations:
        return False
    starts = np.linspace(0, max(len(columns) - _IN_A_RUN, 0), _RUNS).astype(np.int64)
    sampled = columns[np.unique(np.minimum(starts[:, None] + np.arange(_IN_A_RUN), len(columns) - 1))]
    rows = rows[:: -(-len(rows) // _SAMPLED_ROWS)]
    # Most data are told from counts by one chunk.
    first = matrix.take_floats(sampled[len(sampled) // 2 :][:16])[rows]
    if (first < 0).any(axis=0).mean() > 0.5 or not are_whole(first):
        return False
    values = np.hstack([part for _, part in _pieces(matrix, rows, sampled)])
    if not (values > _MOST_COPIES).any():
        return False
    if (is_signed := (values < 0).any(axis=0)).mean() > 0.02 or not are_whole(values):
        return False
    values = values[:, ~is_signed & (np.fmax.reduce(values) > np.fmin.reduce(values))]
    if values.shape[1] < LEAST_FEATURES:
        return False
    # Allele counts and ratings have a ceiling, which many columns reach.
    tops = np.nanmax(values, axis=0)
    if tops.max() <= _MOST_COPIES or (tops == tops.max()).sum() >= max(0.05 * len(tops), 3):
        return False
    means = np.nanmean(values, axis=0)
    ratios, is_high = np.nanvar(values, axis=0) / means, means >= np.quantile(means, 0.75)
    if min(np.median(ratios), np.median(ratios[is_high])) < 0.7:  # steadier than counts, as are copy numbers
        return False
    halves = [_sizes(values[:, k::2], 1 / (1 + 0.1 * means[k::2]), means[k::2]) for k in range(2)]
    if (usable := np.all([half > 0 for half in halves], axis=0)).sum() < 4:
        return False
    (one, shared), (_, other) = np.cov(np.log(halves)[:, usable])
    if shared < min(4 / np.sqrt(usable.sum()), 0.9) * np.sqrt(one * other):
        return False
    least = np.nanmin(values)
    lowest, low, higher = np.histogram(values, least + np.array([0, 0.5, 4.5, 8.5]))[0] / values.size
    if (
        0.5 > lowest > 2 * low and low < 1.5 * higher and lowest > 0.01
    ):  # intensities that were cut at a floor
        return False
    if (values <= 4).mean() > 5e-4:
        return bool(shared > _UNEQUAL**2)
    # Whole intensities have no low values, since they pile up above the array's background.
    logs = np.log(means) - np.log(means).mean()
    return bool(shared > _VERY_UNEQUAL**2 and np.mean(logs**3) < 0.4 * logs.std() ** 3)


def are_whole(values: np.ndarray) -> bool:
    """Counts that were estimated, as by Salmon or RSEM, are whole in only some cells."""
    positive = values[values > 0]
    return bool(np.count_nonzero(positive == positive.round()) >= 0.3 * len(positive))


def _pieces(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(_CELLS // matrix.shape[0], 1)
    for start in range(0, len(columns), step):
        yield slice(start, start + step), matrix.take_floats(columns[start : start + step])[rows]


def _sums(values: np.ndarray, weights: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each sample's weighted reads, and those that a size of 1 would give in the cells that it has."""
    gaps = np.isnan(values)
    return np.array([np.where(gaps, 0, values) @ weights, ~gaps @ (weights * expected)])


def _sizes(values: np.ndarray, weights: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return _quotient(*_sums(values, weights, expected))


def _quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)


class Libraries(NamedTuple):
    """The recipe. A library's size is a weighted sum of its reads in the anchors, and about 1 on average.

    A sum is unbiased at any depth, unlike a median of ratios. Each anchor weighs by its precision, so that
    neither an abundant gene nor one that differs between samples can shift the others.
    """

    anchors: np.ndarray  # ascending columns
    weights: np.ndarray
    expected: np.ndarray  # the anchors' reads at a size of 1
    reads: np.ndarray  # of all features, at a size of 1
    floor: np.ndarray  # the size to which all are thinned

    @classmethod
    def learn(cls, matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> tuple[Libraries, np.ndarray]:
        """Also the columns that were seen to have negative values, and are no counts."""
        read = columns[:: -(-len(columns) // _MOST_READ)]
        means, least = np.hstack(
            [(_means(own), np.fmin.reduce(own)) for _, own in _pieces(matrix, rows, read)]
        )
        means[least < 0] = 0
        chosen = np.sort(np.argsort(-means, kind="stable")[: min((means > 0).sum(), _MOST_ANCHORS)])
        if len(chosen) < 2:
            raise EcapError(
                f"{matrix.label} holds no counts to normalise. Give raw counts, or set normalise to none."
            )
        anchors, expected = read[chosen], means[chosen]
        found = cls(anchors, 1 / (1 + 0.1 * expected), expected, np.zeros(()), np.zeros(()))
        for _ in range(_ROUNDS):
            found = found._reweighted(matrix, rows)
        sizes = found.sizes(matrix, rows)
        sizes = sizes[sizes > 0]
        # One failed library must not thin all the others.
        floor = max(sizes.min(), np.quantile(sizes, 0.05, method="higher") / 4)
        reads = means.sum() * len(columns) / len(read) / sizes.mean()
        return found._replace(reads=np.array(reads), floor=np.array(floor)), read[least < 0]

    def _reweighted(self, matrix: Matrix, rows: np.ndarray) -> Libraries:
        sizes = self.sizes(matrix, rows)[:, None]
        sizes /= sizes.mean()
        expected, dispersions = np.empty((2, len(self.anchors)))
        for part, values in _pieces(matrix, rows, self.anchors):
            own = np.where(np.isnan(values), 0, sizes)
            values = np.nan_to_num(values)
            expected[part] = _quotient(values.sum(axis=0), own.sum(axis=0))
            means = own * expected[part]
            # By moments, for the negative binomial.
            dispersions[part] = _quotient(((values - means) ** 2 - means).sum(axis=0), (means**2).sum(axis=0))
        usual = max(np.median(dispersions[expected >= np.median(expected)]), 0.005)
        # Beyond the usual dispersion a gene may differ with the response, and so loses weight twice over.
        weights = 1 / (1 + expected * np.maximum(dispersions, usual) ** 2 / usual)
        return self._replace(weights=weights, expected=expected)

    def sizes(self, matrix: Matrix, rows: np.ndarray) -> np.ndarray:
        """0 for a sample without reads."""
        parts = _pieces(matrix, rows, self.anchors)
        return _quotient(*np.sum([_sums(v, self.weights[at], self.expected[at]) for at, v in parts], axis=0))

    def sizes_of(self, values: np.ndarray) -> np.ndarray:
        """From the anchors' counts, with NaN for those that are not known."""
        return _sizes(values, self.weights, self.expected)

    def log_cpm(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """NaN for a sample without reads.

        A pseudocount would leave low counts lower, or higher, in shallow libraries. So each count gives the
        expected value of ψ(k + 1), with k what is left of it when its library is thinned at random to the
        floor. That has the same mean at every depth, and for large counts it is their logarithm.
        """
        deeper = np.log(np.where(sizes > 0, sizes, np.nan) / self.floor)
        logs = np.log1p(np.maximum(counts, 0) * np.exp(np.euler_gamma - deeper).astype(counts.dtype)[:, None])
        levels = np.rint(np.nan_to_num(deeper.clip(0, _DEEPEST)) * (_LEVELS - 1) / _DEEPEST).astype(np.int32)
        steps = np.fmin(logs * ((_STEPS - 1) / _TOP) + 0.5, _STEPS - 1).astype(np.int32)
        logs *= _corrections().take(steps + _STEPS * levels[:, None])
        logs += float(np.log(1e6 / (self.reads * self.floor)) - np.euler_gamma)
        return logs * float(1 / np.log(2))


def _means(values: np.ndarray) -> np.ndarray:
    return _quotient(np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0))


@cache
def _corrections() -> np.ndarray:
    """E ψ(k + 1) + γ over log(1 + m e^γ), where thinning keeps a share q of the reads, and m on average.

    The rows go by −log q and the columns by that logarithm. The first term is ∫ (1 − (1 − t)^(m/q)) / t dt
    from 0 to q, taken by Gauss-Legendre in log t.
    """
    logs, (nodes, weights) = np.linspace(0, _TOP, _STEPS), np.polynomial.legendre.leggauss(64)
    logs[0] = 1e-4
    means, depths = np.expm1(logs) / np.exp(np.euler_gamma), np.linspace(0, _DEEPEST, _LEVELS)
    shares = np.exp(11 * (nodes - 1))  # t / q, from e⁻²² to 1
    rates = [np.log1p(-q * shares) / q for q in np.exp(-depths)]
    table = np.array([-np.expm1(np.outer(means, rate)) @ (11 * weights) for rate in rates])
    return (table / logs).astype(np.float32)


class Normalised(Derived):
    def __init__(self, source: Matrix, libraries: Libraries) -> None:
        super().__init__(source, *libraries)
        self.libraries, self.sizes = libraries, libraries.sizes(source, np.arange(source.shape[0]))

    def _derive(self, block: np.ndarray, columns: np.ndarray) -> np.ndarray:
        counts = widen(block, self.dtype, has_missing_code=self.source.has_missing_code)
        return self.libraries.log_cpm(counts, self.sizes)
