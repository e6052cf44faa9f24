"""Several classes, each against the rest. The data arrive as one two-class dataset for each.

All have the samples' own labels in the column ``class``, so they get the same splits. results/multiclass.py
puts their results together.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ecap_dask.families.binary.likelihood import LogisticLikelihood
from ecap_dask.families.binary.prose import BinaryProse
from ecap_dask.families.binary.validation import BinaryValidation
from ecap_dask.families.family import Family

if TYPE_CHECKING:
    from ecap_dask.data.outcome import Outcome


class MulticlassValidation(BinaryValidation):
    def strata(self, outcome: Outcome) -> np.ndarray:
        return np.unique(outcome.columns["class"].astype(str), return_inverse=True)[1]


FAMILY = Family(LogisticLikelihood(), MulticlassValidation(), BinaryProse())
