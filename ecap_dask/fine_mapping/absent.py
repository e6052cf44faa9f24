"""Strong variants that the LD lacks, kept as candidates.

Left out, such a variant hands its signal to its proxies, and the set is false. Its LD is not known, but most
variants have a close proxy, their *twin*, among those nearby with a like frequency. So there are two ways to
get its z. It is causal, and a signal's best variants are its twins and have a fraction of its z. Or it has a
fraction of the z of any twin. The odds of the two decide how it competes with that signal's best variant.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ecap_dask.fine_mapping.agreement import beside, leading_signals
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.uncertain_ld import LEFT, LOGS, NOISE, RESIDUALS

NOTABLE, MOST = 4.0, 300  # the |z| from which an absent variant is considered, and how many are
# The correlation with a twin: its values, their half widths, and their prior probabilities.
_TAGS = np.array([1, 0.995, 0.98, 0.95, 0.9, 0.8, 0.65, 0.45, 0.2, 0])
_WIDTHS = np.array([0, 0.004, 0.01, 0.02, 0.035, 0.06, 0.09, 0.11, 0.12, 0])
_CHANCES = np.array([0.2, 0.17, 0.15, 0.12, 0.1, 0.08, 0.07, 0.05, 0.04, 0.02])
_LEAST_VARIANCE = 0.05
_NEIGHBOURHOOD, _LIKE_FREQUENCY = 30.0, 0.35  # in variants; in the log of the minor allele's frequency
_UNTAGGED = 0.005  # the density of a causal variant's z, times its chance of having no twin
_LIKELIER, _SURE, _NEGLIGIBLE = 3.0, 7.0, -6.0  # log odds against a signal's best variant
_REACH, _MOST_PARTS, _LEAST_PART = 1e6, 6, 6.0  # bases; further tags of one variant, and their least χ²
_LINKED = 0.2  # the correlation of two tags
_MOST_SIGNALS, _MOST_TWINS = 12, 40


@dataclass
class Variants:
    """Those with LD come first."""

    z: np.ndarray
    places: np.ndarray
    """In bases, or NaN."""
    ranks: np.ndarray
    """In the order of the genome."""
    frequencies: np.ndarray
    """Of the minor allele, or NaN."""


@dataclass
class Completed:
    """The variants with LD, and then the absent ones that are candidates."""

    z: np.ndarray
    factor: np.ndarray
    rows: list[int]
    """Their places among all variants."""
    absorbed: dict[int, float] = field(default_factory=dict)
    """Apparent signals that an absent variant may explain, with their conditional z."""

    def add(self, row: int, z: float, direction: np.ndarray) -> None:
        self.z, self.rows = np.append(self.z, z), [*self.rows, row]
        self.factor = np.pad(self.factor, ((0, 1), (0, len(direction) - self.factor.shape[1])))
        self.factor[-1] = direction


def with_absent(variants: Variants, factor: np.ndarray, nu: float) -> Completed:
    known = len(factor)
    found = Completed(variants.z[:known].copy(), factor, list(range(known)))
    leads = leading_signals(found.z, factor, 4 * nu, most=_MOST_SIGNALS).members
    absent = np.arange(known, len(variants.z))
    while len(absent):
        odds, outs = _log_odds(variants, found, leads, absent, nu)
        best, signal = np.unravel_index(odds.argmax(), odds.shape)
        if odds[best, signal] < (_LIKELIER if signal < len(leads) else 0) or len(leads) > 2 * _MOST_SIGNALS:
            break
        if signal == len(leads):
            _add_alone(found, int(absent[best]), variants.z[absent[best]], odds[best, signal])
        else:
            leads = _add_in_front(
                variants, found, leads, int(signal), int(absent[best]), odds[best, signal], nu
            )
        leads, absent = [*leads, len(found.z) - 1], np.delete(absent, best)
    if not (len(absent) and leads):
        return found
    signals, odds = odds[:, :-1].argmax(axis=1), odds[:, :-1].max(axis=1)
    kept = np.flatnonzero(odds > _NEGLIGIBLE)
    leading = np.array(leads)[signals[kept]]
    copies = [
        _near_copy(found.z[leads[signals[a]]], outs[signals[a]][:, leads[signals[a]]], odds[a]) for a in kept
    ]
    z, tags = np.reshape(copies, (-1, 2)).T
    signs = np.where(variants.z[absent[kept]] * z < 0, -1.0, 1.0)
    found.factor = np.vstack([found.factor, (signs * tags)[:, None] * found.factor[leading]])
    found.z, found.rows = np.append(found.z, signs * z), [*found.rows, *absent[kept].tolist()]
    return found


def _log_density(weaker: np.ndarray, stronger: np.ndarray) -> np.ndarray:
    """Of a variant's |z|, given that of the twin from which it has it."""
    total = np.zeros(np.broadcast(weaker, stronger).shape)
    for tag, width, chance in zip(_TAGS, _WIDTHS, _CHANCES, strict=True):
        variance = 1 - tag**2 + (width * stronger) ** 2 + _LEAST_VARIANCE
        total += chance * np.exp(-0.5 * (weaker - tag * stronger) ** 2 / variance) / np.sqrt(variance)
    return np.log(total / math.sqrt(2 * math.pi) + 1e-300)


