"""Kinships that list pairs of samples, read as sparse matrices. An absent pair is unrelated."""

from __future__ import annotations

import io
import math
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import SPACE, as_cell, decimal_mark, is_text, split, to_number, trimmed
from ecap_dask.data.io.lines import Line, LineSource
from ecap_dask.data.limits import MAX_SAMPLES
from ecap_dask.data.samples.kinship.matrix import Ids, Kinship, Values, from_array, other_size
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted

# The column of values by its name, with a sample's value with itself where the format leaves that out.
_MEASURES = {
    **{"kinship": 0.5, "kin": 0.5, "relatedness_phi": 0.5, "pi_hat": 1.0, "propibd": 1.0},
    **dict.fromkeys(("relatedness_ajk", "relatedness", "value", "freq", "grm")),
}
_COMMENT = re.compile(r"#(?!\d|[FI]?ID)", re.IGNORECASE)
_SAMPLE = re.compile(r"(?:i?id|indv?|sample(?:_?id)?)[_.]?[12ab]|var[12]|[ij](?:\.s)?")


@dataclass(frozen=True)
class _Columns:
    delimiter: str
    samples: Sequence[int]
    families: Sequence[int]
    value: int
    header: bool
    diagonal: float | None = None


@dataclass
class _FrameLines:
    frame: pd.DataFrame
    label: str = "kinship"
    delimiter: str | None = "\t"
    notices: list[str] = field(default_factory=list)

    def __iter__(self) -> Iterator[Line]:
        header = [self.frame.columns] if all(isinstance(name, str) for name in self.frame) else []
        rows = chain(header, self.frame.itertuples(index=False, name=None))
        return enumerate(("\t".join(map(as_cell, row)) for row in rows), 1)


def from_frame(frame: pd.DataFrame) -> Kinship | None:
    """None unless it lists pairs. Numbers alone are a matrix, if no column is called like a measure."""
    named = any(str(name).casefold() in _MEASURES for name in frame)
    if not named and all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return None
    source = _FrameLines(frame)
    return read_pairs([source], None) if lists_pairs(source) else None


def lists_pairs(source: LineSource) -> bool:
    return _columns(source) is not None


def _lines(source: LineSource) -> Iterator[Line]:
    return (line for line in source if not _COMMENT.match(line[1]))


def _columns(source: LineSource) -> _Columns | None:
    lines = [line for _, line in islice(_lines(source), 50)]
    if not lines or len(lines[-1]) > 2000:
        return None
    delimiter = source.delimiter or next((d for d in "\t;," if d in lines[-1]), SPACE)
    rows = [trimmed(split(line, delimiter)) for line in lines]
    names = [name.lstrip("#").casefold() for name in rows[0]]
    if rows[1:] and all(len(row) == len(names) + 1 for row in rows[1:]):  # R does not name its row names
        names.insert(0, "")
    measure = next((name for name in _MEASURES if name in names), "")
    samples = [j for j, name in enumerate(names) if _SAMPLE.fullmatch(name)]
    if measure and len(samples) == 2:
        families = [j for j, name in enumerate(names) if name in ("fid1", "fid2")]
        families = [names.index("fid")] * 2 if "fid" in names else families
        return _Columns(delimiter, samples, families, names.index(measure), True, _MEASURES[measure])
    width, body = len(rows[-1]), rows[1:]
    if width not in (3, 5) or not body or any(len(row) != width for row in body):
        return None
    whole = len(body) > width and all(row[0].isdigit() and row[1].isdigit() for row in body)
    if not ((whole and width == 3) or all(is_text(row[-2]) for row in body)):
        return None
    samples, families = ([0, 1], []) if width == 3 else ([1, 3], [0, 2])
    return _Columns(delimiter, samples, families, width - 1, is_text(rows[0][-1]), _MEASURES.get(measure))


def read_pairs(sources: Sequence[LineSource], listed: Ids | None) -> Kinship:
    """Pairs of ids, or of places among the ``listed`` samples. KING spreads them over two files."""
    label, places = sources[0].label, dict[tuple[str, str], int]()
    ends, values, diagonal = array("q"), array("d"), None
    for source in sources:
        if (columns := _columns(source)) is None:
            continue
        rows = ((number, split(line, columns.delimiter)) for number, line in _lines(source))
        top = [split(line, columns.delimiter)[columns.value :][:1] for _, line in islice(_lines(source), 200)]
        decimal = decimal_mark((cell for cells in top for cell in cells), columns.delimiter, source.label)
        diagonal, last = columns.diagonal, max(columns.value, *columns.samples)
        for number, cells in islice(rows, columns.header, None):
            value = to_number(cells[columns.value], decimal) if len(cells) > last else None
            if value is None or not math.isfinite(value):
                raise EcapError(
                    f"{source.label}, line {number} is not two samples and a number. Correct it, or leave it "
                    "out if they are not related."
                )
            values.append(value)
            for side, j in enumerate(columns.samples):
                key = cells[columns.families[side]] if columns.families else "", cells[j]
                ends.append(places.setdefault(key, len(places)))
    if not places:
        raise EcapError(f"{label} lists no pairs, so no samples are related. Fit without a kinship.")
    families, names = map(list, zip(*places, strict=True))
    pairs = np.array(ends).reshape(-1, 2)
    ids, numbered = Ids(names, families if any(families) else None), all(map(str.isdigit, names))
    if numbered and not ids.families:
        numbers = np.array([int(name[:18]) for name in names])
        if listed and not set(names) <= set(listed.names):
            ids, pairs = listed, (numbers - min(numbers.min(), 1))[pairs]
            if pairs.max() >= len(ids.names):
                raise other_size(label, f"has the index {numbers.max():,}", "its id file", len(ids.names))
        else:
            order = np.argsort(numbers)
            ids, pairs = Ids([names[i] for i in order]), np.argsort(order)[pairs]
    pairs, filled = _with_diagonal(pairs, np.array(values), diagonal, ids.names, label)
    notices = [notice for source in sources for notice in source.notices]
    notices += [f"Read the pairs of {source.label} too." for source in sources[1:]]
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


def read_gcta_pairs(source: LineSource, ids: Ids, id_file: str, sparse: bool) -> Values:
    """Two indices first and the value last. The sparse form counts from 0, and omits zeros."""
    n, first = len(ids.names), int(not sparse)
    ends, values = array("q"), array("d")
    packed, count = np.full(0 if sparse else n * (n + 1) // 2, np.nan), 0
    for count, (number, line) in enumerate(source, 1):  # noqa: B007
        cells = line.split()
        try:
            low, high = sorted((int(cells[0]) - first, int(cells[1]) - first))
            value = float(cells[2 if sparse else 3])
        except (ValueError, IndexError):
            raise EcapError(
                f"{source.label}, line {number} is not two indices and {'a' if sparse else 'a count and a'} "
                "value, as GCTA writes them. Copy the file again."
            ) from None
        if low < 0 or high >= n:
            raise other_size(source.label, f"has the index {high + first:,} on line {number}", id_file, n)
        if sparse:
            ends.extend((low, high))
            values.append(value)
        else:
            packed[high * (high + 1) // 2 + low] = value
    if sparse:
        return _mirrored(np.array(ends).reshape(-1, 2), np.array(values), ids.names, source.label)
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
