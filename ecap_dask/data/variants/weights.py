"""Tables with a row for each feature, matched by name: prior weights, and annotations."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.formats.detect import Format, detect
from ecap_dask.data.io.cells import (
    SPACE,
    decimal_mark,
    declared_delimiter,
    is_missing,
    is_numeric,
    split,
    to_number,
)
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.frames import is_numbered
from ecap_dask.data.names import text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted

_IDS = r"feature|variant(id)?|snp(id)?|rsid|id|name|marker(name)?|probe(id)?|gene(id)?"
_WEIGHTS = r"(prior)?weights?|prior|snpvar|w"
_LEAST_MATCHED = 0.5


def read_by_feature(given: Any, what: str) -> tuple[pd.DataFrame, str]:
    """The table, indexed by name, and its label. A file without a header has the name first."""
    if not isinstance(given, str | os.PathLike):
        table, label = (pd.Series(given) if isinstance(given, Mapping) else given), what
        table = pd.DataFrame(table)
        table = table if is_numbered(table.index) and table.shape[1] > 1 else table.reset_index(names="id")
    elif (found := detect(label := os.fspath(given))).format is Format.PARQUET:
        with open_binary(label) as file:
            table = pd.read_parquet(file)
    elif found.format is Format.TABLE:
        table = _text(found.lines(), label)
    else:
        raise EcapError(f"{label} is no table. Give {what} as text or Parquet, with a row for each feature.")
    if table.shape[1] < 2:
        raise EcapError(f"{label} has one column. Give each feature's name, and then its values.")
    ids = next(iter(titled(table, _IDS)), table.columns[0])
    table = table.set_axis(pd.Index(text_array(table[ids]), dtype=object)).drop(columns=ids)
    if table.index.has_duplicates:
        table = table[~table.reset_index(names="").duplicated().to_numpy()]
    if len(twice := table.index[table.index.duplicated()]):
        raise EcapError(f"{label} has several rows for {listing(twice.unique())}. Keep one for each.")
    return table, label


def _text(lines: Any, label: str) -> pd.DataFrame:
    rows: list[list[str]] = []
    delimiter = None
    for number, line in lines:
        own = next((mark for mark in "\t;,|" if mark in line), SPACE)
        if line.startswith("##") or (line.startswith("# ") and own == SPACE):  # else it may be the header
            continue
        if not delimiter and (delimiter := declared_delimiter(line)):
            continue
        delimiter = delimiter or own
        rows.append(split(line, delimiter))
        if len(rows[-1]) != len(rows[0]):
            raise EcapError(
                f"{label}, line {number} has {counted(len(rows[-1]), 'field')} where the first has "
                f"{len(rows[0])}. Give every row the same columns."
            )
    if not rows:
        raise EcapError(f"{label} is empty. Give a row for each feature.")
    while len(rows[0]) > 1 and not any(row[-1] for row in rows):  # trailing separators
        rows = [row[:-1] for row in rows]
    has_header = len(rows) > 1 and not any(is_numeric(cell) or is_missing(cell) for cell in rows[0][1:])
    titles = rows.pop(0) if has_header else [f"column {j + 1}" for j in range(len(rows[0]))]
    if len(set(titles)) < len(titles):
        raise EcapError(f"{label} has two columns of one name. Rename one.")
    table = pd.DataFrame(rows, columns=titles, dtype=object)
    for title in titles[1:] if delimiter != "," else ():
        cells = table[title].tolist()
        if any("," in cell for cell in cells) and all(map(is_numeric, cells)):
            decimal = decimal_mark(cells, delimiter or SPACE, label)
            table[title] = [cell if (value := to_number(cell, decimal)) is None else value for cell in cells]
    return table


def titled(table: pd.DataFrame, form: str) -> list[Any]:
    return [name for name in table if re.fullmatch(form, re.sub(r"[\W_]", "", str(name).lower()))]


def numbers_of(column: pd.Series, label: str) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if len(wrong := np.flatnonzero(~np.isfinite(values))):
        raise EcapError(
            f"{label} has {quoted(column.iloc[wrong[0]])} for {quoted(column.index[wrong[0]])}, which is "
            "missing or no finite number. Give a number, or remove the row."
        )
    return values


class GivenWeights(NamedTuple):
    """Prior weights as they were given. Without ``names`` they go by position."""

    label: str
    values: np.ndarray
    names: pd.Index | None

    @classmethod
    def read(cls, given: Any) -> GivenWeights:
        is_named = isinstance(given, str | os.PathLike | Mapping | pd.DataFrame)
        if is_named or (isinstance(given, pd.Series) and not is_numbered(given.index)):
            table, label = read_by_feature(given, "prior_weights")
            if len(columns := titled(table, _WEIGHTS) or list(table)) != 1:
                raise EcapError(f"{label} has the columns {listing(columns)}. Call the weights `weight`.")
            column, names = table[columns[0]], table.index
        elif np.ndim(given) == 1:
            column, label, names = pd.Series(np.asarray(given)), "prior_weights", None
        else:
            raise EcapError("prior_weights must be a path, a Series by name, or a number for each feature.")
        if len(negative := np.flatnonzero((values := numbers_of(column, label)) < 0)):
            raise EcapError(
                f"{label} gives {quoted(column.index[negative[0]])} the weight {values[negative[0]]:g}. "
                "Weights are 0 or more: if these are logarithms, give their exponentials."
            )
        if not values.any():
            raise EcapError(f"{label} has no weight above 0, so no feature is left. Give some.")
        return cls(label, values, names)

    def of(self, names: np.ndarray, notices: list[str], strict: bool = True) -> np.ndarray:
        """For these features. Unless ``strict``, most of them may lack a weight."""
        if self.names is None:
            if len(self.values) != len(names):
                raise EcapError(
                    f"{self.label} has {counted(len(self.values), 'value')} for "
                    f"{counted(len(names), 'feature')}. Give one for each, or give them by name."
                )
            return self.values
        places = self.names.get_indexer(pd.Index(names, dtype=object))
        found, lacking = self.values[places[places >= 0]], names[places < 0]
        if strict and len(found) < _LEAST_MATCHED * len(names):
            raise EcapError(
                f"{self.label} has no weight for {len(lacking):,} of the {counted(len(names), 'feature')}, "
                f"such as {listing(lacking, 3)}; its names are like {listing(self.names[:3])}. Give every "
                "feature a weight, under the same name."
            )
        typical = float(np.median(found[found > 0])) if found.any() else 1.0
        if len(lacking):
            notices.append(
                f"{self.label} has no weight for {counted(len(lacking), 'feature')}, which got the median of "
                f"the others, {typical:.3g}: {listing(lacking)}."
            )
        if strict and len(found) < len(self.values):
            unused = np.delete(self.names.to_numpy(), places[places >= 0])
            notices.append(
                f"{self.label} has {counted(len(unused), 'name')} of no feature: {listing(unused)}."
            )
        if excluded := int(np.count_nonzero(found == 0)):
            notices.append(f"Excluded {counted(excluded, 'feature')} with the prior weight 0.")
        return np.where(places >= 0, self.values[places], typical)


def with_prior_weights(datasets: list[Any], given: Any) -> list[Any]:
    """Datasets of one matrix."""
    if given is None:
        return datasets
    notices: list[str] = []
    weights = GivenWeights.read(given).of(datasets[0].matrix.feature_names, notices)
    return [
        replace(
            dataset,
            prior_weights=weights,
            excluded=np.union1d(dataset.excluded, np.flatnonzero(weights == 0)).astype(np.int64),
            notices=[*dataset.notices, *notices],
        )
        for dataset in datasets
    ]
