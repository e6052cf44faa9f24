"""Kinships that list pairs of samples, read as sparse matrices. An absent pair is unrelated."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.ids import SampleIds
from ecap_dask.data.io.cells import is_text
from ecap_dask.data.io.lines import Line, LineSource
from ecap_dask.data.io.named_layout import fixed_layout
from ecap_dask.data.io.table import Roles, Table, plain
from ecap_dask.data.limits import MAX_SAMPLES
from ecap_dask.data.samples.kinship.matrix import Kinship, Values, from_array, other_size
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted

# The column of values by its title, with a sample's value with itself where the format leaves that out.
_MEASURES = {
    **{"kinship": 0.5, "kin": 0.5, "relatednessphi": 0.5, "pihat": 1.0, "propibd": 1.0},
    **dict.fromkeys(("relatednessajk", "relatedness", "value", "freq", "grm")),
}
_SAMPLE = "(?:i?id|indv?|sample(?:id)?|var)"
_ROLES = Roles(
    {"first": f"{_SAMPLE}[1a]|is?", "second": f"{_SAMPLE}[2b]|js?"}
    | {"first family": "fid1?", "second family": "fid2?"},
    ragged=True,
    hashed_rows=True,
)


@dataclass(frozen=True)
class PairTable:
    table: Table
    columns: dict[str, int]
    diagonal: float | None


def from_frame(frame: pd.DataFrame) -> Kinship | None:
    """None unless it lists pairs. Numbers alone are a matrix, if no column is called like a measure."""
    named = any(plain(name) in _MEASURES for name in frame)
    if not named and all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return None
    found = open_pairs(frame.reset_index(drop=True))
    return read_pairs([found], None) if found else None


def open_pairs(given: Any) -> PairTable | None:
    """None unless the table lists pairs: by its titles, or as two ids, perhaps in families, and a value."""
    table = open_table(given, _ROLES, "kinship")
    titles, columns = [*map(plain, table.header or ())], _ROLES.find(table.header)
    measure = next((name for name in _MEASURES if name in titles), "")
    if measure and {"first", "second"} <= columns.keys():
        return PairTable(table, columns | {"kinship": titles.index(measure)}, _MEASURES[measure])
    if table.width not in (3, 5) or not all(table.peek(table.width - 1)[:2]):
        return None
    ids = [*table.peek(0), *table.peek(1)]
    numbered = table.width == 3 and len(ids) > 8 and all(map(str.isdigit, ids))
    if not (ids and (numbered or all(map(is_text, table.peek(table.width - 2))))):
        return None
    roles = ["first", "second"] if table.width == 3 else ["first family", "first", "second family", "second"]
    return PairTable(table, {role: j for j, role in enumerate([*roles, "kinship"])}, _MEASURES.get(measure))


def read_pairs(sources: Sequence[PairTable], listed: SampleIds | None) -> Kinship:
    """Pairs of ids, or of places among the ``listed`` samples. KING spreads them over two files."""
    label, diagonal, places = sources[0].table.label, sources[-1].diagonal, dict[tuple[str, str], int]()
    ends, values = list[int](), []
    for rows in (rows for one in sources for rows in one.table.batches(one.columns, ["kinship"])):
        values.append(rows.numbers("kinship"))
        cure = "Correct it, or leave the pair out if they are not related."
        rows.refuse(~np.isfinite(values[-1]), "kinship", f"is not a number. {cure}")
        sides = (
            zip(rows.cells(f"{side} family"), rows.cells(side), strict=True) for side in ("first", "second")
        )
        ends += [places.setdefault(key, len(places)) for pair in zip(*sides, strict=True) for key in pair]
    if not places:
        raise EcapError(f"{label} lists no pairs, so no samples are related. Fit without a kinship.")
    families, names = map(list, zip(*places, strict=True))
    pairs = np.array(ends).reshape(-1, 2)
    ids, numbered = (
        SampleIds.in_families(families if any(families) else None, names),
        all(map(str.isdigit, names)),
    )
    if numbered and not ids.joined:
        numbers = np.array([int(name[:18]) for name in names])
        if listed and not set(names) <= set(listed.names):
            ids, pairs = listed, (numbers - min(numbers.min(), 1))[pairs]
            if pairs.max() >= len(ids.names):
                raise other_size(label, f"has the index {numbers.max():,}", "its id file", len(ids.names))
        else:
            order = np.argsort(numbers)
            ids, pairs = ids.take(order), np.argsort(order)[pairs]
    pairs, filled = _with_diagonal(pairs, np.concatenate(values), diagonal, ids.names, label)
    notices = [notice for source in sources for notice in source.table.notices]
    notices += [f"Read the pairs of {source.table.label} too." for source in sources[1:]]
    matrix = _mirrored(pairs, filled, ids.names, label)
    return Kinship(label, matrix, ids, ids, notices, diagonal, ordered=numbered)


def _with_diagonal(
    pairs: np.ndarray, values: np.ndarray, diagonal: float | None, names: list[str], label: str
) -> tuple[np.ndarray, np.ndarray]:
    lacking = np.setdiff1d(np.arange(len(names)), pairs[pairs[:, 0] == pairs[:, 1], 0])
    if len(lacking) and diagonal is None:
        raise EcapError(
            f"{label} does not pair {listing([names[i] for i in lacking])} with themselves, which could be "
            "0.5 or 1. Add those lines, or the header `ID1 ID2 KINSHIP` for 0.5 or `ID1 ID2 PI_HAT` for 1."
        )
    return np.r_[pairs, np.c_[lacking, lacking]], np.r_[values, np.full(len(lacking), diagonal or 0.0)]


def _mirrored(pairs: np.ndarray, values: np.ndarray, names: list[str], label: str) -> Values:
    """A pair may be listed either way round, or both."""
    from scipy.sparse import csr_array

    n, low, high = len(names), pairs.min(axis=1), pairs.max(axis=1)
    _, first, same = np.unique(low * n + high, return_index=True, return_inverse=True)
    if (differs := ~np.isclose(values, values[first][same], 1e-3, 1e-4, equal_nan=True)).any():
        k = differs.argmax()
        raise EcapError(
            f"{label} has both {values[first[same[k]]]:g} and {values[k]:g} for samples "
            f"{quoted(names[low[k]])} and {quoted(names[high[k]])}. List each pair once."
        )
    off = first[low[first] != high[first]]
    cells = np.r_[low[first], high[off]], np.r_[high[first], low[off]]
    return csr_array((np.r_[values[first], values[off]], cells), shape=(n, n))


def read_gcta_pairs(source: LineSource, ids: SampleIds, id_file: str, sparse: bool) -> Values:
    """Two indices first and the value last. The sparse form counts from 0, and omits zeros."""
    n, first, width = len(ids.names), int(not sparse), 3 if sparse else 4
    packed, count, ends, values = np.full(0 if sparse else n * (n + 1) // 2, np.nan), 0, [], []
    columns = {"first index": 0, "second index": 1, "kinship": width - 1}
    for rows in fixed_layout(source, width).batches(columns, columns):
        sides = np.column_stack([rows.numbers(role) - first for role in ("first index", "second index")])
        if len(wrong := np.argwhere(~((sides >= 0) & (sides < n) & (sides % 1 == 0)))):
            found = f"has the index {sides[tuple(wrong[0])] + first:,.12g} on line {rows.lines[wrong[0, 0]]}"
            raise other_size(source.label, found, id_file, n)
        low, high = np.sort(sides.astype(np.int64)).T
        if sparse:
            ends.append(np.c_[low, high])
            values.append(rows.numbers("kinship"))
        else:
            packed[high * (high + 1) // 2 + low] = rows.numbers("kinship")
        count += len(rows)
    if sparse:
        return _mirrored(np.concatenate(ends), np.concatenate(values), ids.names, source.label)
    if count != len(packed):
        raise other_size(source.label, f"has {counted(count, 'pair')}", id_file, n)
    return packed


def read_matrix_market(lines: Iterable[Line], label: str) -> Kinship:
    from scipy.io import mminfo, mmread

    content = "".join(f"{line}\n" for _, line in lines).encode()
    try:
        height, width, entries = mminfo(io.BytesIO(content))[:3]
        if max(height, width) > MAX_SAMPLES or entries > len(content):
            raise ValueError(f"it declares {entries:,} values for {height:,} by {width:,} samples")
        return from_array(mmread(io.BytesIO(content)), label)
    except EcapError:
        raise
    except (ValueError, OverflowError) as error:
        reason = str(error).rstrip(".")
        raise EcapError(f"{label} is damaged or cut short ({reason}). Copy it again.") from error
