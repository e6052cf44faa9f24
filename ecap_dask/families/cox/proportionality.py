"""Whether a feature's hazard ratio changes with time: the score test of Grambsch and Therneau (1994)."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ecap_dask.model.laplace.workspace import Laplace
from ecap_dask.model.risk_sets import RiskSets


def trend_tests(fit: Laplace, count: int, pooled: RiskSets) -> list[dict[str, float]]:
    """The ``z`` and ``p_value`` of each of the last ``count`` terms. With z above 0 the effect grows.

    Time is measured by the share that has had an event, in the Kaplan–Meier curve of ``pooled``.
    """
    sets, n = RiskSets(*fit.outcome), len(pooled.events)
    design, linear = fit.terms[1:, :n], fit.linear[:n]  # the intercept says nothing
    if not count:
        return []
    risks, survival = np.exp(np.maximum(linear - linear.max(), -300)), np.append(1.0, pooled.kaplan_meier())
    time = 1 - survival[np.searchsorted(pooled.times, sets.times)]
    time -= np.average(time, weights=sets.ties)
    at_risk, has_event = np.maximum(sets.totals(risks), 1e-300), sets.events == 1
    means = np.array([sets.totals(risks * row) for row in design]) / at_risk

    def information(weights: np.ndarray) -> np.ndarray:
        within = risks * sets.experienced(weights * sets.ties / at_risk)
        return (design * within) @ design.T - (means * weights * sets.ties) @ means.T

    schoenfeld = design[:, has_event] - means[:, sets.exits[has_event]]
    crossed = information(time)
    swept = crossed @ np.linalg.inv(information(np.ones(len(time))) + np.diag(fit.precisions[1:]))
    scores = schoenfeld @ time[sets.exits[has_event]] - swept @ schoenfeld.sum(axis=1)
    variances = np.maximum((information(time**2) - swept @ crossed).diagonal(), 1e-12)
    z = (np.sign(fit.start[1:]) * scores / np.sqrt(variances))[-count:]
    return [{"z": float(each), "p_value": float(2 * ndtr(-abs(each)))} for each in z]
