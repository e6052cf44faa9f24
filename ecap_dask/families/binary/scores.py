"""How well probabilities tell two classes apart. ``observed`` has 1 for a case and 0 for a control."""

from __future__ import annotations

import numpy as np

_LEAST = 1e-15  # probability, so that one sure mistake leaves a finite loss


def log_loss(observed: np.ndarray, predicted: np.ndarray | float) -> float:
    return float(-np.log(np.maximum(np.where(observed == 1, predicted, 1 - predicted), _LEAST)).mean())


def roc(observed: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the controls and of the cases above each threshold, from 0 to 1. Needs both classes."""
    levels = np.unique(-predicted, return_inverse=True)[1]
    controls, cases = (np.append(0, np.bincount(levels, own).cumsum()) for own in (1 - observed, observed))
    return controls / controls[-1], cases / cases[-1]


def auc(observed: np.ndarray, predicted: np.ndarray) -> float:
    """NaN without both classes."""
    if np.ptp(observed) == 0:
        return np.nan
    controls, cases = roc(observed, predicted)
    return float(np.diff(controls) @ (cases[1:] + cases[:-1]) / 2)
