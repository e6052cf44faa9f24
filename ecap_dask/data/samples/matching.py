"""Matching the rows of a table to the samples of a matrix, by id."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ecap_dask.data import ids
from ecap_dask.data.ids import SampleIds
from ecap_dask.data.io.cells import is_numeric, is_text
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import repeated, text_array
from ecap_dask.data.samples.pairing import Pairing, match_samples, nothing_shared, pairing_notices, rows_of
from ecap_dask.data.samples.table import SampleTable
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


@dataclass(frozen=True)
class _Samples:
    """What a table is matched to: the samples of a matrix, or those of the table that names them for it."""

    ids: SampleIds
    label: str
    described: pd.DataFrame = field(default_factory=pd.DataFrame)


def id_candidates(table: SampleTable, wanted: Sequence[str]) -> dict[int, Sequence[str]]:
    """The columns that may hold sample ids."""
    if table.plink and table.names[0]:
        return {table.names.index("IID"): table.columns[table.names.index("IID")]}
    variables = {*map(table.find, wanted), *table.aliases.values()}
    filled = [j for j, cells in enumerate(table.columns) if any(cells)]
    found = {}
    for j in (j for j in filled if j not in variables):
        cells = table.columns[j]
        first = j == filled[0] and (not table.names[j] or _may_be_ids(cells))
        named = ids.names_ids(table.names[j]) or _ENDS_IN_ID.search(table.names[j])
        if first or named or _is_distinct_text(cells[:100]):
            found[j] = cells
    return found


def possible_ids(table: SampleTable, wanted: Sequence[str]) -> frozenset[str]:
    """Whatever in the table may be a sample's id, to look for in the matrix file."""
    candidates = id_candidates(table, wanted)
    proper = [cells for j, cells in candidates.items() if not ids.numbers_rows(table.names[j], cells)]
    pairs = families.joined or [] if (families := _in_families(table)) else []
    return frozenset(pairs).union(*(proper or candidates.values())) - {""}


def oriented(table: SampleTable, matrix: Matrix, own: np.ndarray | None = None) -> SampleTable:
    """The reading of a table that fits the samples of the matrix, whose ids are ``own`` if it has none."""
    own = matrix.sample_ids if own is None else own
    if own is None and table.without_ids:
        # A first column of ones is GEMMA's intercept, and beside BIMBAM genotypes no table has ids.
        for_gemma = "counted_allele" in matrix.annotations or set(table.columns[0]) == {"1"}
        return table.without_ids if for_gemma else table
    if own is None:
        in_columns = len(table) != matrix.shape[0] == len(table.columns) - 1 and not table.aliases
        return table.transposed() if in_columns and all(map(is_text, table.columns[0])) else table
    down = max(map(ids.Known(own).among, id_candidates(table, ()).values()), default=0)
    if len(table.names) <= down:  # which spares trying every spelling of every id against the header
        return table
    samples = set(rows_of(own.tolist(), table.names).tolist()) - {-1}
    if len(samples) <= max(down, 1):
        return table
    others = (j for j in range(len(table.columns)) if j not in samples)
    return table.transposed(next((j for j in others if _names_variables(table.columns[j], j)), None))


def _names_variables(cells: Sequence[str], column: int) -> bool:
    return all(cells) and not repeated(cells) and (column == 0 or all(map(is_text, cells)))


def match_all(
    tables: Sequence[SampleTable], matrix: Matrix, wanted: Sequence[str]
) -> list[tuple[SampleTable, Match]]:
    """Each table, the right way round, with its match.

    If the matrix has no ids, the last table gives the order of its samples, and the others go by its ids.
    """
    matched: list[tuple[SampleTable, Match]] = []
    leader = None
    for table in reversed(tables):
        table = oriented(table, matrix, text_array(leader.ids.names) if leader else None)
        found = match(table, matrix, wanted, leader)
        if found.labels is not None and not ids.numbers_rows("", found.labels.tolist()):
            leader = _Samples(_in_families(table) or SampleIds(found.labels.tolist()), table.label)
        matched.insert(0, (table, found))
    return matched


