"""How z-scores agree with the LD: the leading signals, and variants that contradict their neighbours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecap_dask.model import uncertain_ld
from ecap_dask.model.uncertain_ld import LOGS, NOISE, RESIDUALS

_NEIGHBOURS, _BLOCK, _REACH = 8, 512, 512  # the last in variants, to each side
_RIDGE = 0.03
_FLIPPED = 10.0  # the log likelihood ratio for the other sign, from which a variant is set aside
_OUTLYING = 60.0  # the same as χ², for a z that is wrong in another way
_CLOSE, _ISOLATED = 0.05, 0.25  # of a variant's variance, that its neighbours leave
_MOST_SIGNALS = 6
_NEARLY_AS_GOOD = 3.0  # in the log Bayes factor
_ROUNDS = 20
_LOOSE = 0.15  # of a variant's variance, that its neighbours leave
_SMOOTH, _NO_NOISE = 0.4, 0.01  # the log of how much less of that may show; what expected z-scores show
_CAP = 9.0  # of one squared residual, so that a few signals count little
_BY_CHANCE = 12.0  # about the largest χ² among a locus's variants


class Expected(NamedTuple):
    z: np.ndarray  # from each variant's neighbours
    left: np.ndarray  # the part of its variance that they leave
    contradicts: np.ndarray
    near: np.ndarray  # (variants, neighbours)
    weights: np.ndarray  # of those neighbours' z
    noise: np.ndarray  # the variance that each z has of its own, from the samples that it lacks


class Signals(NamedTuple):
    members: list[int]
    out: np.ndarray  # what ``beside`` gives for them
    explained: float
    flipped: np.ndarray  # variants that were passed over, since they looked flipped


def expected_z(z: np.ndarray, factor: np.ndarray, nu: float, noise: np.ndarray | None = None) -> Expected:
    """By kriging. The worst of some neighbours goes first, since it makes the others look wrong too."""
    near, with_near, among = _neighbours(factor.astype(np.float32))
    expected, left, contradicts = (
        np.zeros(len(z)),
        np.ones(len(z)),
        _against_the_lead(z, factor) & (nu < np.inf),
    )
    todo, weights = np.arange(len(z)), np.zeros(near.shape)
    noise = np.zeros(len(z)) if noise is None else noise
    for _ in range(_ROUNDS):
        ridges = np.where(contradicts, 1e9, _RIDGE + noise)[near[todo], None] * np.eye(near.shape[1])
        weights[todo] = np.linalg.solve(among[todo] + ridges, with_near[todo, :, None])[:, :, 0]
        expected[todo] = (weights[todo] * z[near[todo]]).sum(axis=1)
        left[todo] = 1 - (weights[todo] * with_near[todo]).sum(axis=1)
        if nu == np.inf:  # the study's own LD has a test of its own
            break
        fault = _faults(z, expected, left, noise, nu) * ~contradicts
        if not (worst := (fault > 1) & (fault >= fault[near].max(axis=1, initial=0))).any():
            break
        contradicts |= worst
        todo = np.flatnonzero(worst[near].any(axis=1))
    return Expected(expected, left, contradicts, near, weights, noise)


def _against_the_lead(z: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The fewer of the lead's close proxies, if their signs fall into two camps.

    Two flipped neighbours would otherwise vouch for each other.
    """
    correlations = factor @ factor[lead := int(np.abs(z).argmax())]
    predicted = correlations * z[lead]
    ratios = np.where((correlations**2 > 0.7) & (np.abs(predicted) > 6), z, 0) / np.where(
        predicted == 0, 1, predicted
    )
    like, unlike = np.abs(ratios - 1) < 0.3, np.abs(ratios + 1) < 0.3
    return unlike if like.sum() > 2 * unlike.sum() else like & (unlike.sum() > 2 * like.sum())


def _faults(
    z: np.ndarray, expected: np.ndarray, left: np.ndarray, noise: np.ndarray, nu: float
) -> np.ndarray:
    """Above 1 for a variant that contradicts what is expected of it."""
    variance = left + noise + _RIDGE + (z * z + expected**2) * (2 * left + 0.3) / nu
    own_effect = (left * np.abs(z).max()) ** 2  # what the strongest would add, were it this variant's
    flipped = -2 * z * expected / variance
    flipped[(z + expected) ** 2 > np.maximum(9 * variance, 0.25 * (z - expected) ** 2)] = 0.0
    outlying = np.where(left < _CLOSE, (z - expected) ** 2 / (variance + own_effect), 0.0)
    return np.maximum(flipped / _FLIPPED, outlying / _OUTLYING)


def stray_variances(z: np.ndarray, expected: Expected, nu: float) -> tuple[float, float]:
    """The variance that each z needs of its own for none to stand out from its neighbours, and for only one.

    Copies in a panel of another ancestry differ in the study, with or without a signal. A search finds the
    pair that differs most, so the largest residuals count and not the mean.
    """
    kept = ~expected.contradicts
    z, predicted, left = z[kept], expected.z[kept], expected.left[kept]
    beyond_an_effect = (np.abs(z - predicted) - left * np.abs(z).max()).clip(0)
    needed = beyond_an_effect**2 / _BY_CHANCE - left - expected.noise[kept] - 0.3 * (z * z).max() / nu
    second, most = np.sort(np.append(needed, [0, 0]))[-2:].tolist()
    return most, second


