"""The calibration grid's survival times and counts. Their levels take the place of the errors' levels.

Each is made from the mean and the normal noise of a study, so that samples which share noise still do.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats


class Level(NamedTuple):
    observe: Callable[[Generator, np.ndarray, np.ndarray, np.ndarray], pd.DataFrame]
    """y, from the mean, the noise, and a standardised feature that is not causal."""
    boost: float  # of the effects, for what observing loses


def _event_times(mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The mean is the log hazard ratio."""
    return -stats.norm.logcdf(noise) * np.exp(-mean)


def _censored(time: np.ndarray, ends: np.ndarray, events: float) -> pd.DataFrame:
    """With the ends of follow-up on the scale that leaves this many events, or this share."""
    count = round(events * len(time) if events < 1 else events)
    ends = ends * np.sort(time / ends)[count - 1 : count + 1].mean()
    return pd.DataFrame({"time": np.minimum(time, ends), "event": 1 * (time <= ends)})


def _plain(
    rng: Generator, mean: np.ndarray, noise: np.ndarray, bystander: np.ndarray, events: float
) -> pd.DataFrame:
    return _censored(_event_times(mean, noise), rng.uniform(0.2, 1, len(mean)), events)


def _followed(rng: Generator, mean: np.ndarray, noise: np.ndarray, bystander: np.ndarray) -> pd.DataFrame:
    """The feature only marks short follow-up."""
    ends = rng.uniform(0.2, 1, len(mean)) * np.exp(-1.5 * bystander.clip(-3, 3))
    return _censored(_event_times(mean, noise), ends, 0.5)


def _tied(rng: Generator, mean: np.ndarray, noise: np.ndarray, bystander: np.ndarray) -> pd.DataFrame:
    """Four visits, at 0, 1, 2 and 3."""
    time, ends = _event_times(mean, noise), rng.integers(1, 5, len(mean)) - 1
    time = np.searchsorted(np.quantile(time, [0.2, 0.4, 0.6, 0.8]), time)
    return pd.DataFrame({"time": np.minimum(time, ends), "event": 1 * (time <= ends)})


def _stratified(rng: Generator, mean: np.ndarray, noise: np.ndarray, bystander: np.ndarray) -> pd.DataFrame:
    """The feature goes with the strata, whose hazards differ, and with late entry."""
    n = len(mean)
    strata = np.digitize(bystander + rng.normal(size=n), [-0.7, 0.7])
    entry = rng.uniform(0, 1, n) * (bystander + rng.normal(size=n) > 0)
    table = _censored(_event_times(mean + strata - 1, noise), rng.uniform(0.2, 1, n), 0.6)
    entry *= table["time"].median()
    return table.assign(time=(table["time"] + entry) ** 2, entry=entry**2, strata=strata)


SURVIVAL = {
    "normal": Level(partial(_plain, events=0.5), 1.6),
    "censored20": Level(partial(_plain, events=0.8), 1.3),
    "censored90": Level(partial(_plain, events=0.1), 2.5),
    "ten-events": Level(partial(_plain, events=10), 3.0),
    "follow-up": Level(_followed, 1.6),
    "ties": Level(_tied, 1.6),
    "strata": Level(_stratified, 1.6),
}


def _counts(
    rng: Generator,
    mean: np.ndarray,
    noise: np.ndarray,
    bystander: np.ndarray,
    typical: float,
    spread: Callable[[np.ndarray], np.ndarray],
    scale: float,
    zeros: float = 0.0,
) -> pd.DataFrame:
    """``scale`` is about the standard deviation of a count's logarithm. The offset goes with the feature."""
    offset = 0.3 * bystander.clip(-3, 3) + 0.3 * rng.normal(size=len(mean))
    y = rng.poisson(typical * np.exp(offset + (scale * (mean - mean.mean())).clip(-8, 8)) * spread(noise))
    return pd.DataFrame({"count": y * (rng.random(len(y)) >= zeros), "offset": offset})


def _gamma(noise: np.ndarray, size: float) -> np.ndarray:
    return stats.gamma.isf(stats.norm.sf(noise), size) / size


COUNTS = {
    "normal": Level(partial(_counts, typical=20, spread=partial(_gamma, size=5), scale=0.5), 1.0),
    "sparse": Level(partial(_counts, typical=0.3, spread=partial(_gamma, size=2), scale=1.0), 1.8),
    "overdispersed": Level(partial(_counts, typical=20, spread=partial(_gamma, size=0.4), scale=1.0), 1.6),
    "log-normal": Level(partial(_counts, typical=20, spread=np.exp, scale=1.0), 1.2),
    "zeros": Level(partial(_counts, typical=20, spread=partial(_gamma, size=5), scale=0.5, zeros=0.4), 2.0),
}
OUTCOMES = {"cox": SURVIVAL, "count": COUNTS}
