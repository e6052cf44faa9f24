"""A covering array: few cells, in which every two levels that can meet do meet."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

Factors = Mapping[str, Sequence[str]]
Rule = Callable[[Mapping[str, str]], bool]
_TRIES = 40  # for each cell


def covering_array(factors: Factors, can_meet: Rule, design: int = 0) -> list[dict[str, str]]:
    """Greedy, after Cohen et al. (1997). Each ``design`` covers the same pairs, with other triples."""
    rng, levels = random.Random(design), [(name, level) for name in factors for level in factors[name]]
    unmet = {
        frozenset(pair)
        for pair in combinations(levels, 2)
        if pair[0][0] != pair[1][0] and can_meet(dict(pair))
    }
    cells, uses = [], Counter[tuple[str, str]]()

    def gain(cell: Mapping[str, str]) -> tuple[int, int]:
        """New pairs first, and then levels that have been used least."""
        new = sum(frozenset(pair) in unmet for pair in combinations(cell.items(), 2))
        return new, -sum(uses[level] for level in cell.items())

    def grown(cell: dict[str, str]) -> dict[str, str]:
        for name in rng.sample(list(factors), len(factors)):
            if name not in cell:
                options = [cell | {name: level} for level in rng.sample(factors[name], len(factors[name]))]
                cell = max(filter(can_meet, options), key=gain)
        return {name: cell[name] for name in factors}

    while unmet:
        starts = sorted(map(sorted, unmet))
        cells.append(cell := max((grown(dict(rng.choice(starts))) for _ in range(_TRIES)), key=gain))
        unmet -= set(map(frozenset, combinations(cell.items(), 2)))
        uses.update(cell.items())
    return sorted(cells, key=lambda cell: [factors[name].index(level) for name, level in cell.items()])