def are_too_alike(z: np.ndarray, expected: Expected, scatter: float) -> bool:
    """Whether loosely tagged variants are clearly more like their neighbours than the panel allows.

    ``scatter`` is under 1 if the z-scores were deflated, as by genomic control.
    """
    loose = (expected.left > _LOOSE) & (np.abs(z) < 3) & ~expected.contradicts
    if not loose.any() or scatter < 0.5:
        return False
    variances = (expected.left + expected.noise)[loose] * min(scatter, 1)
    squares = np.minimum((z - expected.z)[loose] ** 2 / variances, _CAP)
    # Three standard errors, where neighbours count half since their residuals are correlated.
    return bool(_NO_NOISE < squares.mean() < np.exp(-max(_SMOOTH, 6 / len(squares) ** 0.5)))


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


def beside(z: np.ndarray, factor: np.ndarray, others: list[int], panel: float) -> tuple[np.ndarray, float]:
    """What ``uncertain_ld.beside`` gives. The panel counts half, since these few signals are only a guess."""
    return given(z, factor[others] @ factor.T, others, panel)


def given(z: np.ndarray, correlations: np.ndarray, others: Any, panel: float) -> tuple[np.ndarray, float]:
    """The same, from the others' correlations with every variant."""
    return uncertain_ld.beside(z, correlations, np.array(others, np.int64), panel / 2)


def _look_flipped(z: np.ndarray, out: np.ndarray) -> np.ndarray:
    residuals, fitted = out[RESIDUALS], z - out[RESIDUALS]
    ratio, misfit = -2 * z * fitted / out[NOISE], (z + fitted) ** 2
    return (ratio > _FLIPPED / 2) & (misfit < np.minimum(6 * out[NOISE], 0.3 * residuals**2))


def leading_signals(
    z: np.ndarray,
    factor: np.ndarray,
    panel: float,
    isolated: Any = False,
    barred: Any = False,
    most: int = _MOST_SIGNALS,
) -> Signals:
    """By forward selection, passing over ``barred`` variants and ``isolated`` ones that look flipped."""
    others, flipped = list[int](), np.zeros(len(z), bool) | barred
    while True:
        out, explained = beside(z, factor, others, panel)
        flipped |= isolated & _look_flipped(z, out)
        logs = np.where(flipped, -np.inf, out[LOGS])
        logs[others] = -np.inf
        best = int(logs.argmax())
        if logs[best] < np.log(len(z)) + 2 or len(others) == most:
            return Signals(others, out, explained, flipped)
        others.append(best)


def beside_the_signals(z: np.ndarray, factor: np.ndarray, panel: float, expected: Expected) -> Expected:
    """Judge again, with the leading signals known.

    A variant with no close neighbours can still contradict them. And one that seemed to contradict its
    neighbours may only carry a signal that they do not share, its own or another's.
    """
    isolated = (expected.left > _ISOLATED) & ~expected.contradicts
    members, out, _, suspect = leading_signals(z, factor, panel, isolated, expected.contradicts)
    if not suspect.any():
        return expected
    for _ in range(_MOST_SIGNALS):
        if (swap := _better_lead(z, factor, panel, members, suspect)) is None:
            break
        members[swap[0]], suspect[swap[1]] = swap[1], False
        out = beside(z, factor, members, panel)[0]
    fitted = z - out[RESIDUALS]
    kriged = fitted + (expected.weights * (out[RESIDUALS] * ~suspect)[expected.near]).sum(axis=1)
    is_faulty = np.where(
        isolated, _look_flipped(z, out), _faults(z, kriged, expected.left, expected.noise, panel) > 0.5
    )
    shown = np.where(suspect & isolated, fitted, np.where(expected.contradicts, kriged, expected.z))
    return expected._replace(z=shown, contradicts=suspect & is_faulty)


def _better_lead(
    z: np.ndarray, factor: np.ndarray, panel: float, members: list[int], suspect: np.ndarray
) -> tuple[int, int] | None:
    """A signal's place, and a suspect that fits the other variants better there. A flipped one would not."""

    def misfit(model: list[int]) -> float:
        return float(np.square(beside(z, factor, model, panel)[0][RESIDUALS, ~suspect]).sum())

    least, best = misfit(members), None
    for place, member in enumerate(members):
        rest = members[:place] + members[place + 1 :]
        logs = beside(z, factor, rest, panel)[0][LOGS]
        rivals = np.flatnonzero(suspect & (logs > logs[member] - _NEARLY_AS_GOOD))
        for rival in rivals[np.argsort(-np.abs(factor[rivals] @ factor[member]))][:_MOST_SIGNALS].tolist():
            if (own := misfit([*rest, rival])) < least:
                least, best = own, (place, rival)
    return best
