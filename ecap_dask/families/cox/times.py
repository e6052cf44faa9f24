"""An outcome's columns as risk sets."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ecap_dask.model.risk_sets import RiskSets

if TYPE_CHECKING:
    from ecap_dask.data.outcome import Outcome


def strata_of(outcome: Outcome) -> np.ndarray:
    """0, 1, 2 …, in the order of their labels."""
    if "strata" not in outcome.columns:
        return np.zeros(len(outcome.y), np.int64)
    return np.unique(outcome.columns["strata"].astype(str), return_inverse=True)[1]


def risk_sets(outcome: Outcome, stratified: bool = True) -> RiskSets:
    strata = strata_of(outcome) if stratified else None
    return RiskSets.of(outcome.y, outcome.columns["event"], outcome.columns.get("entry"), strata)
