"""The sizes of the errors: what predicts them beyond chance, and each sample's variance.

A covariate removes a difference in the mean, and leaves one in the variance. A feature that varies most where
the errors do then gets more evidence than it should.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

_CHANCE = 0.003  # that one kind of predictor is taken up for errors that are all alike
CAP = 3.5  # standard deviations, of an error or of a predictor, so that no outlier decides
_FEWEST = 5  # samples that a predictor must effectively set apart
_SAMPLES_EACH = 8  # for predictors to be tested together
_NEGLIGIBLE = 0.15  # a standard deviation of the log variances
_WIDEST = 3.0  # a log variance, from their mean


class Sizes(NamedTuple):
    log_variances: np.ndarray  # with a mean of 0
    kinds: tuple[str, ...]  # of the predictors that were taken up


def find_sizes(errors: np.ndarray, predictors: Mapping[str, np.ndarray], count: float) -> Sizes | None:
    """None if the errors are alike. Each kind of predictor has rows; ``count`` errors are independent."""
    sizes = absolute_sizes(errors)
    rows, ends = (
        standardised(np.vstack(list(predictors.values()))),
        np.cumsum([*map(len, predictors.values())]),
    )
    found = {
        kind: _telling(rows[end - len(own) : end], sizes, count)
        for (kind, own), end in zip(predictors.items(), ends, strict=True)
    }
    if not (kinds := tuple(kind for kind, rows in found.items() if len(rows))):
        return None
    design = _orthonormal(np.vstack([found[kind] for kind in kinds]))
    # The James–Stein factor: slopes that chance could nearly explain count for little.
    kept = max(1 - len(design) / (count * np.square(design @ sizes).sum()), 0.0)
    logs = kept * _log_means(np.minimum(np.square(errors - errors.mean()), CAP**2 * errors.var()), design)
    return Sizes(logs, kinds) if logs.std() > _NEGLIGIBLE else None


def dependence(errors: np.ndarray, mean: np.ndarray, count: float) -> float:
    """χ² on two degrees of freedom, for sizes that rise, fall or bend with the mean."""
    line = standardised(mean[None])
    design = _orthonormal(np.vstack([line, standardised(line**2)]))
    return float(count * np.square(design @ absolute_sizes(errors)).sum())


def absolute_sizes(errors: np.ndarray) -> np.ndarray:
    """Centred, and of unit length."""
    distances = np.abs(errors - np.partition(errors, len(errors) // 2)[len(errors) // 2])
    return _unit(np.minimum(distances, CAP * errors.std()))


def standardised(rows: np.ndarray) -> np.ndarray:
    return _unit(_unit(rows).clip(-CAP / rows.shape[1] ** 0.5, CAP / rows.shape[1] ** 0.5))


def _unit(values: np.ndarray) -> np.ndarray:
    """Zero for a row that is constant but for rounding."""
    centred = values - values.sum(axis=-1, keepdims=True) / values.shape[-1]
    squares = np.einsum("...i,...i", centred, centred)[..., None]
    return centred / np.sqrt(np.where(squares > 1e-24 * values[..., :1] ** 2, squares, np.inf))


def _telling(rows: np.ndarray, sizes: np.ndarray, count: float) -> np.ndarray:
    """Those that go with the sizes, by Bonferroni's rule; or all, if they say clearly more together."""
    squares = rows * rows
    rows = rows[np.einsum("ij,ij->i", squares, squares) < 1 / _FEWEST]
    alone = count * np.square(rows @ sizes)
    chosen = rows[alone > chdtri(1, _CHANCE / max(len(rows), 1))]
    if not 1 < len(rows) <= count / _SAMPLES_EACH:
        return chosen
    whole = _orthonormal(rows)
    beyond = np.square(whole @ sizes).sum() - np.square(_orthonormal(chosen) @ sizes).sum()
    level = 0.1 if len(chosen) else _CHANCE
    return rows if count * beyond > chdtri(max(len(whole) - len(chosen), 1), level) else chosen


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    if len(rows) < 1:
        return rows
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])).T @ rows


def _log_means(squares: np.ndarray, design: np.ndarray) -> np.ndarray:
    """By a gamma regression, in damped steps. The floor keeps a class of samples without errors finite."""
    squares, logs = squares / squares.mean() + 0.01, np.zeros(len(squares))
    for _ in range(12):
        excess = squares * np.exp(-logs) - 1
        step = excess.mean() + (design @ excess) @ design
        logs += 0.8 * step / max(np.abs(step).max(), 1.0)
    return (logs - logs.mean()).clip(-_WIDEST, _WIDEST)
