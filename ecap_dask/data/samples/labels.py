"""Python objects with a value for each sample, put in the order of X by their labels."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.ids import Known, SampleIds
from ecap_dask.data.io.frames import is_numbered, labelled
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import require_distinct_ids, text_array
from ecap_dask.data.samples.pairing import match_samples, near_miss, nothing_shared, pairing_notices
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted


class SampleOrder:
    """The samples of a matrix, to which the response, covariates and the like are matched in turn.

    Where both sides have labels, rows go by them, and else by position. If the matrix has none, the first
    input that has labels is taken to be in its order and names the samples for the later ones.
    """

    def __init__(self, matrix: Matrix, notices: list[str], X: Any = None) -> None:
        """``X`` is what the matrix was made from."""
        self._has_row_numbers = isinstance(X, pd.DataFrame) and matrix.sample_ids is None
        self.ids, self._owner = matrix.sample_ids, matrix.label
        self._n, self._notices = matrix.shape[0], notices

    def aligned(self, values: Any, what: str) -> Any:
        """``values`` with a row for each sample, shape (n,) or (n, k). A sample that they lack gets NaN.

        Tables and series of any library come back as those of pandas; anything else as it is.
        """
        known = Known(() if self.ids is None else self.ids)
        values = labelled(values, known)
        if isinstance(values, pd.DataFrame) and _has_samples_in_columns(values, known):
            values = values.T.infer_objects()
        if not isinstance(values, pd.Series | pd.DataFrame):
            return values
        rows = self.rows(values.index, what)
        return values if rows is None else values.reset_index(drop=True).reindex(rows).set_axis(self.ids)

    def vector(self, values: Any, what: str) -> np.ndarray:
        """One number for each sample, shape (n,), with NaN for those that ``values`` lacks."""
        values = single_column(self.aligned(single_column(values), what))
        if np.iscomplexobj(values):
            raise EcapError(f"{what} must hold real numbers, not complex ones.")
        try:
            is_series = isinstance(values, pd.Series)
            numbers = values.to_numpy(np.float64, na_value=np.nan) if is_series else np.asarray(values, float)
        except (TypeError, ValueError) as error:
            raise EcapError(f"{what} must hold numbers: {error}") from error
        return self._one_each(numbers, what)

    def objects(self, values: Any, what: str) -> np.ndarray:
        """As ``vector``, for values of any type."""
        return self._one_each(
            np.asarray(single_column(self.aligned(single_column(values), what)), object), what
        )

    def _one_each(self, values: np.ndarray, what: str) -> np.ndarray:
        if values.shape not in ((self._n,), (self._n, 1)):
            raise EcapError(
                f"{what} has shape {values.shape}, but X has {self._n:,} samples: give one value for each."
            )
        return values.ravel()

    def rows(self, index: pd.Index, what: str) -> np.ndarray | None:
        """For each sample its row in ``index``, or -1; None where rows go by position."""
        labels = text_array(index)
        if is_numbered(index):
            if self.ids is not None and _are_shuffled_row_numbers(self.ids):
                self._warn(f"{self._owner} has row numbers out of order for labels, and {what} has none")
            return None
        if self.ids is None:
            if self._has_row_numbers and _are_shuffled_row_numbers(labels):
                self._warn(f"{what} has row numbers out of order for labels, and {self._owner} has none")
            if len(labels) == self._n:
                self.ids, self._owner = labels, what
            return None
        if np.array_equal(labels, self.ids):
            return None
        rows, own, keys = pairing = match_samples(SampleIds([*self.ids]), SampleIds([*dict.fromkeys(labels)]))
        if (rows < 0).all():
            # Whole numbers are mostly what is left of the row numbers after a split, and name nothing.
            if near_miss(own, keys) or not any(all(map(str.isdigit, side)) for side in (own, keys)):
                cure = f"Give both the same ids, or pass {what} without labels to match by position."
                raise nothing_shared(own, keys, self._owner, what, cure)
            self._warn(f"The index of {what} has none of the ids of {self._owner}")
            return None
        require_distinct_ids(labels, what)
        matched = counted(int((rows >= 0).sum()), "sample")
        self._notices.append(f"Matched {matched} of {self._owner} with {what} by sample id.")
        self._notices += pairing_notices(pairing, self._owner, what)
        return rows

    def _warn(self, cause: str) -> None:
        self._notices.append(f"{cause}, so rows went by position. Check that their order is the same.")
        warnings.warn(self._notices[-1], UserWarning, stacklevel=2)


def single_column(values: Any) -> Any:
    """A table of one variable, beside any column of ids, as a series."""
    values = labelled(values, numbers_only=True)
    return values.iloc[:, 0] if isinstance(values, pd.DataFrame) and values.shape[1] == 1 else values


def _has_samples_in_columns(table: pd.DataFrame, known: Known) -> bool:
    across = 0 if is_numbered(table.columns) else known.among(text_array(table.columns))
    return across > 1 and not known.among(text_array(table.index))


def _are_shuffled_row_numbers(ids: np.ndarray) -> bool:
    counter = [str(i) for i in range(len(ids))]
    return set(ids) == set(counter) and ids.tolist() != counter
