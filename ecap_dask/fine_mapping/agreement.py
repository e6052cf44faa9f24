"""How z-scores agree with the LD: variants that contradict their neighbours, and the panel's worth."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecap_dask.model.uncertain_ld import LEFT, LOGS, NOISE, RESIDUALS, beside

_NEIGHBOURS, _BLOCK, _REACH = 8, 512, 512  # the last in variants, to each side
_RIDGE = 0.03
_FLIPPED = 10.0  # the log likelihood ratio for the other sign, from which a variant is set aside
_ASTRAY = 60.0  # the same as χ², for a z that is wrong in another way
_CLOSE, _LONELY = 0.05, 0.25  # of a variant's variance, that its neighbours leave
_MOST_SIGNALS = 6
_NEARLY_AS_GOOD = 3.0  # in the log Bayes factor
_ROUNDS = 20
_SCATTER = 5.0  # the residuals of a true panel have so heavy a tail that this much excess is still usual


class Expected(NamedTuple):
    z: np.ndarray  # from each variant's neighbours
    left: np.ndarray  # the part of its variance that they leave
    contradicts: np.ndarray
    near: np.ndarray  # (variants, neighbours)
    weights: np.ndarray  # of those neighbours' z


class _Signals(NamedTuple):
    members: list[int]
    out: np.ndarray  # what ``beside`` gives for them
    explained: float
    turned: np.ndarray  # variants that were passed over, since they looked turned


def expected_z(z: np.ndarray, factor: np.ndarray, nu: float, only_close: bool = False) -> Expected:
    """By kriging. The worst of some neighbours goes first, since it makes the others look wrong too."""
    near, with_near, among = _neighbours(factor.astype(np.float32))
    expected, left, contradicts = np.zeros(len(z)), np.ones(len(z)), np.zeros(len(z), bool)
    todo, weights = np.arange(len(z)), np.zeros(near.shape)
    for _ in range(_ROUNDS):
        ridges = np.where(contradicts[near[todo]], 1e9, _RIDGE)[:, :, None] * np.eye(near.shape[1])
        weights[todo] = np.linalg.solve(among[todo] + ridges, with_near[todo, :, None])[:, :, 0]
        expected[todo] = (weights[todo] * z[near[todo]]).sum(axis=1)
        left[todo] = 1 - (weights[todo] * with_near[todo]).sum(axis=1)
        fault = _faults(z, expected, left, nu, only_close) * ~contradicts
        if not (worst := (fault > 1) & (fault >= fault[near].max(axis=1, initial=0))).any():
            break
        contradicts |= worst
        todo = np.flatnonzero(worst[near].any(axis=1))
    return Expected(expected, left, contradicts, near, weights)


def _faults(z: np.ndarray, expected: np.ndarray, left: np.ndarray, nu: float, only_close: bool) -> np.ndarray:
    """Above 1 for a variant that contradicts what is expected of it."""
    variance = left + _RIDGE + (z * z + expected**2) * (2 * left + 0.3) / nu
    own_effect = (left * np.abs(z).max()) ** 2  # what the strongest would add, were it this variant's
    flipped = -2 * z * expected / (variance + own_effect * only_close)
    flipped[(z + expected) ** 2 > np.maximum(9 * variance, 0.25 * (z - expected) ** 2)] = 0.0
    astray = np.where(left < _CLOSE, (z - expected) ** 2 / (variance + own_effect), 0.0)
    return np.maximum(flipped / _FLIPPED, astray / _ASTRAY) * ((left < _CLOSE) | (not only_close))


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


def _beside(z: np.ndarray, factor: np.ndarray, others: list[int], panel: float) -> tuple[np.ndarray, float]:
    return beside(z, factor[others] @ factor.T, np.array(others, np.int64), panel / 2)


def _look_turned(z: np.ndarray, out: np.ndarray) -> np.ndarray:
    residuals, fitted = out[RESIDUALS], z - out[RESIDUALS]
    ratio, misfit = -2 * z * fitted / out[NOISE], (z + fitted) ** 2
    return (ratio > _FLIPPED / 2) & (misfit < np.minimum(6 * out[NOISE], 0.3 * residuals**2))


def _leading_signals(
    z: np.ndarray, factor: np.ndarray, panel: float, lonely: Any = False, barred: Any = False
) -> _Signals:
    """By forward selection, passing over ``barred`` variants and ``lonely`` ones that look turned."""
    others, turned = list[int](), np.zeros(len(z), bool) | barred
    while True:
        out, explained = _beside(z, factor, others, panel)
        turned |= lonely & _look_turned(z, out)
        best = int(np.where(turned, -np.inf, out[LOGS]).argmax())
        if out[LOGS, best] < np.log(len(z)) + 2 or len(others) == _MOST_SIGNALS or turned.all():
            return _Signals(others, out, explained, turned)
        others.append(best)


def beside_the_signals(z: np.ndarray, factor: np.ndarray, panel: float, expected: Expected) -> Expected:
    """Judge again, with the leading signals known.

    A variant with no close neighbours can still contradict them. And one that seemed to contradict its
    neighbours may only carry a signal that they do not share, its own or another's.
    """
    lonely = (expected.left > _LONELY) & ~expected.contradicts
    members, out, _, suspect = _leading_signals(z, factor, panel, lonely, expected.contradicts)
    if not suspect.any():
        return expected
    for _ in range(_MOST_SIGNALS):
        if (swap := _stand_in(z, factor, panel, members, suspect)) is None:
            break
        members[swap[0]], suspect[swap[1]] = swap[1], False
        out = _beside(z, factor, members, panel)[0]
    fitted = z - out[RESIDUALS]
    kriged = fitted + (expected.weights * (out[RESIDUALS] * ~suspect)[expected.near]).sum(axis=1)
    is_faulty = np.where(lonely, _look_turned(z, out), _faults(z, kriged, expected.left, panel, False) > 0.5)
    shown = np.where(suspect & lonely, fitted, np.where(expected.contradicts, kriged, expected.z))
    return expected._replace(z=shown, contradicts=suspect & is_faulty)


def _stand_in(
    z: np.ndarray, factor: np.ndarray, panel: float, members: list[int], suspect: np.ndarray
) -> tuple[int, int] | None:
    """A signal's place, and a suspect that fits the other variants better there. A turned one would not."""

    def misfit(model: list[int]) -> float:
        return float(np.square(_beside(z, factor, model, panel)[0][RESIDUALS, ~suspect]).sum())

    least, best = misfit(members), None
    for place, member in enumerate(members):
        rest = members[:place] + members[place + 1 :]
        logs = _beside(z, factor, rest, panel)[0][LOGS]
        rivals = np.flatnonzero(suspect & (logs > logs[member] - _NEARLY_AS_GOOD))
        for rival in rivals[np.argsort(-np.abs(factor[rivals] @ factor[member]))][:_MOST_SIGNALS].tolist():
            if (own := misfit([*rest, rival])) < least:
                least, best = own, (place, rival)
    return best


def effective_size(z: np.ndarray, factor: np.ndarray, panel: float) -> float:
    """At most the panel's, from how z scatters about what the leading signals predict."""
    _, out, explained, _ = _leading_signals(z, factor, panel)
    # Chance alone gives a mean square near 1, which varies because neighbours are correlated.
    excess = (out[RESIDUALS] ** 2).sum() / max(out[LEFT].sum(), 1e-9) - 1
    return float(min(panel, max(_SCATTER * explained / excess, 1.0)) if excess > 0.3 and explained else panel)


def explain_too_much(z: np.ndarray, factor: np.ndarray, n: float) -> bool:
    """Whether a few variants would explain all of the trait's variance, or more."""
    scaled = z * np.sqrt(n / (z * z + n - 2))
    return _leading_signals(scaled, factor, np.inf).explained > 0.99 * n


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