def match(table: SampleTable, matrix: Matrix, wanted: Sequence[str], leader: _Samples | None = None) -> Match:
    candidates = id_candidates(table, wanted)
    if not candidates and matrix.sample_ids is not None and len(table) and is_text(table.columns[0][0]):
        known = ids.Known(matrix.sample_ids)  # ids that repeat too often to look like ids are named as such
        candidates = {0: table.columns[0]} if known.among(table.columns[0]) else {}
    counters = {j for j, cells in candidates.items() if ids.numbers_rows(table.names[j], cells)}
    if (
        leader
        and set(candidates) == counters
        and all({*leader.ids.names} != {*candidates[j]} for j in counters)
    ):
        leader = None  # the table has no ids, only row numbers
    if not (leader or (matrix.sample_ids is not None and candidates)):
        return _by_position(table, matrix, candidates)
    described = matrix.sample_annotations
    samples = leader or _Samples(
        SampleIds.described(matrix.ids_of(np.arange(len(described))), described), matrix.label, described
    )
    column, pairing, how = _paired(table, samples, candidates)
    rows, _, keys = pairing
    if twice := [key for key in repeated(keys) if key]:
        second = [i for i, key in enumerate(keys) if key == twice[0]][1]
        raise EcapError(
            f"{table.place(second, column)}: sample ids are repeated: {listing(twice)}. "
            "Keep one row for each sample."
        )
    if (rows < 0).all():
        cure = "Give both the same ids."
        if matrix.has_feature_names and pd.Index(matrix.feature_names).isin(keys).any():
            cure = "Those name its features, so it is the wrong way round: give --features-in."
        raise nothing_shared(samples.ids.names, keys, samples.label, table.label, cure)
    matched = counted(int((rows >= 0).sum()), "sample")
    notices = [
        f"Matched {matched} of {samples.label} with {table.label} by {how}.",
        *pairing_notices(pairing, samples.label, table.label),
    ]
    return Match(rows, sorted({column} | _plink_id_columns(table) | counters), notices)


def _plink_id_columns(table: SampleTable) -> set[int]:
    return {j for j, name in enumerate(table.names) if table.plink and name in ("FID", "IID")}


def _paired(
    table: SampleTable, samples: _Samples, candidates: dict[int, Sequence[str]]
) -> tuple[int, Pairing, str]:
    """The table's id column, its rows' match with the samples, and what they were matched by."""
    own, described = samples.ids.names, samples.described
    known = ids.Known([*own, *map(ids.unmangled, own)])
    column = ids.choose_id_column(candidates, table.names.__getitem__, known)
    offered = _in_families(table) or SampleIds([*candidates[column]])
    pairing = match_samples(samples.ids, offered)
    if pairing.offered is offered.joined and (pairing.rows >= 0).any():
        return column, pairing, "FID and IID"
    if not known.among(candidates[column]):  # it may go by another id of the matrix's, such as GEO's titles
        for name in (name for name in described if name == "title" or ids.names_ids(name)):
            other = described[name].astype(str).tolist()
            j = ids.choose_id_column(candidates, table.names.__getitem__, ids.Known(other))
            counter = ids.numbers_rows(table.names[j], candidates[j])
            if not (repeated(other) or counter or set(other).isdisjoint(candidates[j])):
                return (
                    j,
                    match_samples(SampleIds(other), SampleIds([*candidates[j]])),
                    f"the samples' {name!r}",
                )
    name = table.names[column]
    obvious = not name or (len(candidates) == 1 and ids.names_ids(name))
    return column, pairing, "id" if obvious else f"id (column {name!r})"


def _is_distinct_text(cells: Sequence[str]) -> bool:
    """Numbers are told by a few cells, since a table may have thousands of traits."""
    return any(map(is_text, cells[:: len(cells) // 5 + 1])) and 2 * sum(map(is_text, set(cells))) > len(cells)


def _in_families(table: SampleTable) -> SampleIds | None:
    if not (table.plink and "FID" in table.names):
        return None
    return SampleIds.in_families(*(table.columns[table.names.index(name)] for name in ("FID", "IID")))


def _by_position(table: SampleTable, matrix: Matrix, candidates: dict[int, Sequence[str]]) -> Match:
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
    labels = None
    for column in columns:
        own = _in_families(table) or SampleIds([*candidates[column]])
        keys, labels = own.joined or own.names, text_array(own.names)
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
    counters = {j for j, cells in candidates.items() if ids.numbers_rows(table.names[j], cells)}
    return Match(np.arange(n), sorted({*columns, *counters} | _plink_id_columns(table)), [notice], labels)


def _may_be_ids(cells: Sequence[str]) -> bool:
    """False for measurements, and for a column of a few values that repeat, such as sex."""
    measured = any(is_numeric(cell) and not cell.removesuffix(".0").isdigit() for cell in cells)
    return not measured and 2 * len(set(cells)) > len(cells)
