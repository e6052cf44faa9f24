"""Positions and annotations from files, for a fit's features."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Annotated, Dataset
from ecap_dask.data.matrix import Axis
from ecap_dask.data.variants.positions import read_positions
from ecap_dask.errors import EcapError
from ecap_dask.scans.annotations import Annotations
from ecap_dask.scans.options import as_tuple
from ecap_dask.scans.positions import Genome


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


def with_annotations(datasets: list[Dataset], given: Any) -> list[Dataset]:
    """From which a fit in blocks learns prior weights. The datasets share one matrix."""
    if not (sources := as_tuple(given)):
        return datasets
    matrix, notices = datasets[0].matrix, list[str]()
    variants = {"feature": matrix.feature_names}
    with suppress(EcapError):  # only regions need positions
        genome = Genome.of(matrix, None, notices)
        variants |= {"chromosome": np.asarray(genome.chromosomes, object), "position": genome.positions}
    annotations = Annotations.read(sources, None, "position" in variants, notices)
    assert annotations
    annotated = Annotated(annotations.names, annotations.at(variants, None))
    return [
        replace(dataset, annotations=annotated, notices=[*dataset.notices, *notices]) for dataset in datasets
    ]
