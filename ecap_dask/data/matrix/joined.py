"""Several matrices of the same samples, side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.values import INT8, widen
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing


class JoinedMatrix(Matrix):
    """Samples are matched by id, and come in the order of the first part."""

    def __init__(self, parts: Sequence[Matrix]) -> None:
        self._parts = list(parts)
        self._rows = [_rows(part, parts[0]) for part in parts]
        self._starts = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        dtype = np.result_type(*(part.dtype for part in parts))
        label = f"{parts[0].label} and {parts[1].label if len(parts) == 2 else f'{len(parts) - 1} more'}"
        super().__init__((parts[0].shape[0], self._starts[-1]), dtype, label)
        self.has_missing_code = dtype == INT8 and any(part.has_missing_code for part in parts)
        self.in_memory = any(part.in_memory for part in parts)
        self.notices = [notice for part in parts for notice in part.notices]
        if parts[0].sample_ids is None:
            self.notices.append(f"{label} have no sample ids, so they were joined by position.")
        named = any(part.has_feature_names for part in parts)
        names = np.concatenate([part.feature_names for part in parts]) if named else None
        self.with_axes(self._joined_samples(), Axis(names, _stacked([part.annotations for part in parts])))

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self.shape[1])
        out = np.empty((self.shape[0], stop - start), self.dtype)
        for part, rows, first in zip(self._parts, self._rows, self._starts, strict=False):
            low, high = max(start, first), min(stop, first + part.shape[1])
            if low < high:
                block = part.read(low - first, high - first)[rows]
                out[:, low - start : high - start] = widen(
                    block, self.dtype, has_missing_code=part.has_missing_code
                )
        return out

    def _joined_samples(self) -> Axis:
        tables = [
            part.sample_annotations.iloc[rows].reset_index(drop=True)
            for part, rows in zip(self._parts, self._rows, strict=True)
        ]
        table = pd.concat(tables, axis=1)
        return Axis(
            self._parts[0].sample_ids, table.loc[:, ~table.columns.duplicated()] if table.shape[1] else None
        )


def _rows(part: Matrix, first: Matrix) -> np.ndarray | slice:
    ids, wanted = part.sample_ids, first.sample_ids
    if ids is None or wanted is None:
        if ids is None and wanted is None and part.shape[0] == first.shape[0]:
            return slice(None)
        raise EcapError(
            f"Cannot join {first.label} ({first.shape[0]:,} samples) and {part.label} ({part.shape[0]:,}): "
            "both need sample ids, or else neither, and then the same number of samples."
        )
    if np.array_equal(ids, wanted):
        return slice(None)
    if odd := sorted(set(ids) ^ set(wanted)):
        raise EcapError(
            f"Cannot join {first.label} and {part.label}: only one of them has the samples {listing(odd)}. "
            "Inputs are joined side by side, so each must hold the same samples."
        )
    return pd.Index(ids).get_indexer(wanted)


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame | None:
    """The parts' annotations. A column that some lack, or type otherwise, becomes text."""
    columns = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        pieces = [table.get(name, pd.Series([""] * len(table))) for table in tables]
        alike = len({piece.dtype for piece in pieces}) == 1
        columns[name] = pd.concat(
            [piece if alike else piece.astype(str) for piece in pieces], ignore_index=True
        )
    return pd.DataFrame(columns) if columns else None
