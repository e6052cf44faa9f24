"""Forced covariates as numbers: numeric ones as they are, categorical ones as indicators."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.names import find_name, nearest, repeated
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing


def as_frame(covariates: Any) -> pd.DataFrame:
    """Covariates with text column names; those of an array are ``covariate0``, ``covariate1``..."""
    if covariates is None:
        return pd.DataFrame()
    if np.ndim(covariates) > 2:
        raise EcapError(f"covariates has shape {np.shape(covariates)}; it must be samples by covariates.")
    frame = pd.DataFrame(covariates).infer_objects()
    unnamed = frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    names = [f"covariate{name}" if unnamed else str(name) for name in frame.columns]
    if twice := repeated(names):
        raise EcapError(f"Covariates are given twice: {listing(twice)}. Give each once.")
    return frame.set_axis(names, axis=1)


@dataclass(frozen=True)
class CovariateCoding:
    """How the training covariates were coded, so that new samples get the same columns."""

    names: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)
    """The levels of each categorical covariate; the first is the baseline."""

    @classmethod
    def learn(cls, covariates: Any) -> CovariateCoding:
        frame = as_frame(covariates)
        levels = {
            name: sorted({str(value) for value in column.dropna()})
            for name, column in frame.items()
            if not pd.api.types.is_numeric_dtype(column)
        }
        for name, found in levels.items():
            if len(found) == len(frame) > 2:
                raise EcapError(
                    f"Covariate {name!r} is text with another value for every sample ({listing(found, 3)}), "
                    "so it would explain everything. Leave it out, or write it as numbers."
                )
        return cls(list(frame.columns), levels)

    @property
    def columns(self) -> list[str]:
        """Names of the coded columns, such as ``sex[M]``. There is none for the intercept."""
        return [
            column
            for name in self.names
            for column in ([f"{name}[{v}]" for v in self.levels[name][1:]] if name in self.levels else [name])
        ]

    def encode(self, covariates: Any, n: int) -> np.ndarray:
        """The coded covariates of ``n`` samples, shape (n, len(columns))."""
        if not self.names:
            return np.empty((n, 0))
        if covariates is None:
            raise EcapError(f"The model was fitted with covariates {listing(self.names)}; give them too.")
        frame = as_frame(covariates)
        if len(frame) != n:
            raise EcapError(f"covariates has {len(frame):,} rows, but X has {n:,}.")
        if isinstance(covariates, np.ndarray | list) and frame.shape[1] == len(self.names):
            frame = frame.set_axis(self.names, axis=1)
        return np.hstack([self._encode(name, frame) for name in self.names])

    def _encode(self, name: str, frame: pd.DataFrame) -> np.ndarray:
        position = find_name(name, list(frame.columns), "covariates")
        if position is None:
            raise EcapError(f"The covariates lack {name!r}. {nearest(name, list(frame.columns))}")
        column = frame.iloc[:, position]
        if column.isna().any():
            lacking = listing(column.index[column.isna()])
            raise EcapError(f"Covariate {name!r} is missing for samples {lacking}. Fill it in, or drop them.")
        if name in self.levels:
            values = column.astype(str).to_numpy(object)
            if unseen := sorted(set(values) - set(self.levels[name])):
                raise EcapError(
                    f"Covariate {name!r} has values that the fit never saw: {listing(unseen)}. "
                    f"It knows {listing(self.levels[name], 12)}."
                )
            return (values[:, None] == np.array(self.levels[name][1:], dtype=object)).astype(np.float64)
        try:
            numbers = column.to_numpy(np.float64)
        except (TypeError, ValueError) as error:
            raise EcapError(f"Covariate {name!r} was numeric in the fit, but is not here: {error}") from error
        if np.isinf(numbers).any():
            raise EcapError(f"Covariate {name!r} is infinite for {listing(column.index[np.isinf(numbers)])}.")
        return numbers[:, None]

    def to_json(self) -> dict[str, Any]:
        return {"names": self.names, "levels": self.levels}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> CovariateCoding:
        return cls(list(stored["names"]), dict(stored["levels"]))
