"""Which signals of two studies overlap, found without trying every pair."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

from ecap_dask.colocalisation.studies import Signal

NEAR = 500_000
"""Bases between two credible sets."""


def overlapping(first: Sequence[Signal], second: Sequence[Signal]) -> list[tuple[Signal, Signal]]:
    """Those whose sets are near or share a member, in the order of the genome."""
    pairs = {*_near(first, second), *_with_a_common_member(first, second)}
    if all(len({signal.trait for signal in own}) == 1 for own in (first, second)):
        # Two single fits that lack places are taken to be of one locus.
        pairs |= {
            (i, j)
            for i, j in product(range(len(first)), range(len(second)))
            if not (first[i].chromosome and second[j].chromosome)
        }
    places = [(own.chromosome, own.start if own.chromosome else 0) for own in first]
    return [(first[i], second[j]) for i, j in sorted(pairs, key=lambda pair: (places[pair[0]], pair))]


def _near(first: Sequence[Signal], second: Sequence[Signal]) -> Iterator[tuple[int, int]]:
    """A sweep along each chromosome, which holds only the signals still in reach."""
    starts = sorted(
        (signal.chromosome, signal.start, side, number, signal.end + NEAR)
        for side, signals in enumerate((first, second))
        for number, signal in enumerate(signals)
        if signal.chromosome
    )
    in_reach: dict[tuple[str, int], list[tuple[int, float]]] = defaultdict(list)
    for chromosome, start, side, number, reach in starts:
        others = in_reach[chromosome, 1 - side]
        others[:] = [other for other in others if other[1] >= start]
        yield from ((other, number) if side else (number, other) for other, _ in others)
        in_reach[chromosome, side].append((number, reach))


def _with_a_common_member(first: Sequence[Signal], second: Sequence[Signal]) -> Iterator[tuple[int, int]]:
    holders = defaultdict(list)
    for j, signal in enumerate(second):
        for name in signal.members:
            holders[name].append(j)
    for i, signal in enumerate(first):
        yield from ((i, j) for j in {j for name in signal.members for j in holders.get(name, ())})
