"""Matching the rows of a table to the samples of a matrix, by id."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecap_dask.data import ids
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import repeated, text_array
from ecap_dask.data.samples.table import Table
from ecap_dask.data.text.cells import is_numeric, is_text
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing

_ENDS_IN_ID = re.compile(r"(?:[ ._-]id|I[Dd])$")


@dataclass(frozen=True)
class Match:
    rows: np.ndarray
    """For each sample of the matrix its row in the table, or -1."""
    id_columns: list[int]
    notices: list[str]
    labels: np.ndarray | None = None
    """The table's ids, for a matrix that has none."""


def id_candidates(table: Table, wanted: Sequence[str]) -> dict[int, Sequence[str]]:
    """The columns that may hold sample ids."""
    if table.plink and table.names[0]:
        return {table.names.index("IID"): table.columns[table.names.index("IID")]}
    variables = {table.find(name) for name in wanted}
    filled = [j for j, cells in enumerate(table.columns) if any(cells)]
    found = {}
    for j in (j for j in filled if j not in variables):
        cells = table.columns[j]
        first = j == filled[0] and (not table.names[j] or not any(_is_measure(cell) for cell in cells))
        named = ids.names_ids(table.names[j]) or _ENDS_IN_ID.search(table.names[j])
        if first or named or (2 * sum(map(is_text, set(cells[:100]))) > len(cells[:100])):
            found[j] = cells
    return found


def possible_ids(table: Table, wanted: Sequence[str]) -> frozenset[str]:
    """Whatever in the table may be a sample's id, to look for in the matrix file."""
    candidates = id_candidates(table, wanted)
    proper = [cells for j, cells in candidates.items() if not ids.numbers_rows(table.names[j], cells)]
    pairs = _family_ids(table) or []
    return frozenset(pairs).union(*(proper or candidates.values())) - {""}


def match(table: Table, matrix: Matrix, wanted: Sequence[str]) -> Match:
    candidates = id_candidates(table, wanted)
    if matrix.sample_ids is None or not candidates:
        return _by_position(table, matrix, candidates)
    column, keys, own, how = _keys(table, matrix, candidates)
    if twice := [key for key in repeated(keys) if key]:
        second = [i for i, key in enumerate(keys) if key == twice[0]][1]
        raise EcapError(
            f"{table.place(second, column)}: sample ids are repeated: {listing(twice)}. "
            "Keep one row for each sample."
        )
    rows, other_case = ids.positions(own, keys)
    lacking = [key for key, row in zip(own, rows, strict=True) if row < 0]
    unused = [keys[row] or "(no id)" for row in np.setdiff1d(np.arange(len(keys)), rows)]
    if len(lacking) == len(own):
        raise _nothing_shared(table, matrix, keys)
    notices = [
        f"Matched {counted(len(own) - len(lacking), 'sample')} of {matrix.label} with {table.label} by {how}."
    ]
    if other_case:
        notices.append(f"These ids are in another letter case in {table.label}: {listing(other_case)}.")
    for dropped, has, lacks in ((lacking, matrix, table), (unused, table, matrix)):
        if dropped:
            notices.append(
                f"Dropped {counted(len(dropped), 'sample')} of {has.label} that {lacks.label} lacks: "
                f"{listing(dropped, 10)}."
            )
    notices[-1] += _near_miss(lacking, unused)
    id_columns = {column} | {j for j, n in enumerate(table.names) if table.plink and n in ("FID", "IID")}
    counters = {j for j, cells in candidates.items() if ids.numbers_rows(table.names[j], cells)}
    return Match(rows, sorted(id_columns | counters), notices)


