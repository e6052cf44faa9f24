"""A response with two classes, by logistic regression. y is 1 for a case and 0 for a control."""

from __future__ import annotations

from ecap_dask.families.binary.likelihood import LogisticLikelihood
from ecap_dask.families.binary.prose import BinaryProse
from ecap_dask.families.binary.validation import BinaryValidation
from ecap_dask.families.family import Family

FAMILY = Family(LogisticLikelihood(), BinaryValidation(), BinaryProse())
