"""Claims that rest on a few samples. Among many columns, some column always fits an outlier.

A claim's evidence is twice the log likelihood ratio for its feature, by least squares, given the covariates
and the other claims. It is taken again with the samples tamed that lie far out in the model without the
feature. Taming lowers a sample's weight and leaves its values alone, so a true feature that has an outlying
value of its own keeps the support of the other samples. None of this changes the posterior.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

_FAR = 2.5  # robust standard deviations, beyond which a sample is tamed
_POWER = 2.5  # a tamed sample's residual is pulled back to _FAR; those of the few, further by this power
_KEPT = 0.75  # the share of its evidence that a solid claim keeps
_MARGIN = 5.0  # over 2 log p, from which evidence is solid whatever it lost
_FEW = 4  # samples that a claim can be said to rest on


class Verdict(NamedTuple):
    claim: int
    evidence: float
    tamed_evidence: float
    samples: np.ndarray
    """Positions of the samples that it rests on, the weightiest first."""


def fragile_among(
    y: np.ndarray, covariates: np.ndarray, weights: np.ndarray | None, claims: Sequence[np.ndarray], p: int
) -> list[Verdict]:
    """Each claim holds its features' values, shape (n, members), the most probable first. p were searched."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights / weights.mean())
    y = (y - y.mean()) * root
    forced = np.column_stack([np.ones(len(y)), covariates - covariates.mean(axis=0)]) * root[:, None]
    claims = [np.nan_to_num(values - np.nanmean(values, axis=0)) * root[:, None] for values in claims]
    solid = 2 * np.log(p) + _MARGIN

    def beside(k: int, standing: Iterable[int]) -> np.ndarray:
        return np.column_stack([forced, *(claims[j][:, 0] for j in standing if j != k)])

    standing = list(range(len(claims)))
    found = [_evidence(y, beside(k, standing), claims[k])[0] for k in standing]
    verdicts: list[Verdict] = []
    # A claim may stand only because a fragile one soaks up an outlier, so the rest are judged again.
    while True:
        judged = (Verdict(k, found[k], *_tamed(y, beside(k, standing), claims[k])) for k in standing)
        least = np.log(p) if verdicts else 0.0  # half of what the best of p columns gets by chance
        fallen = [
            v
            for v in judged
            if len(v.samples) and v.tamed_evidence < np.clip(_KEPT * v.evidence, least, solid)
        ]
        if not fallen:
            return sorted(verdicts, key=lambda verdict: verdict.claim)
        verdicts += fallen
        standing = sorted(set(standing) - {verdict.claim for verdict in fallen})


def _tamed(y: np.ndarray, others: np.ndarray, members: np.ndarray) -> tuple[float, np.ndarray]:
    """The evidence with outliers tamed, and those of them that the claim leant on."""
    scales = _taming(y, others)
    if scales.min() == 1:
        return np.inf, np.empty(0, np.int64)
    support = _evidence(y, others, members)[1] * (1 - scales**2)
    few = np.argsort(-support, kind="stable")[:_FEW]
    few = few[support[few] > max(0.1 * support.max(), 0)]
    # Only a few are tamed hard, so that a large effect with many carriers stays solid.
    scales[few] **= _POWER
    return _evidence(y * scales, others * scales[:, None], members * scales[:, None])[0], few


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal, shape (n, rank)."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    eigenvalues, vectors = np.linalg.eigh(columns.T @ columns)
    kept = eigenvalues > 1e-10
    return columns @ (vectors[:, kept] / np.sqrt(eigenvalues[kept]))


def _taming(y: np.ndarray, others: np.ndarray) -> np.ndarray:
    """What to multiply each sample by, shape (n,). The fit is repeated, since outliers pull it their way."""
    scales, places, marks = np.ones(len(y)), np.arange(len(y)), np.array([0.5, 0.85, 1]) * (len(y) - 1)
    for _ in range(4):
        basis = _basis(others * scales[:, None])
        fitted = basis @ (basis.T @ (y * scales)) / scales
        leverage = np.minimum(np.einsum("ij,ij->i", basis, basis), 0.99)
        distance = np.abs(y - fitted) / np.sqrt(1 - leverage)
        # Where many values are tied the median distance is near 0, and the others are no outliers for that.
        middle, high, highest = np.interp(marks, places, np.sort(distance))
        far = max(_FAR * 1.4826 * middle, high, 1e-3 * highest)
        scales = far / np.maximum(distance, far) if far > 0 else scales
        if scales.min() == 1:
            break
    return scales


def _evidence(y: np.ndarray, others: np.ndarray, members: np.ndarray) -> tuple[float, np.ndarray]:
    """That of the best member, and each sample's part in its correlation with y."""
    basis = _basis(others)
    y, left = y - basis @ (basis.T @ y), members - basis @ (basis.T @ members)
    lengths = np.maximum(np.linalg.norm(left, axis=0), 1e-8 * np.linalg.norm(members, axis=0))
    products = y[:, None] * left / np.maximum(lengths * np.linalg.norm(y), 1e-300)
    correlations = products.sum(axis=0)
    best = np.abs(correlations).argmax()
    evidence = -(len(y) - basis.shape[1]) * np.log(max(1 - correlations[best] ** 2, 1e-300))
    return float(evidence), products[:, best] * np.sign(correlations[best])
