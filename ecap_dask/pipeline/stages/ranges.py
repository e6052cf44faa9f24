"""What the training data looked like, for a check of the samples that are to be predicted."""

from __future__ import annotations

import numpy as np

from ecap_dask.data.dataset import Dataset


def training_ranges(dataset: Dataset, columns: np.ndarray) -> dict[str, np.ndarray]:
    """Of the covariates, and of these ascending columns, which are those that the models hold."""
    values = dataset.matrix.take_floats(columns)[dataset.rows]
    return {"columns": columns, "lowest": np.fmin.reduce(values), "highest": np.fmax.reduce(values)}
