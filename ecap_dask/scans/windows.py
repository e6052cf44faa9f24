"""A dataset cut down to some variants. A scan and ``ecap fit --region`` share this, and so agree."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.values import widen
from ecap_dask.errors import EcapError
from ecap_dask.pipeline.features import normalised
from ecap_dask.scans.options import Region, ScanOptions
from ecap_dask.scans.positions import Genome
from ecap_dask.scans.surroundings import Surroundings
from ecap_dask.settings import Settings

_HELD_FRACTION = 0.15  # of the memory budget
_DOSAGE_SLACK = 0.01  # imputed dosages are rounded, and may pass 0 or 2 a little


class Columns(Matrix):
    """Some columns of another matrix, read from it on demand."""

    def __init__(self, matrix: Matrix, columns: np.ndarray, features: Axis) -> None:
        super().__init__((matrix.shape[0], len(columns)), matrix.dtype, matrix.label)
        self._matrix, self._columns = matrix, columns
        self.samples, self.features = matrix.samples, features
        self.has_missing_code, self.in_memory = matrix.has_missing_code, matrix.in_memory

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._matrix.take(self._columns[start:stop])

    def held(self, settings: Settings) -> Matrix:
        """These columns in memory, if they fit."""
        if self.nbytes > _HELD_FRACTION * settings.memory_bytes:
            return self
        axes: dict[str, Any] = {"samples": self.samples, "features": self.features}
        values = self._matrix.take(self._columns)
        return ArrayMatrix(values, self.label, **axes, has_missing_code=self.has_missing_code)


def on_columns(dataset: Dataset, matrix: Matrix, columns: np.ndarray) -> Dataset:
    """The dataset on ``matrix``, which holds these ascending columns of its own."""
    weights = None if dataset.prior_weights is None else dataset.prior_weights[columns]
    excluded = np.flatnonzero(np.isin(columns, dataset.excluded))
    return replace(dataset, matrix=matrix, excluded=excluded, prior_weights=weights)


def excluding(dataset: Dataset, columns: np.ndarray) -> Dataset:
    return replace(dataset, excluded=np.union1d(dataset.excluded, columns).astype(np.int64))


def is_rare(dataset: Dataset, min_maf: float) -> np.ndarray:
    """For each column, whether its minor allele frequency among the analysed samples is under ``min_maf``."""
    if min_maf and dataset.studies is not None:  # a variant need be common in only one
        each = (dataset.subset(dataset.studies == name) for name in set(dataset.studies))
        return np.logical_and.reduce([is_rare(replace(own, studies=None), min_maf) for own in each])
    matrix = dataset.matrix
    rare = np.zeros(matrix.shape[1], bool)
    for start, block in matrix.slabs() if min_maf else ():
        values = widen(block[dataset.rows], np.dtype(np.float32), has_missing_code=matrix.has_missing_code)
        outside = (np.abs(values - 1) > 1 + _DOSAGE_SLACK).any(axis=0)
        if len(wrong := np.setdiff1d(start + np.flatnonzero(outside), dataset.excluded)):
            raise EcapError(
                f"--min-maf needs allele counts from 0 to 2, and {matrix.names_of(wrong[:1])[0]!r} in "
                f"{matrix.label} has other values. Leave the option out, or recode X."
            )
        frequency = np.nansum(values, axis=0, dtype=float) / np.maximum(
            2 * (~np.isnan(values)).sum(axis=0), 1
        )
        rare[start : start + len(frequency)] = np.minimum(frequency, 1 - frequency) < min_maf - 1e-9
    return rare


def narrowed(
    datasets: list[Dataset], settings: Settings, region: Region | None, options: ScanOptions
) -> tuple[list[Dataset], Settings]:
    """For ``ecap fit``: only the variants in the region, and of those only the common ones as candidates."""
    if region:
        datasets = normalised(datasets, settings)  # a library's size is that of all its features
        matrix, notices = datasets[0].matrix, list[str]()
        genome = Genome.of(matrix, options.variant_positions, notices)
        notices += genome.meet([region.chromosome])
        if not len(columns := genome.columns(genome.span(region))):
            raise EcapError(f"{genome.why_empty(region)} Give another --region.")
        features = Axis(matrix.names_of(columns), matrix.annotations.iloc[columns].reset_index(drop=True))
        matrices = dict.fromkeys(each.matrix for each in datasets)
        windows = {whole: Columns(whole, columns, features).held(settings) for whole in matrices}
        notices.append(f"Kept the {len(columns):,} of {matrix.shape[1]:,} features that lie in {region}.")
        verdicts = list(map(Surroundings(datasets[0], genome, settings).among, datasets))
        settings = max(verdicts, key=lambda around: around.is_used).settings
        datasets = [on_columns(each, windows[each.matrix], columns) for each in datasets]
        for i, (each, around) in enumerate(zip(datasets, verdicts, strict=True)):
            elsewhere = around.of(region)
            own = each.notices + notices + (around.notices if elsewhere.matrix else [])
            datasets[i] = replace(each, notices=own, elsewhere=elsewhere)
    for i, dataset in enumerate(datasets if options.min_maf else ()):
        rare = np.flatnonzero(is_rare(dataset, options.min_maf))
        notice = f"Features with a minor allele frequency under {options.min_maf:g}, left out: {len(rare):,}."
        datasets[i] = replace(excluding(dataset, rare), notices=[*dataset.notices, notice])
    return datasets, settings
