"""Scores of held-out predictions. Each knows every sample's influence on it, which gives its interval."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_WIDE = 10.0  # the prior's standard deviation of a calibration slope, which predictions that separate need


class Score(NamedTuple):
    value: float
    influence: np.ndarray  # its squares sum to the variance
    kind: str = "number"  # or "loss" (positive, and the lower the better), "ratio" (positive), or "share"
    trials: float = 0.0  # that a share of 0 or 1 is as sure as

    def interval(self, units: np.ndarray) -> tuple[float, float]:
        """At 95%. Samples with equal ``units``, which are 0, 1, 2 …, are not taken as independent."""
        from scipy.special import stdtrit

        sums, value = np.bincount(units, self.influence), self.value
        if len(sums) < 2 or np.isnan(value):
            return np.nan, np.nan
        z, variance = stdtrit(len(sums) - 1, 0.975), sums @ sums * len(sums) / (len(sums) - 1)
        if self.kind == "share":  # Wilson's, for as many trials as give that variance
            n = (
                value * (1 - value) / variance
                if variance > 1e-20
                else self.trials
                if value in (0, 1)
                else 1e18
            )
            centre, half = n * value + z * z / 2, z * np.sqrt(n * value * (1 - value) + z * z / 4)
            return float((centre - half) / (n + z * z)), float(min((centre + half) / (n + z * z), 1.0))
        margin = z * np.sqrt(variance)
        if self.kind != "number" and value > 0:
            return float(value * np.exp(-margin / value)), float(value * np.exp(margin / value))
        return float(value - margin), float(value + margin)

    def named(self, name: str, units: np.ndarray) -> dict[str, float]:
        return dict(
            zip((name, f"{name}_lower", f"{name}_upper"), (self.value, *self.interval(units)), strict=True)
        )

    def gain_over(self, other: Score) -> Score:
        """Positive if this one is the better."""
        sign = -1 if self.kind == "loss" else 1
        return Score(sign * (self.value - other.value), sign * (self.influence - other.influence))


def mean_of(values: np.ndarray, kind: str = "number", weights: np.ndarray | None = None) -> Score:
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    mean = float(np.average(values, weights=weights))
    return Score(mean, shares * (values - mean), kind, len(values))


def ratio(observed: np.ndarray, expected: np.ndarray) -> Score:
    if not (total := expected.sum()):
        return Score(np.nan, np.zeros(len(observed)))
    value = float(observed.sum() / total)
    return Score(value, (observed - value * expected) / total, "ratio")


def coverage(observed: np.ndarray, table: pd.DataFrame) -> Score:
    """Of the predictive intervals."""
    return mean_of(1.0 * ((table["lower"] <= observed) & (observed <= table["upper"])).to_numpy(), "share")


def plain_slope(y: np.ndarray, predicted: np.ndarray) -> Score:
    if _is_flat(predicted):
        return Score(np.nan, np.zeros(len(y)))
    x, y = predicted - predicted.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return Score(slope, x * (y - slope * x) / (x @ x))


def fitted_slope(
    outcome: Any, linear: np.ndarray, score_residuals: Callable[[np.ndarray], np.ndarray] | None = None
) -> Score:
    """Under a likelihood of model/laplace. Its variance is the larger of the sandwich and the model's."""
    from ecap_dask.model.columns import pad_rows
    from ecap_dask.model.laplace.null import dense_fit

    if _is_flat(linear):
        return Score(np.nan, np.zeros(len(linear)))
    n, design = len(linear), pad_rows(np.array([np.ones(len(linear)), linear - linear.mean()]))
    fit = dense_fit(
        outcome, design[0], 0 * design[0], design, np.array([1e-6, (_WIDE * max(1, 1 / linear.std())) ** -2])
    )
    inverse = np.linalg.inv(fit.precision)[1]
    if score_residuals:
        influence = inverse[1] * score_residuals(fit.linear[:n])
    else:
        influence = (inverse @ design * fit.at.residuals)[:n]
    return Score(
        float(fit.coef[1]), influence * np.sqrt(max(inverse[1] / (influence @ influence + 1e-300), 1.0))
    )


def _is_flat(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-9 * max(np.abs(values).max(), 1e-9))
