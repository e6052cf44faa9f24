"""Rules that turn inclusion probabilities into a list of features."""

from __future__ import annotations

import numpy as np


def median_model(pips: np.ndarray) -> np.ndarray:
    """A mask of the median probability model (Barbieri and Berger 2004)."""
    return pips >= 0.5


def at_false_discovery_rate(pips: np.ndarray, rate: float) -> np.ndarray:
    """The longest list whose expected share of false features is at most ``rate`` (Newton et al. 2004).

    Features of equal probability are all in or all out.
    """
    levels, counts = np.unique(-pips[pips > 0], return_counts=True)
    allowed = levels[np.cumsum((1 + levels) * counts) <= rate * np.cumsum(counts) + 1e-12]
    return pips >= -allowed[-1] if len(allowed) else np.zeros(len(pips), bool)
