"""How z-scores agree with the LD: variants that contradict their neighbours, and the panel's worth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.model.uncertain_ld import LEFT, LOGS, NOISE, RESIDUALS, beside

_NEIGHBOURS, _BLOCK, _REACH = 8, 512, 512  # the last in variants, to each side
_RIDGE = 0.03
_FLIPPED = 10.0  # the log likelihood ratio for the other sign, from which a variant is set aside
_ASTRAY = 60.0  # the same as χ², for a z that is wrong in another way
_CLOSE, _LONELY = 0.05, 0.25  # of a variant's variance, that its neighbours leave
_MOST_SIGNALS = 6
_ROUNDS = 20
_SCATTER = 5.0  # the residuals of a true panel have so heavy a tail that this much excess is still usual


class Expected(NamedTuple):
    z: np.ndarray  # from each variant's neighbours
    left: np.ndarray  # the part of its variance that they leave
    contradicts: np.ndarray


def expected_z(z: np.ndarray, factor: np.ndarray, nu: float, only_close: bool = False) -> Expected:
    """By kriging. The worst of some neighbours goes first, since it makes the others look wrong too."""
    near, with_near, among = _neighbours(factor.astype(np.float32))
    expected, left, contradicts = np.zeros(len(z)), np.ones(len(z)), np.zeros(len(z), bool)
    todo = np.arange(len(z))
    for _ in range(_ROUNDS):
        ridges = np.where(contradicts[near[todo]], 1e9, _RIDGE)[:, :, None] * np.eye(near.shape[1])
        weights = np.linalg.solve(among[todo] + ridges, with_near[todo, :, None])[:, :, 0]
        expected[todo] = (weights * z[near[todo]]).sum(axis=1)
        left[todo] = 1 - (weights * with_near[todo]).sum(axis=1)
        variance = left + _RIDGE + (z * z + expected**2) * (2 * left + 0.3) / nu
        own_effect = (left * np.abs(z).max()) ** 2  # what the strongest would add, were it this variant's
        flipped = -2 * z * expected / (variance + own_effect * only_close)
        flipped[(z + expected) ** 2 > np.maximum(9 * variance, 0.25 * (z - expected) ** 2)] = 0.0
        astray = np.where(left < _CLOSE, (z - expected) ** 2 / (variance + own_effect), 0.0)
        fault = (
            np.maximum(flipped / _FLIPPED, astray / _ASTRAY)
            * ~contradicts
            * ((left < _CLOSE) | (not only_close))
        )
        if not (worst := (fault > 1) & (fault >= fault[near].max(axis=1, initial=0))).any():
            break
        contradicts |= worst
        todo = np.flatnonzero(worst[near].any(axis=1))
    return Expected(expected, left, contradicts)


def _neighbours(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each variant's closest, its correlations with them, and theirs with each other."""
    p, count = len(factor), min(_NEIGHBOURS, len(factor) - 1)
    near, with_near, among = np.zeros((p, count), np.int64), np.zeros((p, count)), np.zeros((p, count, count))
    for start in range(0, p if count else 0, _BLOCK):
        own, first = np.arange(start, min(start + _BLOCK, p)), max(start - _REACH, 0)
        correlations = factor[own] @ factor[first : own[-1] + _REACH].T
        sizes = np.abs(correlations)
        sizes[own - start, own - first] = -1.0
        places = np.argpartition(sizes, -count, axis=1)[:, -count:]
        near[own], with_near[own] = first + places, np.take_along_axis(correlations, places, 1)
        rows = factor[near[own]]
        among[own] = rows @ rows.swapaxes(1, 2)
    return near, with_near, among


