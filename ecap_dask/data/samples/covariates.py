"""Forced covariates as numbers: numeric ones as they are, categorical ones as indicators."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import is_numeric, to_number
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues, without_codes
from ecap_dask.data.names import find_name, nearest, repeated
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_NAMES_A_FACTOR = re.compile(
    r"batch|plate|lane|site|cent(?:er|re)|cohort|chip|slide|flow.?cell|cage|litter|family|block|"
    r"(?:\b|_)(?:run|well|group|env|study|array|pool)(?:\b|_)",
    re.IGNORECASE,
)
_FEW_LEVELS = 12


def numbered_factors(frame: pd.DataFrame) -> list[str]:
    """A notice for each numeric covariate whose numbers may only be labels, as those of batches are."""
    notices = []
    for name, column in frame.select_dtypes("number").items():
        levels = np.unique(column.to_numpy(float))
        most = len(column) - 1 if _NAMES_A_FACTOR.search(name) else min(_FEW_LEVELS, len(column) // 3)
        if 2 < len(levels) <= most and (levels == levels.round()).all():
            notices.append(
                f"Covariate {name!r} holds {len(levels)} whole numbers, and got one slope. If they label "
                f"groups, such as batches, give --categorical {name} (in Python, a categorical column)."
            )
    return notices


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


def covariate_frame(covariates: Any, na_values: NaValues, notices: list[str]) -> pd.DataFrame:
    """As ``as_frame``, with NaN for missing codes."""
    frame = as_frame(covariates).copy()
    for name, column in frame.items():
        rule = na_values.rule(name)
        if column.dtype.kind in "iuf":
            numbers = column.to_numpy(np.float64, na_value=np.nan)
            frame[name], said = without_codes(numbers, name, f"Covariate {name!r}", rule)
            notices += said
        elif codes := [level for level in column.dropna().unique() if rule.is_missing_label(str(level))]:
            frame[name] = column.mask(column.isin(codes))
    return frame


@dataclass(frozen=True)
class CovariateCoding:
    """How the training covariates were coded, so that new samples get the same columns."""

    names: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)
    """The levels of each categorical covariate; the first is the baseline."""
    na_values: NaValues = field(default=NO_NA_VALUES, compare=False)
    """The codes for missing that the fit was given. They apply to new samples too, in X as well."""
    conditioned: tuple[dict[str, Any], ...] = ()
    """Features that are the last ``columns``, though not among ``names``: ``feature``, ``mean``, alleles."""

    @classmethod
    def learn(cls, covariates: Any, na_values: NaValues = NO_NA_VALUES) -> CovariateCoding:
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
        return cls(list(frame.columns), levels, na_values)

    @property
    def columns(self) -> list[str]:
        """Names of the coded columns, such as ``sex[M]``. There is none for the intercept."""
        return [
            column
            for name in self.names
            for column in ([f"{name}[{v}]" for v in self.levels[name][1:]] if name in self.levels else [name])
        ] + [record["feature"] for record in self.conditioned]

    def codes_for_new_samples(self, given: Any) -> NaValues:
        """Those that are given, or else the fit's."""
        codes = NaValues.parse(given)
        return codes if codes.entries else self.na_values

    def encode(self, covariates: Any, n: int) -> np.ndarray:
        """The coded covariates of ``n`` samples, a column for each of ``columns`` but the conditioned."""
        if not self.names:
            return np.empty((n, 0))
        if covariates is None:
            raise EcapError(f"The model was fitted with covariates {listing(self.names)}; give them too.")
        frame = as_frame(covariates)
        if len(frame) != n:
            raise EcapError(f"covariates has {len(frame):,} rows, but X has {n:,}.")
        return np.hstack([self._encode(name, frame) for name in self.names])

    def decode(self, coded: np.ndarray) -> pd.DataFrame:
        """The covariates from which ``encode`` made these columns."""
        columns, start = {}, 0
        for name in self.names:
            levels = self.levels.get(name)
            own = coded[:, start : start + (1 if levels is None else len(levels) - 1)]
            columns[name] = (
                own[:, 0]
                if levels is None
                else np.array(levels, object)[(own @ np.arange(1, len(levels))).astype(int)]
            )
            start += own.shape[1]
        return pd.DataFrame(columns)

    def _encode(self, name: str, frame: pd.DataFrame) -> np.ndarray:
        position = find_name(name, list(frame.columns), "covariates")
        if position is None:
            raise EcapError(f"The covariates lack {name!r}. {nearest(name, list(frame.columns))}")
        column = frame.iloc[:, position]
        if column.isna().any():
            lacking = listing(column.index[column.isna()])
            raise EcapError(f"Covariate {name!r} is missing for samples {lacking}. Fill it in, or drop them.")
        if name in self.levels:
            # The level 1 may come as 1.0 or 01 from another file.
            known = self.levels[name]
            numbered = {to_number(level): level for level in known if is_numeric(level)}
            texts = column.astype(str)
            level_of = {v: v if v in known else numbered.get(to_number(v), v) for v in set(texts)}
            values = texts.map(level_of).to_numpy(object)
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
        stored: dict[str, Any] = {"names": self.names, "levels": self.levels}
        stored |= {"conditioned": list(self.conditioned)} if self.conditioned else {}
        return {**stored, "na_values": list(self.na_values.entries)} if self.na_values.entries else stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> CovariateCoding:
        codes, conditioned = NaValues.parse(stored.get("na_values")), tuple(stored.get("conditioned", ()))
        return cls(list(stored["names"]), dict(stored["levels"]), codes, conditioned)
