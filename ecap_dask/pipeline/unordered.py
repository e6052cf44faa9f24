"""Whether a response of a few whole numbers codes classes: some feature then separates them out of order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import NothingToFit, Question
from ecap_dask.execution.runner import Runner
from ecap_dask.inference.rss_gains import largest
from ecap_dask.messages import quoted
from ecap_dask.pipeline.background.repeats import groups_in
from ecap_dask.pipeline.features import normalised
from ecap_dask.pipeline.stages.leading import read_standardised
from ecap_dask.pipeline.stages.statistics import column_statistics
from ecap_dask.settings import Settings

_MOST_LEVELS, _LEAST_SAMPLES = 12, 5  # the second in each level that counts
_TRIED = 32  # features
_BEYOND = 14.0  # in deviance, over twice the logarithm of the number of tries
_SEPARATES = 0.1  # the deviance for each sample, under which a departure from the order is slight


def ask_if_unordered(dataset: Dataset, settings: Settings, runner: Runner) -> None:
    if found := out_of_order(dataset, settings, runner):
        answers = {
            "To fit each class against the rest": ["--family", "multiclass"],
            "To fit the numbers as they are": ["--family", "gaussian"],
        }
        raise Question(f"{found} Do the numbers stand for classes?", answers)


def unordered_warnings(dataset: Dataset, settings: Settings, runner: Runner) -> list[str]:
    found = out_of_order(dataset, settings, runner)
    cure = "If the numbers stand for classes, give --family multiclass (ECAPClassifier in Python)."
    return [f"{found} {cure}"] if found else []


def out_of_order(dataset: Dataset, settings: Settings, runner: Runner) -> str:
    """The finding in words, or nothing. One pass finds the likeliest features, which are then tested."""
    y = dataset.y if dataset.untransformed is None else dataset.untransformed
    levels, numbers, sizes = np.unique(y, return_inverse=True, return_counts=True)
    common = np.flatnonzero(sizes >= _LEAST_SAMPLES)
    if len(common) < 3 or len(levels) > _MOST_LEVELS or (levels != levels.round()).any():
        return ""
    (dataset,) = normalised([dataset], settings)
    each = [replace(dataset, y=1.0 * (numbers == level)) for level in common]
    try:
        found = column_statistics(each, Settings(memory=settings.memory), runner)
    except NothingToFit:
        return ""
    usable, inside = found[0].usable, np.isin(numbers, common)
    means = np.array([own.correlations[usable] * own.response.norm for own in found]) / sizes[common, None]
    # How far each level's mean lies beyond both some lower level's and some higher one's.
    turns = [
        np.minimum(own - np.minimum.accumulate(own), own - np.minimum.accumulate(own[::-1])[::-1])
        for own in (means, -means)
    ]
    strength = (np.maximum(*turns) ** 2 * sizes[common, None]).max(axis=0)
    tried = np.sort(usable[largest(strength, min(_TRIED, len(usable)))])
    codes = np.searchsorted(common, numbers[inside])
    deviances = [_deviance(values[inside], codes) for values in read_standardised(found[0], tried)]
    needed = 2 * np.log(len(usable) * len(common) ** 2) + _BEYOND
    if max(deviances) < max(needed, _SEPARATES * len(y)):
        return ""
    groups = dataset.groups if dataset.groups is not None else groups_in(dataset.matrix, dataset.rows, usable)
    if groups is not None and max(deviances) < needed * len(y) / len(np.unique(groups)):
        return ""
    (name,) = dataset.matrix.names_of(tried[[int(np.argmax(deviances))]])
    return (
        f"{quoted(dataset.response)} has {len(levels)} whole numbers, and the feature {quoted(name)} "
        "separates them out of order, which a fit of numbers cannot see."
    )


def _deviance(values: np.ndarray, codes: np.ndarray) -> float:
    """Of being high, for the cut that shows it best: each level's own share against shares in order."""
    from scipy.optimize import isotonic_regression

    sizes, best = np.bincount(codes), 0.0
    for cut in np.quantile(values, np.concatenate([sizes, len(codes) - sizes]) / len(codes)):
        high = np.bincount(codes, values > cut + 1e-12)
        fits = (isotonic_regression(high / sizes, weights=sizes, increasing=up).x for up in (True, False))
        own, *ordered = (
            (xlogy(high, shares) + xlogy(sizes - high, (1 - shares).clip(0))).sum()
            for shares in (high / sizes, *fits)
        )
        best = max(best, 2 * float(own - max(ordered)))
    return best
