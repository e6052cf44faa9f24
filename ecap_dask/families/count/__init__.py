"""Counts, by negative binomial regression. A predictor gives the rate, and an offset makes a count of it."""

from __future__ import annotations

from ecap_dask.families.count.likelihood import CountLikelihood
from ecap_dask.families.count.predictions import CountPredictions
from ecap_dask.families.count.prose import CountProse
from ecap_dask.families.count.validation import CountValidation
from ecap_dask.families.family import Family

FAMILY = Family(CountLikelihood(), CountValidation(), CountProse(), CountPredictions())
