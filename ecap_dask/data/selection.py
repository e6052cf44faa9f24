"""The samples and features that the user keeps, drops or conditions on."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ecap_dask.data.id_lists import find_ids
from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing

Dataset = TypeVar("Dataset", bound=Any)  # its module imports this one


_VARIANT_COLUMNS = ("chromosome", "position", "counted_allele", "other_allele", "ploidy")


@dataclass(frozen=True)
class Selection:
    """Each is None, an id, the path of a file of ids, a list of either, or a mask."""

    keep_samples: Any = None
    drop_samples: Any = None
    keep_features: Any = None
    drop_features: Any = None
    condition: Any = None

    def samples(self, matrix: Matrix, labels: np.ndarray | None, notices: list[str]) -> np.ndarray:
        """A mask over the rows. ``labels`` are the ids of a matrix that has none of its own."""
        return self._mask("sample", matrix, labels, notices)

    def applied(self, datasets: Sequence[Dataset]) -> list[Dataset]:
        """Datasets of one matrix, with fewer candidates, and the conditioned features as covariates."""
        if not datasets:
            return []
        matrix, notices = datasets[0].matrix, list[str]()
        unwanted, fixed = ~self._mask("feature", matrix, None, notices), np.zeros(0, np.int64)
        if self.condition is not None:
            fixed = find_ids(self.condition, "--condition", "feature", matrix, None, notices)
        if not (notices or len(fixed)):
            return list(datasets)
        unwanted[fixed] = True
        if unwanted.all():
            raise EcapError(f"No feature of {matrix.label} is left as a candidate. Keep more of them.")
        values, chosen = matrix.take_floats(fixed), []
        for dataset in datasets:
            dataset = replace(dataset, notices=[*dataset.notices, *notices])
            dataset = _conditioned(dataset, fixed, values[dataset.rows]) if len(fixed) else dataset
            chosen.append(replace(dataset, excluded=np.union1d(dataset.excluded, np.flatnonzero(unwanted))))
        return chosen

    def part_of(self, matrix: Matrix) -> Matrix:
        """The matrix with only the chosen samples and features."""
        notices: list[str] = []
        rows, columns = (
            np.flatnonzero(self._mask(kind, matrix, None, notices)) for kind in ("sample", "feature")
        )
        return _Part(matrix, rows, columns, notices) if notices else matrix

    def _mask(self, kind: str, matrix: Matrix, labels: np.ndarray | None, notices: list[str]) -> np.ndarray:
        mask = np.ones(matrix.shape[kind == "feature"], dtype=bool)
        for verb in ("keep", "drop"):
            if (given := getattr(self, f"{verb}_{kind}s")) is None:
                continue
            option, listed = f"--{verb}-{kind}s", np.zeros_like(mask)
            listed[find_ids(given, option, kind, matrix, labels, notices)] = True
            if kind == "feature" and matrix.has_feature_names:
                listed = _with_namesakes(listed, matrix.feature_names)
            left = mask & (listed if verb == "keep" else ~listed)
            if not left.any():
                raise EcapError(f"{option} leaves no {kind} of {matrix.label}. Check its list.")
            gone = np.flatnonzero(mask & ~left)
            ids = (
                matrix.names_of(gone)
                if kind == "feature"
                else matrix.ids_of(gone)
                if labels is None
                else labels[gone]
            )
            notices.append(f"{option} left out {counted(len(gone), kind)}: {listing(ids) or 'none'}.")
            mask = left
        return mask


EVERYTHING = Selection()


def _with_namesakes(listed: np.ndarray, names: np.ndarray) -> np.ndarray:
    """A name that a file repeats stands for all of them, though the later ones got ``#2`` and so on."""
    if later := [j for j, name in enumerate(names) if "#" in name]:
        chosen = set(names[listed])
        listed[[j for j in later if re.sub(r"#\d+$", "", names[j]) in chosen]] = True
    return listed


def _conditioned(dataset: Dataset, columns: np.ndarray, values: np.ndarray) -> Dataset:
    matrix, coding, gaps = dataset.matrix, dataset.coding, np.isnan(values)
    names = matrix.names_of(columns)
    if len(twice := [name for name in names if name in (dataset.response, *coding.names)]):
        raise EcapError(
            f"{listing(twice)} is in --condition, and is a response or covariate too. Name it once."
        )
    if (flat := ~(np.fmax.reduce(values) > np.fmin.reduce(values))).any():
        raise EcapError(
            f"{listing(names[flat])} does not vary among the samples of {dataset.response}, so there is "
            "nothing to condition on. Take it out of --condition."
        )
    means = np.nanmean(values, axis=0)
    known = matrix.annotations.iloc[columns].filter(_VARIANT_COLUMNS)
    records = tuple(
        {"feature": name, "mean": float(means[j]), **{key: as_cell(known[key].iloc[j]) for key in known}}
        for j, name in enumerate(names)
    )
    notice = f"Conditioned on {listing(names, 12)}: each is a covariate, and no candidate."
    return replace(
        dataset,
        covariates=np.hstack([dataset.covariates, np.where(gaps, means, values)]),
        coding=replace(coding, conditioned=records),
        notices=[*dataset.notices, notice],
    )


class _Part(Matrix):
    """Some rows and columns of another matrix. Those without ids are named by where they were."""

    def __init__(self, whole: Matrix, rows: np.ndarray, columns: np.ndarray, notices: list[str]) -> None:
        super().__init__((len(rows), len(columns)), whole.dtype, whole.label)
        self._whole, self._rows, self._columns = whole, rows, columns
        self.has_missing_code, self.in_memory = whole.has_missing_code, whole.in_memory
        self.notices = [*whole.notices, *notices]
        self.samples, self.features = whole.samples, whole.features
        if len(rows) < whole.shape[0]:
            self.samples = _some(whole.samples, whole.ids_of(rows), rows)
        if len(columns) < whole.shape[1]:
            self.features = _some(whole.features, whole.names_of(columns), columns)

    def read(self, start: int, stop: int) -> np.ndarray:
        # In pieces, since a few kept rows may come from very many.
        columns, step = self._columns[start:stop], self._whole.chunk_columns
        parts = [
            self._whole.take(columns[j : j + step])[self._rows] for j in range(0, max(len(columns), 1), step)
        ]
        return np.ascontiguousarray(np.hstack(parts))

    def row_blocks(self) -> Iterator[np.ndarray] | None:
        blocks = self._whole.row_blocks()
        return None if blocks is None else self._cut(blocks)

    def _cut(self, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        start = 0
        for block in blocks:
            rows = self._rows[(self._rows >= start) & (self._rows < start + len(block))] - start
            start += len(block)
            if len(rows):
                yield block[np.ix_(rows, self._columns)]


def _some(axis: Axis, ids: np.ndarray, chosen: np.ndarray) -> Axis:
    return Axis(ids, None if axis.table is None else axis.table.iloc[chosen].reset_index(drop=True))