def _leading_signals(
    z: np.ndarray, factor: np.ndarray, panel: float, lonely: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """By forward selection: what ``beside`` gives for them, and the ``lonely`` variants that look turned."""
    others, turned = list[int](), np.zeros(len(z), bool)
    while True:
        out, explained = beside(z, factor[others] @ factor.T, np.array(others, np.int64), panel / 2)
        residuals, fitted = out[RESIDUALS], z - out[RESIDUALS]
        ratio, misfit = -2 * z * fitted / out[NOISE], (z + fitted) ** 2
        turned |= lonely & (ratio > _FLIPPED / 2) & (misfit < np.minimum(6 * out[NOISE], 0.3 * residuals**2))
        best = int(np.where(turned, -np.inf, out[LOGS]).argmax())
        if out[LOGS, best] < np.log(len(z)) + 2 or len(others) == _MOST_SIGNALS or turned.all():
            return out, explained, turned
        others.append(best)


def with_lonely_faults(z: np.ndarray, factor: np.ndarray, panel: float, expected: Expected) -> Expected:
    """A variant with no close neighbours can still contradict the leading signals."""
    kept = np.flatnonzero(~expected.contradicts)
    rows = factor if len(kept) == len(z) else factor[kept]
    out, _, turned = _leading_signals(z[kept], rows, panel, expected.left[kept] > _LONELY)
    expected.contradicts[kept[turned]], expected.z[kept[turned]] = True, (z[kept] - out[RESIDUALS])[turned]
    return expected


def effective_size(z: np.ndarray, factor: np.ndarray, panel: float) -> float:
    """At most the panel's, from how z scatters about what the leading signals predict."""
    out, explained, _ = _leading_signals(z, factor, panel, np.zeros(len(z), bool))
    # Chance alone gives a mean square near 1, which varies because neighbours are correlated.
    excess = (out[RESIDUALS] ** 2).sum() / max(out[LEFT].sum(), 1e-9) - 1
    return float(min(panel, max(_SCATTER * explained / excess, 1.0)) if excess > 0.3 and explained else panel)


def explain_too_much(z: np.ndarray, factor: np.ndarray, n: float) -> bool:
    """Whether a few variants would explain all of the trait's variance, or more."""
    scaled = z * np.sqrt(n / (z * z + n - 2))
    return _leading_signals(scaled, factor, np.inf, np.zeros(len(z), bool))[1] > 0.99 * n


def are_other_peoples(z: np.ndarray, factor: np.ndarray) -> bool:
    """Whether the lead's weak correlations, which are mostly chance, fail to show in the z-scores.

    In the study's own LD they show in full, and in a panel's not at all.
    """
    lead = int(np.abs(z).argmax())
    correlations = factor @ factor[lead]
    of_other_signals = np.minimum(np.abs(z), np.abs(z - z[lead] * correlations)) > 4
    weak = (np.abs(correlations) < 0.2) & ~of_other_signals
    predicted, observed = z[lead] * correlations[weak], z[weak]
    if weak.sum() < 20 or not predicted.any():
        return False
    slope = predicted @ observed / (predicted @ predicted)
    scatter = max(np.mean((observed - slope * predicted) ** 2), 1.0)
    error = np.sqrt(scatter) * np.linalg.norm(predicted @ factor[weak]) / (predicted @ predicted)
    return bool(slope < 0.5 and 1 - slope > 4 * error)


def completed(z: np.ndarray, factor: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What z would be had every variant been typed in the whole study, of which each has these shares."""
    # The covariance of z is G G' + 0.01 I, with signals as large as the strongest among thirty variants.
    values, vectors = np.linalg.eigh(factor.T @ factor)
    kept = values > 1e-3
    wide = factor @ (vectors[:, kept] * np.sqrt(1 + (z * z).max() / 30 * values[kept]))
    precisions, scaled = 1 / (1 / shares - 1 + 0.01), z / np.sqrt(shares)
    inner = (wide.T * precisions) @ wide + np.eye(wide.shape[1])
    smooth = wide @ np.linalg.solve(inner, (scaled * precisions) @ wide)
    return np.where(shares < 1, smooth + 0.01 * precisions * (scaled - smooth), z)