def _keys(
    table: Table, matrix: Matrix, candidates: dict[int, Sequence[str]]
) -> tuple[int, Sequence[str], Sequence[str], str]:
    """The table's id column, the keys of its rows, those of the matrix's samples, and the keys' name."""
    assert matrix.sample_ids is not None
    own, described = matrix.sample_ids.tolist(), matrix.sample_annotations
    known = ids.Known(own)
    column = ids.choose_id_column(candidates, table.names.__getitem__, known)
    keys = candidates[column]
    if pairs := _family_ids(table):
        in_families = {"FID", "IID"} <= set(described)
        own_pairs = (
            (described["FID"].astype(str) + "_" + described["IID"].astype(str)).tolist()
            if in_families
            else own
        )
        if set(pairs) & set(own_pairs) and not (in_families and (described["FID"].astype(str) == "0").all()):
            return column, pairs, own_pairs, "FID and IID"
    if not known.among(keys):  # the table may go by another id of the matrix's, such as GEO's titles
        for name in (name for name in described if name == "title" or ids.names_ids(name)):
            other = described[name].astype(str).tolist()
            j = ids.choose_id_column(candidates, table.names.__getitem__, ids.Known(other))
            counter = ids.numbers_rows(table.names[j], candidates[j])
            if not (repeated(other) or counter or set(other).isdisjoint(candidates[j])):
                return j, candidates[j], other, f"the samples' {name!r}"
    name = table.names[column]
    obvious = not name or (len(candidates) == 1 and ids.names_ids(name))
    return column, keys, own, "id" if obvious else f"id (column {name!r})"


def _family_ids(table: Table) -> list[str] | None:
    if not (table.plink and "FID" in table.names):
        return None
    families, members = (table.columns[table.names.index(name)] for name in ("FID", "IID"))
    return [f"{family}_{member}" for family, member in zip(families, members, strict=True)]


def _by_position(table: Table, matrix: Matrix, candidates: dict[int, Sequence[str]]) -> Match:
    """Match rows in order, with a notice. This is refused if the matrix has ids."""
    n = matrix.shape[0]
    if matrix.sample_ids is not None:
        raise EcapError(
            f"{table.label} has no column of sample ids, and samples are never matched by position when "
            f"{matrix.label} has ids. Add a first column with ids such as {listing(matrix.sample_ids, 3)}."
        )
    if len(table) != n:
        raise EcapError(
            f"{matrix.label} has no sample ids, so {table.label} must have a row for each of its {n:,} "
            f"samples, in order; it has {len(table):,}. If X is the other way round, give --features-in."
        )
    columns = (
        [ids.choose_id_column(candidates, table.names.__getitem__, ids.NOTHING_KNOWN)] if candidates else []
    )
    for column in columns:
        keys = _family_ids(table) or list(candidates[column])
        if twice := repeated(keys):
            raise EcapError(
                f"{table.label}: sample ids are repeated: {listing(twice)}. Keep one row for each sample."
            )
        if set(keys) == {str(i) for i in range(n)} and not ids.numbers_rows("", keys):
            raise EcapError(
                f"{matrix.label} has no sample ids, and the ids of {table.label} are row numbers out of "
                "order, so it is unclear which rows belong together. Put the table in the order of X."
            )
    notice = (
        f"{matrix.label} has no sample ids, so its {counted(n, 'sample')} were matched with the rows of "
        f"{table.label} by position. Check that their order is the same."
    )
    return Match(np.arange(n), columns, [notice], text_array(candidates[columns[0]]) if columns else None)


def _is_measure(cell: str) -> bool:
    return is_numeric(cell) and not cell.isdigit()


def _nothing_shared(table: Table, matrix: Matrix, keys: Sequence[str]) -> EcapError:
    assert matrix.sample_ids is not None
    cure = _near_miss(matrix.sample_ids.tolist(), keys) or " Give both the same ids."
    if matrix.has_feature_names and pd.Index(matrix.feature_names).isin(keys).any():
        cure = (
            " Those name its features, so it is the wrong way round: read or convert it with --features-in."
        )
    return EcapError(
        f"{matrix.label} and {table.label} share no sample ids. "
        f"The first has {listing(matrix.sample_ids, 3)}; "
        f"the second has {listing(keys, 3)}.{cure}"
    )


def _near_miss(first: Sequence[str], second: Sequence[str]) -> str:
    """A sentence on two ids that differ only as spreadsheets and R change them."""

    def bare(key: str) -> str:
        return re.sub(r"^x(?=\d)|\.0$|[\W_]", "", key.casefold()).lstrip("0")

    spellings = {bare(key): key for key in first}
    for key in second:
        if bare(key) in spellings:
            return f" Ids must agree exactly, and {spellings[bare(key)]!r} is not {key!r}."
    return ""
