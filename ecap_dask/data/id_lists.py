"""Ids that the user lists, by hand or in files, as rows or columns of a matrix."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.ids import SampleIds, names_ids, positions
from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.io.locations import absolute, is_url
from ecap_dask.data.io.table import Roles
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import nearest
from ecap_dask.data.samples.pairing import rows_of
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing

Lookup = Callable[[Sequence[str]], np.ndarray]
_MOST_FILES = 1000
_MOST_COLUMNS = 6


def find_ids(
    given: Any, option: str, kind: str, matrix: Matrix, labels: np.ndarray | None, notices: list[str]
) -> np.ndarray:
    """The rows (``kind`` is sample) or columns (feature) that are listed, each once and ascending.

    An unknown id is an error. Only a file to keep or drop may hold others too, as lists for a cohort do.
    """
    own = matrix.feature_names if kind == "feature" else labels
    own = matrix.ids_of(np.arange(matrix.shape[0])) if own is None else own
    entries: list[Any] = [given] if isinstance(given, str | os.PathLike | int | np.integer) else list(given)
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != len(own):
            raise EcapError(f"{option} is a mask of {len(entries):,}, but X has {counted(len(own), kind)}.")
        by_label = isinstance(given, pd.Series) and set(map(as_cell, given.index)) == set(own)
        return np.flatnonzero(np.isin(own, [*map(as_cell, given.index[given])]) if by_label else entries)
    if kind == "feature" and not matrix.has_feature_names:
        entries = [f"x{entry}" if isinstance(entry, int | np.integer) else entry for entry in entries]
    look_up = partial(_columns_of if kind == "feature" else rows_of, keys=own.tolist())
    files = [entry for entry in entries if _is_file(entry)] if len(entries) <= _MOST_FILES else []
    ids = [as_cell(entry) for entry in entries if entry not in files]
    found = [look_up(ids)] if ids else [np.zeros(0, np.int64)]
    if unknown := [name for name, at in zip(ids, found[0], strict=True) if at < 0]:
        raise EcapError(
            f"{option} names {listing(unknown, 20)}, which is neither a {kind} of {matrix.label} nor a file. "
            f"{nearest(unknown[0], own[:100_000].tolist())}"
        )
    joined = (
        SampleIds.described(own, matrix.sample_annotations).joined if files and kind == "sample" else None
    )
    for file in map(os.fspath, files):
        ids, at = _from_file(file, look_up, joined)
        found.append(at[at >= 0])
        if unknown := [name for name, place in zip(ids, at, strict=True) if place < 0]:
            count, names = counted(len(unknown), "id"), listing(unknown, 20)
            said = f"{file} ({option}) has {count} that {matrix.label} lacks: {names}."
            if len(unknown) == len(ids) or option == "--condition":
                raise EcapError(f"{said} Its {kind}s are named like {listing(own[:3])}. Correct the list.")
            notices.append(said)
    return np.unique(np.concatenate(found))


def find_names(
    given: Any, option: str, has: Callable[[Sequence[str]], np.ndarray], label: str, notices: list[str]
) -> list[str]:
    """The listed variants, for a source that has too many to index. ``has`` says which names it knows."""

    def look_up(names: Sequence[str]) -> np.ndarray:
        return np.where(has(names), pd.factorize(np.array(names, object))[0], -1)

    entries: list[Any] = [given] if isinstance(given, str | os.PathLike) else list(given)
    files = [entry for entry in entries if _is_file(entry)] if len(entries) <= _MOST_FILES else []
    found = [as_cell(entry) for entry in entries if entry not in files]
    if unknown := [name for name, known in zip(found, has(found), strict=True) if not known]:
        raise EcapError(
            f"{option} names {listing(unknown, 20)}, which is neither a variant of {label} nor a file. Check "
            "its spelling."
        )
    for file in map(os.fspath, files):
        ids, at = _from_file(file, look_up, None)
        found += [name for name, place in zip(ids, at, strict=True) if place >= 0]
        if unknown := [name for name, place in zip(ids, at, strict=True) if place < 0]:
            said = (
                f"{file} ({option}) has {counted(len(unknown), 'id')} that {label} lacks: {listing(unknown)}."
            )
            if len(unknown) == len(ids) or option == "--condition":
                raise EcapError(f"{said} Correct the list.")
            notices.append(said)
    return sorted(set(found))


def _is_file(entry: Any) -> bool:
    if isinstance(entry, str):
        return is_url(entry) or os.path.isfile(absolute(entry))
    return isinstance(entry, os.PathLike)


def _columns_of(names: Sequence[str], keys: Sequence[str]) -> np.ndarray:
    codes, distinct = pd.factorize(np.array(names, dtype=object))
    return positions(distinct.tolist(), keys)[0][codes]


def _from_file(file: str, look_up: Lookup, joined: list[str] | None) -> tuple[list[str], np.ndarray]:
    """An id on each line, PLINK's FID and IID, a line of ids, or a table with a column of them."""
    table = open_table(file, Roles(ragged=True))
    rows = table.read({str(j): j for j in range(min(table.width, _MOST_COLUMNS))})
    if not len(rows):
        return [], np.zeros(0, np.int64)
    columns = [cells.tolist() for cells in map(rows.cells, rows.columns)]
    readings = [(ids, look_up(ids)) for ids in columns]
    if table.width > 1:
        if isinstance(table, TextTable):  # the ids may hold spaces or commas
            readings.append((whole := [line.strip(' \t"') for _, line in table.lines()], look_up(whole)))
        if joined and ((at := rows_of(SampleIds.in_families(*columns[:2]).joined or [], joined)) >= 0).any():
            readings = [(columns[1], at)]  # a family's id may be another sample's own
        elif len(rows) == 1:
            cells = [cell for j in range(table.width) for cell in table.peek(j) if cell]
            readings.insert(0, (cells, look_up(cells)))

    def merit(reading: tuple[list[str], np.ndarray]) -> tuple[bool, int]:
        ids, at = reading
        count = len(np.unique(at[at >= 0]))
        return count > 0 and at[0] < 0 and names_ids(ids[0]), count

    ids, at = max(readings, key=merit)
    titled = at[0] < 0 and len(ids) > 1 and (names_ids(ids[0]) or ids[0] in ("", "x", "0"))
    return (ids[1:], at[1:]) if titled else (ids, at)
