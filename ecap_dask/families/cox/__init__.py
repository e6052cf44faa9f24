"""Censored times, by Cox's proportional hazards. y is the time, and a prediction a log hazard ratio."""

from __future__ import annotations

from ecap_dask.families.cox.likelihood import CoxLikelihood
from ecap_dask.families.cox.predictions import CoxPredictions
from ecap_dask.families.cox.prose import CoxProse
from ecap_dask.families.cox.validation import CoxValidation
from ecap_dask.families.family import Family

FAMILY = Family(CoxLikelihood(), CoxValidation(), CoxProse(), CoxPredictions())
