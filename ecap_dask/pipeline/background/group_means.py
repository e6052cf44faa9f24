"""A response that is the same throughout each group, such as a patient's outcome beside several biopsies.

The group is then the unit of the study, and its features are its samples' means. A mixed model would instead
take the variation of a feature within groups as proof that it has no effect.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.values import widen
from ecap_dask.data.outcome import Outcome
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.runs.digest import digest


def is_constant_within(outcome: Outcome, groups: np.ndarray) -> bool:
    numbers, own = [outcome.y, *outcome.columns.values()], _firsts(groups)[groups]
    return groups.max() + 1 < len(groups) and all(
        np.abs(values - values[own]).max() <= 1e-9 * np.ptp(values)
        for values in numbers
        if values.dtype != object
    )


class GroupMeans(Matrix):
    """A dataset's matrix, with each group's mean in the row of its first sample."""

    _reopened = ("samples", "features")

    def __init__(self, matrix: Matrix, rows: np.ndarray, groups: np.ndarray) -> None:
        super().__init__(matrix.shape, np.result_type(matrix.dtype, np.float32), matrix.label)
        self._matrix, self._rows, self._groups = matrix, rows, groups
        self.chunk_columns, self.in_memory = matrix.chunk_columns, matrix.in_memory

    @cached_property
    def samples(self) -> Axis:
        return self._matrix.samples

    @cached_property
    def features(self) -> Axis:
        return self._matrix.features

    @cached_property
    def fingerprint(self) -> str:
        return digest(self._matrix.fingerprint, self._rows, self._groups).hex()

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._averaged(self._matrix.read(start, stop))

    def take(self, columns: Any) -> np.ndarray:
        return self._averaged(self._matrix.take(columns))

    def _averaged(self, block: np.ndarray) -> np.ndarray:
        values = widen(block[self._rows], has_missing_code=self._matrix.has_missing_code)
        means, out = _averaging(self._groups), np.zeros(block.shape, self.dtype)
        with np.errstate(invalid="ignore"):
            out[self._rows[_firsts(self._groups)]] = (means @ np.nan_to_num(values)) / (
                means @ ~np.isnan(values)
            )
        return out


def _firsts(groups: np.ndarray) -> np.ndarray:
    return np.unique(groups, return_index=True)[1]


def _averaging(groups: np.ndarray) -> Any:
    """Sparse, shape (groups, samples)."""
    from scipy.sparse import csr_array

    return csr_array((1 / np.bincount(groups)[groups], (groups, np.arange(len(groups)))))


def by_group(dataset: Dataset, groups: np.ndarray) -> Dataset:
    """With one sample for each group."""
    groups = np.argsort(np.argsort(_firsts(groups)))[groups]  # in the order of their first samples
    means, firsts = _averaging(groups), _firsts(groups)
    return replace(
        dataset,
        matrix=GroupMeans(dataset.matrix, dataset.rows, groups),
        rows=dataset.rows[firsts],
        y=dataset.y[firsts],
        outcome_columns=dict(dataset.outcome.subset(firsts).columns),
        covariates=means @ dataset.covariates,
        weights=None if dataset.weights is None else means @ dataset.weights,
        kinship=None if dataset.kinship is None else means @ (means @ dataset.kinship).T,
        groups=None,
        averaged_from=replace(dataset, groups=groups),
    )


def for_each_sample(dataset: Dataset, values: np.ndarray) -> np.ndarray:
    """Values that go by the dataset's samples, for those of the dataset that it was averaged from."""
    return values if dataset.averaged_from is None else values[dataset.averaged_from.groups]


def for_single_samples(dataset: Dataset, predictor: Predictor) -> Predictor:
    """New samples come one by one: they are related to single training samples, and vary within groups."""
    if (whole := dataset.averaged_from) is None:
        return predictor
    assert whole.groups is not None
    means = _averaging(whole.groups)
    if kinship := predictor.given_kinship:
        spread = {name: getattr(kinship, name) @ means for name in ("coef", "components", "basis")}
        predictor = replace(predictor, given_kinship=kinship._replace(**spread))
    terms = predictor.term >= 0
    values = whole.matrix.take_floats(predictor.columns[terms])[whole.rows] - predictor.column_means[terms]
    fitted = np.nan_to_num(values) @ predictor.coef[terms]
    within = np.mean((fitted - (means @ fitted)[whole.groups]) ** 2)
    return replace(predictor, sigma2=predictor.sigma2 + within * (predictor.link is None))
