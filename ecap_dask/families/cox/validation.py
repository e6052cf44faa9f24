"""Checks of censored times, and the scores of predicted risks. A split's error is 1 less its concordance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ecap_dask.data.outcome import Outcome
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.families.concordance import concordance
from ecap_dask.families.cox.times import risk_sets, strata_of
from ecap_dask.families.scores import Score, fitted_slope, ratio
from ecap_dask.families.validation import WithoutNoise
from ecap_dask.messages import counted, listing, quoted

if TYPE_CHECKING:
    import pandas as pd

    from ecap_dask.data.dataset import Dataset

_LEAST_COMPARISONS = 4  # samples beyond the strata and covariates


class CoxValidation(WithoutNoise):
    def check_values(self, dataset: Dataset) -> None:
        time, name, ids = dataset.y, quoted(dataset.response), dataset.sample_ids
        if (time < 0).any():
            raise EcapError(
                f"The time {name} is negative for samples {listing(ids[time < 0])}. Mend them, or leave them "
                "out with --drop-samples."
            )
        if (late := dataset.outcome_columns.get("entry", time) > time).any():
            raise EcapError(
                f"Samples {listing(ids[late])} enter after their time {name}. Measure both from the same "
                "origin, such as birth or diagnosis."
            )

    def check_outcome(self, dataset: Dataset) -> None:
        self.check_values(dataset)
        outcome, name = dataset.outcome, quoted(dataset.response)
        if not outcome.columns["event"].any():
            raise NothingToFit(
                f"Every time of {name} is censored, so there is no event to explain. Check the column of "
                "events; --case (case= in Python) names the value that marks one."
            )
        sets, strata = risk_sets(outcome), strata_of(outcome).max() + 1
        if len(outcome.y) < strata + dataset.covariates.shape[1] + _LEAST_COMPARISONS:
            raise NothingToFit(
                f"{counted(len(outcome.y), 'sample')} in {strata:,} strata leave too few to compare. Give "
                "strata that samples share, such as centres, or fewer covariates."
            )
        if not (sets.totals(np.ones(len(outcome.y))) > sets.ties).any():
            raise NothingToFit(
                f"No sample outlives another's event in {name}, so there is nothing to compare."
            )

    def strata(self, outcome: Outcome) -> np.ndarray:
        return outcome.columns["event"] == 1

    def baseline(self, training: Outcome) -> float:
        return 0.0

    def error(self, held_out: Outcome, predicted: np.ndarray) -> float:
        return 1 - _concordance(held_out, predicted).value

    def split_scores(
        self, held_out: Outcome, predicted: np.ndarray, baseline: np.ndarray
    ) -> dict[str, float]:
        return {"concordance": 1 - self.error(held_out, predicted)}

    def pooled_scores(
        self, splits: pd.DataFrame, predictions: pd.DataFrame, units: np.ndarray
    ) -> dict[str, float]:
        """Pairs are compared within a split, whose fit gave both their risks, unless no split has any."""
        outcome = Outcome.of_table(predictions, "cox")
        within = predictions["split"].to_numpy() * splits["concordance"].notna().any()
        own = _concordance(outcome, predictions["predicted"].to_numpy(), within)
        scores = own.named("concordance", units) | {"base_concordance": 0.5}
        if "from_covariates" in predictions:
            alone = _concordance(outcome, predictions["from_covariates"].to_numpy(), within)
            scores |= {"covariates_concordance": alone.value} | own.gain_over(alone).named("gain", units)
        return scores

    def scores(self, held_out: Outcome, predicted: np.ndarray) -> dict[str, Score]:
        return {"concordance": _concordance(held_out, predicted)}

    def calibration(self, held_out: Outcome, table: pd.DataFrame) -> dict[str, Score]:
        from ecap_dask.model.cox import Cox

        sets, predicted = risk_sets(held_out), table["predicted"].to_numpy()

        def score_residuals(linear: np.ndarray) -> np.ndarray:
            risks = np.exp(linear - linear.max())
            steps, means = sets.hazards(risks), sets.totals(risks * predicted) / sets.totals(risks)
            own = sets.events * (predicted - np.append(means, 0.0)[sets.exits])
            return own - risks * (predicted * sets.experienced(steps) - sets.experienced(steps * means))

        observed, expected = table[["counted_events", "expected_events"]].fillna(0.0).to_numpy().T
        return {
            "calibration_slope": fitted_slope(Cox(*sets), predicted, score_residuals),
            "observed_over_expected": ratio(observed, expected),
        }


def _concordance(outcome: Outcome, predicted: np.ndarray, splits: np.ndarray | int = 0) -> Score:
    strata = strata_of(outcome)
    within = np.unique(strata + splits * (strata.max() + 1), return_inverse=True)[1]
    return concordance(predicted, outcome.y, outcome.columns["event"], outcome.columns.get("entry"), within)
