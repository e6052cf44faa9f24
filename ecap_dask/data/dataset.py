"""One response, aligned with the rows of a matrix."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.hints import Hints
from ecap_dask.data.ids import Known
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import require_distinct_ids, text_array
from ecap_dask.data.samples.covariates import CovariateCoding, as_frame
from ecap_dask.data.sources import as_matrix
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing


@dataclass(frozen=True)
class Dataset:
    matrix: Matrix
    rows: np.ndarray
    """The analysed samples, as ascending rows of the matrix."""
    y: np.ndarray
    """Shape (len(rows),)."""
    response: str
    covariates: np.ndarray
    """Coded, shape (len(rows), len(coding.columns))."""
    coding: CovariateCoding
    excluded: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """Columns that are no candidates, such as the response itself."""
    notices: list[str] = field(default_factory=list)
    labels: np.ndarray | None = field(default=None, compare=False)
    """An id for each row of a matrix that has none of its own."""
    weights: np.ndarray | None = field(default=None, metadata={"added": True})
    """The precision of each sample, positive, shape (len(rows),)."""
    kinship: np.ndarray | None = field(default=None, metadata={"added": True})
    """The user's relatedness matrix, float64, shape (len(rows), len(rows))."""
    groups: np.ndarray | None = field(default=None, metadata={"added": True})
    """Whole numbers, shape (len(rows),). Cross-validation keeps samples with equal ones in one fold."""

    @property
    def sample_ids(self) -> np.ndarray:
        return self.matrix.ids_of(self.rows) if self.labels is None else self.labels[self.rows]

    def subset(self, positions: Sequence[int] | np.ndarray) -> Dataset:
        """The samples at these positions of ``rows`` (or under this mask), still in ascending order."""
        positions = np.sort(np.arange(len(self.rows))[np.asarray(positions)])
        return replace(
            self,
            rows=self.rows[positions],
            y=self.y[positions],
            covariates=self.covariates[positions],
            weights=None if self.weights is None else self.weights[positions],
            kinship=None if self.kinship is None else self.kinship[np.ix_(positions, positions)],
            groups=None if self.groups is None else self.groups[positions],
        )


def complete_cases(
    matrix: Matrix,
    rows: np.ndarray,
    y: np.ndarray,
    response: str,
    covariates: pd.DataFrame,
    notices: list[str],
    labels: np.ndarray | None = None,
) -> Dataset:
    """A dataset of those ``rows`` that lack nothing. ``y`` and ``covariates`` have a row for each of them."""
    ids = matrix.ids_of(rows) if labels is None else labels[rows]
    if np.isinf(y).any():
        raise EcapError(
            f"{response} is infinite for samples {listing(ids[np.isinf(y)])}. Mend or blank them."
        )
    notices, keep = list(notices), np.ones(len(rows), dtype=bool)
    for name, lacking in [
        (response, np.isnan(y)),
        *((k, v.isna().to_numpy()) for k, v in covariates.items()),
    ]:
        if (dropped := lacking & keep).any():
            notices.append(
                f"Dropped {counted(dropped.sum(), 'sample')} without {name}: {listing(ids[dropped])}."
            )
        keep &= ~lacking
    if not keep.any():
        raise EcapError(f"No sample is left to analyse. {notices[-1]}")
    kept = covariates[keep].set_axis(ids[keep]) if covariates.shape[1] else None
    coding = CovariateCoding.learn(kept)
    coded = coding.encode(kept, int(keep.sum()))
    return Dataset(
        matrix, rows[keep].astype(np.int64), y[keep], response, coded, coding, notices=notices, labels=labels
    )


def from_arrays(X: Any, y: Any, covariates: Any = None) -> Dataset:
    """A dataset from Python objects. Rows go by position, unless pandas labels say otherwise."""
    matrix = as_matrix(X, _hints(y) if isinstance(X, str | os.PathLike) else None)
    n, notices = matrix.shape[0], list(matrix.notices)
    response = y.name if isinstance(y, pd.Series) and isinstance(y.name, str) else "y"
    y = by_label(y, matrix, "y", notices)
    if np.iscomplexobj(y):
        raise EcapError("y must hold real numbers, not complex ones.")
    try:
        values = y.to_numpy(np.float64, na_value=np.nan) if isinstance(y, pd.Series) else np.asarray(y, float)
    except (TypeError, ValueError) as error:
        raise EcapError(f"y must hold numbers: {error}") from error
    if values.shape not in ((n,), (n, 1)):
        raise EcapError(f"y has shape {values.shape}, but X has {n:,} samples: give one value for each.")
    frame = as_frame(by_label(covariates, matrix, "covariates", notices))
    if frame.shape[1] and len(frame) != n:
        raise EcapError(f"covariates has {len(frame):,} rows, but X has {n:,}.")
    return complete_cases(matrix, np.arange(n), values.ravel(), response, frame, notices)


def _hints(y: Any) -> Hints:
    """What y tells of the way round that a file is."""
    labelled = isinstance(y, pd.Series | pd.DataFrame) and not y.index.equals(pd.RangeIndex(len(y)))
    ids = Known(text_array(y.index) if labelled else ())
    return Hints(sample_ids=ids, n_samples=len(y) if np.ndim(y) else None)


def by_label(values: Any, matrix: Matrix, what: str, notices: list[str]) -> Any:
    """Pandas values in the matrix's order, when both carry sample ids and these differ in order."""
    ids = matrix.sample_ids
    if ids is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = text_array(values.index)
    numbered = values.index.equals(pd.RangeIndex(len(values)))
    if numbered or np.array_equal(labels, ids):
        return values
    if set(labels).isdisjoint(ids):
        notices.append(
            f"The index of {what} has none of the ids of {matrix.label}, so rows went by position."
        )
        return values
    require_distinct_ids(labels, what)
    notices.append(f"Matched {what} to {matrix.label} by sample id, as their rows differ.")
    return values.set_axis(labels).reindex(ids)
