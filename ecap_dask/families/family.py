"""A family: how it is fitted, how it is checked and scored, how it is put in words, and what it predicts."""

from __future__ import annotations

from dataclasses import dataclass, field

from ecap_dask.families.likelihood import Likelihood
from ecap_dask.families.predictions import Predictions
from ecap_dask.families.prose import Prose
from ecap_dask.families.validation import Validation


@dataclass(frozen=True)
class Family:
    likelihood: Likelihood
    validation: Validation
    prose: Prose
    predictions: Predictions = field(default_factory=Predictions)

    @property
    def has_noise(self) -> bool:
        return self.likelihood.has_noise

    @property
    def fingerprint(self) -> str:
        """Only the likelihood decides what a task returns."""
        return repr(self.likelihood)
