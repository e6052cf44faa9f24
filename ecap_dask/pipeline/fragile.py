"""Claims that rest on one or two samples. Such an effect may be real, but no data can tell it from a mistake.

A claim's evidence is twice the log likelihood ratio for its feature, by least squares, given the covariates
and the other claims. It is taken again without the samples that support it most. None of this changes the
posterior.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_FEW = 2
_KEPT = 0.25  # of its evidence, or log p, which is half of what the best of p columns gets by chance


class Verdict(NamedTuple):
    claim: int
    evidence: float
    evidence_without: float
    samples: np.ndarray
    """Positions of the samples that it rests on, the weightiest first."""


def fragile_among(y: np.ndarray, forced: np.ndarray, claims: Sequence[np.ndarray], p: int) -> list[Verdict]:
    """All have rows with errors of equal size. ``forced`` is orthonormal, and p columns were searched.

    Each claim has its features, the most probable first.
    """
    verdicts, leads = [], np.array([members[0] for members in claims])
    for number, members in enumerate(claims):
        basis = _extended(forced, np.delete(leads, number, axis=0))
        (evidence, support), samples = _evidence(y, basis, members), list[int]()
        for _ in range(_FEW):
            samples.append(int(support.argmax()))
            basis = _extended(basis, 1.0 * (np.arange(len(y)) == samples[-1])[None])
            left, support = _evidence(y, basis, members)
            if left < min(_KEPT * evidence, np.log(p)):
                verdicts.append(Verdict(number, evidence, left, np.array(samples)))
                break
    return verdicts


def _extended(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    rows = rows - (rows @ basis.T) @ basis
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return np.vstack([basis, (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T @ rows])


def _evidence(y: np.ndarray, basis: np.ndarray, members: np.ndarray) -> tuple[float, np.ndarray]:
    """That of the best member, and each sample's part in its correlation with y."""
    y, left = y - (basis @ y) @ basis, members - (members @ basis.T) @ basis
    lengths = np.maximum(np.linalg.norm(left, axis=1), 1e-6 * np.linalg.norm(members, axis=1))
    correlations = left @ y / np.maximum(lengths * np.linalg.norm(y), 1e-300)
    best = np.abs(correlations).argmax()
    evidence = -(len(y) - len(basis)) * np.log(max(1 - correlations[best] ** 2, 1e-300))
    return float(evidence), left[best] * y * np.sign(correlations[best])
