"""Tables with a row for each feature, matched by name: prior weights, and annotations."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.io.cells import mostly_text
from ecap_dask.data.io.frames import is_numbered
from ecap_dask.data.io.table import Roles, plain
from ecap_dask.data.names import repeated
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted

_WEIGHTS = r"(prior)?weights?|prior|snpvar|w"
_PLACES = r"chr|chrom|chromosome|pos|position|bp|cm|a1|a2|ref|alt|(counted|effect|other)allele"
_ROLES = Roles(
    {"id": r"feature|variant(id)?|snp(id)?|rsid|id|name|marker(name)?|probe(id)?|gene(id)?"}
    | {"weight": _WEIGHTS, "place": _PLACES},
    hashed_rows=True,
)
_NO_NUMBER = "is missing or no finite number. Give a number, or remove the row."
_LEAST_MATCHED = 0.5


def read_by_feature(
    given: Any, what: str, notices: list[str], *, weights: bool = False
) -> tuple[pd.DataFrame, str]:
    """The columns of annotations, or that of ``weights``, as numbers by name; and the table's label.

    A file without a header has the name first.
    """
    given = pd.Series(given) if isinstance(given, Mapping) else given
    table = open_table(given.to_frame() if isinstance(given, pd.Series) else given, _ROLES, what)
    label, titles = table.label, table.header or [f"column {j + 1}" for j in range(table.width)]
    if table.width < 2:
        raise EcapError(f"{label} has one column. Give each feature's name, and then its values.")
    if twice := repeated(titles):
        raise EcapError(f"{label} has two columns called {listing(twice)}. Rename one.")
    ids = _ROLES.find(table.header).get("id", 0)
    columns = {title: j for j, title in enumerate(titles) if j != ids and title}  # R's row numbers have none
    if weights:
        columns = {
            title: j for title, j in columns.items() if re.fullmatch(_WEIGHTS, plain(title))
        } or columns
        if len(columns) != 1:
            raise EcapError(f"{label} has the columns {listing(columns)}. Call the weights `weight`.")
    else:
        columns = {title: j for title, j in columns.items() if not re.fullmatch(_PLACES, plain(title))}
        if words := [title for title, j in columns.items() if mostly_text(table.peek(j))]:
            notices.append(f"{label}: left out {listing(words)}, which hold text and not numbers.")
        if not (columns := {title: j for title, j in columns.items() if title not in words}):
            raise EcapError(
                f"{label} has no annotation beside its ids and positions. Add columns of numbers."
            )
    rows = table.read({"": ids, **columns})
    frame = pd.DataFrame(
        {title: rows.numbers(title) for title in columns}, pd.Index(rows.cells(""), dtype=object)
    )
    for title, values in frame.items():
        if len(wrong := np.flatnonzero(~np.isfinite(values))):
            cell, name = rows.cells(title)[wrong[0]], frame.index[wrong[0]]
            raise EcapError(
                f"{rows.place(wrong[0])}: the {title} {quoted(cell)} for {quoted(name)} {_NO_NUMBER}"
            )
    if frame.index.has_duplicates:
        frame = frame[~frame.reset_index(names="").duplicated().to_numpy()]
    if len(again := frame.index[frame.index.duplicated()]):
        raise EcapError(f"{label} has several rows for {listing(again.unique())}. Keep one for each.")
    notices += table.notices
    return frame, label


class GivenWeights(NamedTuple):
    """Prior weights as they were given. Without ``names`` they go by position."""

    label: str
    values: np.ndarray
    names: pd.Index | None
    notices: tuple[str, ...] = ()

    @classmethod
    def read(cls, given: Any) -> GivenWeights:
        notices: list[str] = []
        is_named = isinstance(given, str | os.PathLike | Mapping | pd.DataFrame)
        if is_named or (isinstance(given, pd.Series) and not is_numbered(given.index)):
            table, label = read_by_feature(given, "prior_weights", notices, weights=True)
            column, names = table.iloc[:, 0], table.index
        elif np.ndim(given) == 1:
            column, label, names = (
                pd.to_numeric(pd.Series(np.asarray(given)), errors="coerce"),
                "prior_weights",
                None,
            )
            if len(wrong := np.flatnonzero(~np.isfinite(column))):
                raise EcapError(
                    f"{label}: number {wrong[0] + 1}, {quoted(np.asarray(given)[wrong[0]])}, {_NO_NUMBER}"
                )
        else:
            raise EcapError("prior_weights must be a path, a Series by name, or a number for each feature.")
        if len(negative := np.flatnonzero((values := column.to_numpy(float)) < 0)):
            raise EcapError(
                f"{label} gives {quoted(column.index[negative[0]])} the weight {values[negative[0]]:g}. "
                "Weights are 0 or more: if these are logarithms, give their exponentials."
            )
        if not values.any():
            raise EcapError(f"{label} has no weight above 0, so no feature is left. Give some.")
        return cls(label, values, names, tuple(notices))

    def of(self, names: np.ndarray, notices: list[str], strict: bool = True) -> np.ndarray:
        """For these features. Unless ``strict``, most of them may lack a weight."""
        if self.names is None:
            if len(self.values) != len(names):
                raise EcapError(
                    f"{self.label} has {counted(len(self.values), 'value')} for "
                    f"{counted(len(names), 'feature')}. Give one for each, or give them by name."
                )
            return self.values
        notices += self.notices if strict else ()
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
