"""Positions from a file, as annotations of a fit's features."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.matrix import Axis
from ecap_dask.data.variants.positions import read_positions


def with_positions(datasets: list[Dataset], given: Any) -> list[Dataset]:
    """The datasets share one matrix, whose own positions are replaced."""
    if given is None:
        return datasets
    matrix, notices = datasets[0].matrix, list[str]()
    places = read_positions(given, "variant_positions", matrix.feature_names, notices)
    positions = places["start"].to_numpy()
    table = pd.DataFrame(
        {
            "chromosome": places["chromosome"].fillna("").to_numpy(object),
            "position": positions if np.isnan(positions).any() else positions.astype(np.int64),
        }
    )
    others = matrix.annotations.drop(columns=table.columns, errors="ignore").reset_index(drop=True)
    matrix.features = Axis(matrix.features.ids, pd.concat([table, others], axis=1))
    return [replace(dataset, notices=[*dataset.notices, *notices]) for dataset in datasets]