def _log_odds(
    variants: Variants, found: Completed, leads: list[int], absent: np.ndarray, nu: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """That an absent variant is causal in each lead's place, or last by itself; and each lead's context."""
    rows, sizes = np.array(found.rows), np.abs(variants.z[absent, None])
    apart = np.abs(variants.ranks[absent, None] - variants.ranks[rows]) / _NEIGHBOURHOOD
    unlike = np.log(variants.frequencies[absent, None] / variants.frequencies[rows]) / _LIKE_FREQUENCY
    weights = np.nan_to_num(np.exp(-0.5 * unlike**2) + 0.03, nan=0.3) / (1 + apart) ** 2
    logs = np.log(weights / weights.sum(axis=1, keepdims=True))
    notable = np.abs(variants.z[rows]) > 2
    passive = log_sum_exp(logs[:, notable] + _log_density(sizes, np.abs(variants.z[rows[notable]])), 1)
    passive = np.logaddexp(passive, -0.5 * sizes[:, 0] ** 2 - 0.5)
    odds, outs = np.empty((len(absent), len(leads) + 1)), []
    odds[:, -1] = math.log(_UNTAGGED / len(rows)) - passive
    for k, lead in enumerate(leads):
        outs.append(out := beside(found.z, found.factor, leads[:k] + leads[k + 1 :], nu)[0])
        close = np.abs(found.factor @ found.factor[lead]) > 0.5
        twins = np.argsort(np.where(close, -out[LOGS], np.inf))[: min(_MOST_TWINS, close.sum())]
        own = np.abs(out[RESIDUALS, twins])
        theirs = own + np.sign(out[RESIDUALS, twins] * found.z[twins]) * (
            sizes - np.abs(variants.z[rows[twins]])
        )
        terms = logs[:, twins] + out[LOGS, twins] - out[LOGS, lead] + _log_density(own, theirs.clip(0))
        odds[:, k] = log_sum_exp(terms + np.log(own.clip(1) / theirs.clip(1)), 1) - passive
    return odds, outs


def _near_copy(z: float, out: np.ndarray, log_odds: float, most: float = math.inf) -> tuple[float, float]:
    """The z of a variant with these odds against a lead, and the correlation at which they are one signal."""
    left = max(out[LEFT], 1e-6)
    square = out[RESIDUALS] ** 2 / left
    own = max(min(square + 2 * log_odds * out[NOISE] / left, most), 1e-6)
    shared = min(own, square) / max(own, square)
    tag = math.sqrt(shared / (left + shared * (1 - left)))
    residual = math.copysign(math.sqrt(own * (1 - tag**2 * (1 - left))), out[RESIDUALS])
    return tag * (z - out[RESIDUALS]) + residual, tag


def _add_alone(found: Completed, row: int, z: float, log_odds: float) -> None:
    size = min(abs(z), math.sqrt(2 * (log_odds + math.log(len(found.z))) + 5)) if log_odds < _SURE else abs(z)
    found.add(row, math.copysign(size, z), np.eye(1, found.factor.shape[1] + 1, found.factor.shape[1])[0])


def _add_in_front(
    variants: Variants, found: Completed, leads: list[int], signal: int, row: int, log_odds: float, nu: float
) -> list[int]:
    """Add the variant as the source of one lead's signal. Returns the leads that remain beside it."""
    lead, others = leads[signal], leads[:signal] + leads[signal + 1 :]

    def squares(context: list[int]) -> tuple[np.ndarray, float, float]:
        """The lead's conditional, its χ², and the absent variant's."""
        out = beside(found.z, found.factor, context, nu)[0][:, lead]
        gap = abs(variants.z[row]) - abs(variants.z[found.rows[lead]])
        sizes = abs(out[RESIDUALS]) + np.array([0, np.sign(out[RESIDUALS] * found.z[lead]) * gap])
        square, own = (sizes**2 / max(out[LEFT], 1e-6)).tolist()
        return out, square, own

    links, explained = np.abs(found.factor @ found.factor[lead]), np.zeros(found.factor.shape[1])
    _, square, most = squares([other for other in others if links[other] <= _LINKED])
    if log_odds >= _SURE and most > square:
        near = ~(np.abs(variants.places[found.rows] - variants.places[row]) > _REACH)
        others, explained = _further_tags(found, lead, others, most - square, near)
    out, square, most = squares(others)
    z, tag = _near_copy(found.z[lead], out, log_odds if log_odds < _SURE else math.inf, most)
    scale = min(
        math.sqrt((1 - tag**2 * (1 - out[LEFT])) / max(most, 1e-6)),
        math.sqrt(max(1 - tag**2, 0) / max(float(explained @ explained), 1e-9)),
    )
    direction = tag * found.factor[lead] + explained * math.copysign(scale, out[RESIDUALS])
    if tag < 0.5:
        found.absorbed[lead] = math.copysign(math.sqrt(square), out[RESIDUALS])
    length, sign = float(np.linalg.norm(direction)), 1.0 if z * variants.z[row] > 0 else -1.0
    found.add(row, sign * z, sign * np.append(direction / max(length, 1), math.sqrt(max(1 - length**2, 0))))
    return others


def _further_tags(
    found: Completed, lead: int, others: list[int], spare: float, near: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """Several variants may each tag a part of an absent one, and then look like signals of their own.

    Together they cannot have more χ² than it has. Those that fit into its ``spare`` χ² are counted as its
    tags: a linked one roughly, since its LD has errors, and any other with room to spare.
    Returns the other leads, and the part of the trait that the tags explain.
    """

    def conditional(base: list[int]) -> np.ndarray:
        out = beside(found.z, found.factor, base, math.inf)[0]
        return out[RESIDUALS] / np.sqrt(out[LEFT] + 0.05)

    def explained(base: list[int]) -> np.ndarray:
        rows = found.factor[base]
        return np.linalg.solve(rows @ rows.T + 1e-6 * np.eye(len(base)), found.z[base]) @ rows

    kept, tags, links = list(others), list[int](), np.abs(found.factor @ found.factor[lead])
    for allowed in (near & (links > _LINKED), near):  # the likelier tags first
        for other in sorted(kept, key=lambda own: -links[own]):
            z = conditional([lead, *tags, *(own for own in kept if own != other)])[other]
            if allowed[other] and z * z <= spare * (1.5 if links[other] > _LINKED else 0.5):
                kept.remove(other)
                tags, spare = [*tags, other], spare - z * z
                if links[other] <= _LINKED:
                    found.absorbed[other] = float(z)
        for _ in range(_MOST_PARTS):
            squares = conditional([lead, *tags, *kept]) ** 2 * allowed
            if not _LEAST_PART < squares[best := int(squares.argmax())] <= spare:
                break
            tags, spare = [*tags, best], spare - squares[best]
    return kept, explained([lead, *kept, *tags]) - explained([lead, *kept])
