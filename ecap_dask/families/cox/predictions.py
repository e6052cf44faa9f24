"""Survival curves, from Breslow's baseline hazard at the training samples' fitted log hazard ratios."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.data.outcome import Outcome
from ecap_dask.errors import EcapError
from ecap_dask.families.cox.times import risk_sets
from ecap_dask.families.predictions import Predictions
from ecap_dask.messages import listing

if TYPE_CHECKING:
    import pandas as pd

_REACH = 200.0  # of a log hazard ratio, beyond which its exponential could overflow


class Baseline:
    """The cumulative hazard in each stratum, which is known up to that stratum's last time."""

    def __init__(self, samples: pd.DataFrame) -> None:
        """``samples`` is a fit's table."""
        outcome = Outcome.of_table(samples, "cox")
        self.sets, labels = risk_sets(outcome), _labels(outcome.columns, len(samples))
        self.labels, numbers = np.unique(labels, return_inverse=True)
        self.steps = self.sets.hazards(_risks(samples["fitted"].to_numpy()))
        self._ends = np.zeros(len(self.labels))
        np.maximum.at(self._ends, numbers, outcome.y)

    def strata(self, columns: Mapping[str, np.ndarray], n: int) -> np.ndarray:
        """−1 for one that the fit never saw."""
        if len(self.labels) == 1:
            return np.zeros(n, np.int64)
        labels = _labels(columns, n)
        return np.where(np.isin(labels, self.labels), np.searchsorted(self.labels, labels), -1)

    def ends(self, strata: np.ndarray) -> np.ndarray:
        return np.append(self._ends, np.nan)[strata]

    def at(self, times: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """``times`` has a row for each sample."""
        out = np.full(times.shape, np.nan)
        for stratum in np.unique(strata[strata >= 0]):
            known, hazards = self._curve(stratum)
            out[strata == stratum] = np.append(0.0, hazards)[
                np.searchsorted(known, times[strata == stratum], "right")
            ]
        return out

    def survival(self, predicted: np.ndarray, times: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """Shape (samples, times), with NaN beyond the follow-up."""
        hazards = self.at(np.tile(times, (len(predicted), 1)), strata) * _risks(predicted)[:, None]
        return np.where(times <= self.ends(strata)[:, None], np.exp(-hazards), np.nan)

    def median(self, predicted: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """NaN where more than half survive the follow-up."""
        out, wanted = np.full(len(predicted), np.nan), np.log(2) / _risks(predicted)
        for stratum in np.unique(strata[strata >= 0]):
            known, hazards = self._curve(stratum)
            out[strata == stratum] = np.append(known, np.nan)[
                np.searchsorted(hazards, wanted[strata == stratum])
            ]
        return out

    def _curve(self, stratum: int) -> tuple[np.ndarray, np.ndarray]:
        own = slice(*np.searchsorted(self.sets.strata, [stratum, stratum + 1]))
        return self.sets.times[own], np.cumsum(self.steps[own])


class CoxPredictions(Predictions):
    roles = ("strata",)

    def finish(
        self, table: pd.DataFrame, fit: Any, columns: Mapping[str, np.ndarray], level: float
    ) -> pd.DataFrame:
        baseline, predicted = Baseline(fit.samples), table["prediction"].to_numpy()
        median = baseline.median(predicted, baseline.strata(columns, len(table)))
        return table.assign(hazard_ratio=_risks(predicted), median_survival=median)

    def at_times(
        self, fit: Any, predicted: np.ndarray, columns: Mapping[str, np.ndarray], times: Any
    ) -> np.ndarray:
        baseline, wanted = Baseline(fit.samples), np.asarray(times, float).ravel()
        if not (wanted >= 0).all():
            raise EcapError(f"times must be numbers of at least 0, in the units of {fit.response}.")
        if (unknown := (strata := baseline.strata(columns, len(predicted))) < 0).any():
            given = (
                f"it never saw {listing(np.unique(columns['strata'][unknown].astype(str)))}"
                if columns
                else (
                    f"none was given. Give {fit.outcome_columns['strata']!r} in --covariate-file (strata= in "
                    "Python)"
                )
            )
            raise EcapError(
                f"The fit has a survival curve for each of the strata {listing(baseline.labels)}, but "
                f"{given}."
            )
        return baseline.survival(predicted, wanted, strata)

    def against(self, fit: Any, predicted: np.ndarray, outcome: Outcome) -> dict[str, np.ndarray]:
        """Observed and expected events, within the training follow-up (Crowson et al. 2016)."""
        baseline = Baseline(fit.samples)
        strata, entry = (
            baseline.strata(outcome.columns, len(predicted)),
            outcome.columns.get("entry", -1 + 0 * predicted),
        )
        hazards = np.diff(baseline.at(np.column_stack([entry, outcome.y]), strata))[:, 0]
        in_time = outcome.y <= baseline.ends(strata)
        return {
            "expected_events": hazards * _risks(predicted),
            "counted_events": outcome.columns["event"] * in_time,
        }

    def samples(self, table: pd.DataFrame) -> pd.DataFrame:
        """With martingale residuals."""
        sets, risks = risk_sets(Outcome.of_table(table, "cox")), _risks(table["fitted"].to_numpy())
        return table.assign(residual=sets.events - risks * sets.experienced(sets.hazards(risks)))


def _labels(columns: Mapping[str, np.ndarray], n: int) -> np.ndarray:
    return np.asarray(columns.get("strata", np.full(n, ""))).astype(str)


def _risks(predicted: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(predicted, -_REACH, _REACH))
