"""Which samples each split of a cross-validation holds out."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.pipeline.seeds import SPLITS


def draw_splits(
    n: int,
    seed: int,
    folds: int = 10,
    repeats: int | None = None,
    test_size: int | None = None,
    groups: np.ndarray | None = None,
    is_case: np.ndarray | None = None,
) -> tuple[list[np.ndarray], str]:
    """The test samples of each split, and the scheme in words. More repeats only add splits.

    Samples with equal ``groups``, shape (n,), are held out together. There are no more folds than groups.
    With ``is_case``, shape (n,), each split gets its share of both classes, or of several that it numbers.
    """
    _check("repeats", repeats, 1, 10**6)
    members = None if groups is None else _members(groups)
    if test_size is None:
        _check("folds", folds, 2, n)
        folds, repeats = min(folds, n if members is None else len(members)), repeats or 1
        scheme = f"{folds} folds" + (f", repeated {repeats} times" if repeats > 1 else "")
    else:
        _check("test_size", test_size, 1, n - 1)
        repeats, about = repeats or 100, "" if members is None else "about "
        scheme = f"{repeats} random splits of {about}{n - test_size} and {test_size}"
    splits = []
    for repeat in range(repeats):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(SPLITS, repeat)))
        if members is None:
            order = rng.permutation(n)
            if is_case is not None:
                order = order[_stratified(is_case[order], rng, mixed=test_size is not None)]
            if test_size is not None:
                splits.append(order[:test_size])
            else:
                splits += (
                    np.array_split(order, folds)
                    if is_case is None
                    else [order[i::folds] for i in range(folds)]
                )
        else:
            shuffled = [members[i] for i in rng.permutation(len(members))]
            if is_case is not None:
                kinds = np.array([_kind_of(group, is_case) for group in shuffled])
                shuffled = [shuffled[i] for i in _stratified(kinds, rng, mixed=test_size is not None)]
            splits += _even_folds(shuffled, folds) if test_size is None else [_first(shuffled, test_size)]
    if is_case is not None:
        scheme = scheme.replace(" ", " stratified ", 1)
    if members is not None:
        scheme += f", with each of {len(members):,} groups kept whole"
    return [np.sort(test) for test in splits], scheme


def split_seed(seed: int | None, number: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=(SPLITS, number, 0)).generate_state(1)[0])


def _check(name: str, value: int | None, low: int, high: int) -> None:
    if value is not None and not (isinstance(value, Integral) and low <= value <= high):
        raise EcapError(
            f"{name} must be a whole number from {low} to {high:,} for these data; got {value!r}."
        )


def _kind_of(group: np.ndarray, classes: np.ndarray) -> Any:
    """Whether it has its share of the rarer of two classes; of several, its commonest."""
    if classes.dtype != bool:
        return np.bincount(classes[group]).argmax()
    rarer = classes == (classes.mean() < 0.5)
    return rarer[group].mean() >= rarer.mean()


def _stratified(marked: np.ndarray, rng: np.random.Generator, mixed: bool) -> np.ndarray:
    """An order with the marked ones first, to be dealt out in turn; or ``mixed`` evenly among the rest."""
    if not mixed:
        return np.argsort(~marked, kind="stable")
    places = np.empty(len(marked))
    for kind in (marked == each for each in np.unique(marked)[::-1]):
        places[kind] = (np.arange(kind.sum()) + rng.random()) / max(kind.sum(), 1)
    return np.argsort(places)


def _members(groups: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(groups, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    if len(members) < 2:
        raise EcapError("All samples are in one group, so none can be held out. Give groups that differ.")
    return members


def _even_folds(groups: list[np.ndarray], folds: int) -> list[np.ndarray]:
    """Each group joins the smallest fold so far.

    Only groups large enough to upset the balance go first: if all did, repeats would be alike.
    """
    large = sum(map(len, groups)) / folds / 2
    chosen: list[list[np.ndarray]] = [[] for _ in range(folds)]
    sizes = np.zeros(folds, np.int64)
    for group in sorted(groups, key=lambda group: len(group) <= large):
        chosen[smallest := sizes.argmin()].append(group)
        sizes[smallest] += len(group)
    return [np.concatenate(fold) for fold in chosen]


def _first(groups: list[np.ndarray], test_size: int) -> np.ndarray:
    """The leading groups that come nearest to ``test_size`` samples: at least one, and never all."""
    totals = np.cumsum([len(group) for group in groups[:-1]])
    return np.concatenate(groups[: np.abs(totals - test_size).argmin() + 1])
