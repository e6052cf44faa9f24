"""Where traits and variants lie. Everything here counts from 1, so a BED's starts move up by one."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.matrix import Matrix
from ecap_dask.data.readers.genotypes.variants import chromosome_key
from ecap_dask.data.reading.detect import detect
from ecap_dask.data.text.cells import SPACE, as_cell, is_missing, is_numeric, split, trimmed
from ecap_dask.data.text.lines import LineSource, TextFile
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted
from ecap_dask.scans.options import Region

_TITLES = {
    "chromosome": r"chr|chrom|chromosome|chromosomename|contig|seqnames?|seqid|chromosomescaffoldname",
    "position": r"pos|position|bp|tss|phenotypepos|transcriptionstartsitetss",
    "start": r"(chrom|gene|tx)?start(position|bp)?|left|s1",
    "end": r"(chrom|gene|tx)?end(position|bp)?|stop|right|s2",
}
_MOST_COLUMNS = 20  # a table of traits may double as that of their positions
_GROUPING = r"(?<=\d)[, '](?=\d{3}(?!\d))"
_FORM = "Give a BED, or a table with a name, then chromosome and position (or start and end)."


def _plain(label: object) -> str:
    """The same for ``chr1``, ``01`` and ``1``."""
    return re.sub(r"^(CHR(OM(OSOME)?)?_?)?0*(?=.)", "", as_cell(label).upper())


class Genome:
    """The columns of X in the order of their positions."""

    def __init__(self, chromosomes: Any, positions: Any) -> None:
        """Both have shape (p,). A column that lacks either lies in no region."""
        self.chromosomes = pd.Categorical([*map(as_cell, pd.unique(chromosomes))]).take(
            pd.factorize(chromosomes, use_na_sentinel=False)[0]
        )
        self.positions = pd.to_numeric(pd.Series(positions), errors="coerce").to_numpy(float, na_value=np.nan)
        codes, keys = pd.factorize(self.chromosomes.categories.map(_plain))
        codes = codes[self.chromosomes.codes]
        self._order = np.lexsort((self.positions, codes))
        self._sorted = self.positions[self._order]
        edges = np.searchsorted(codes[self._order], np.arange(len(keys) + 1)).tolist()
        self.extents = {key: range(*edges[code : code + 2]) for code, key in enumerate(keys) if key}

    @classmethod
    def of(cls, matrix: Matrix, given: Any, notices: list[str]) -> Genome:
        """From the table ``given``, or else from the annotations of the matrix."""
        if given is not None:
            places = read_positions(given, "variant_positions", matrix.feature_names, notices)
            return cls(places["chromosome"], places["start"])
        table = matrix.annotations
        found = _titled(list(table.columns))
        position = found.get("position", found.get("start"))
        if "chromosome" not in found or position is None:
            raise EcapError(
                f"{matrix.label} does not say where its variants lie, so it cannot be cut into windows. "
                "Give --variant-positions a table of variant, chromosome and position."
            )
        return cls(table.iloc[:, found["chromosome"]], table.iloc[:, position])

    def span(self, region: Region) -> range:
        """The region's variants, as places in the order of positions."""
        extent = self._extent(region.chromosome)
        positions = self._sorted[extent.start : extent.stop]
        return extent[positions.searchsorted(region.start) : positions.searchsorted(region.end, "right")]

    def columns(self, span: range) -> np.ndarray:
        """The span's columns of X, ascending."""
        return np.sort(self._order[span.start : span.stop])

    def why_empty(self, region: Region) -> str:
        if self._extent(region.chromosome):
            return f"X has no variant in {region}."
        return f"X has no chromosome {quoted(region.chromosome)}; it has {listing(self.extents)}."

    def _extent(self, chromosome: str) -> range:
        if (key := _plain(chromosome)) in self.extents:
            return self.extents[key]
        # PLINK's 23 is X and its 26 is MT, but not in a genome that has so many autosomes.
        numbered_on = any(other.isdigit() and int(other) > 26 for other in self.extents)
        for other, extent in self.extents.items():
            if chromosome_key(other) == chromosome_key(key) and not (numbered_on and other.isdigit()):
                return extent
        return range(0)


def read_positions(
    given: Any, what: str, names: Sequence[str] | np.ndarray, notices: list[str]
) -> pd.DataFrame:
    """``chromosome``, ``start`` and ``end`` for each of ``names``; missing for those that the table lacks."""
    label = os.fspath(given) if isinstance(given, str | os.PathLike) else what
    table, bed = _read(label) if isinstance(given, str | os.PathLike) else _from_frame(given, label)
    found = _titled(list(table.columns))
    if "position" in found:
        found["start"] = found["end"] = found["position"]
    others = [j for j in range(table.shape[1]) if j not in found.values()]
    if not {"chromosome", "start"} <= found.keys() or not others:
        raise EcapError(f"{label} has the columns {listing(table.columns)}. {_FORM}")
    # A table of genes may have both symbols and ids: take the column that the names are in.
    wanted = pd.Index(names, dtype=object)
    ids = max((table.iloc[:, j] for j in others), key=lambda column: column.isin(wanted).sum())
    if not (used := ids.isin(wanted)).any():
        raise EcapError(f"{label} has none of the names {listing(names, 3)}; it has {listing(ids, 3)}.")
    table, ids = table[used], ids[used]
    columns = {
        "chromosome": found["chromosome"],
        "start": found["start"],
        "end": found.get("end", found["start"]),
    }
    places = table.iloc[:, list(columns.values())].set_axis(list(columns), axis=1).set_axis(ids)
    places = checked(places, label, from_zero=bed and "position" not in found)
    places = places[~places.reset_index(names="name").duplicated().to_numpy()]
    if len(twice := places.index[places.index.duplicated()]):
        raise EcapError(f"{label} gives several positions for {listing(twice.unique())}. Keep one for each.")
    counting = "0, as in a BED" if bed and "position" not in found else "1"
    notices.append(f"{label}: positions count from {counting}.")
    if len(lacking := wanted[~wanted.isin(places.index)]):
        notices.append(f"{label} has no position for {counted(len(lacking), 'name')}: {listing(lacking)}.")
    return places.reindex(wanted)


def checked(places: pd.DataFrame, label: str, from_zero: bool) -> pd.DataFrame:
    """A table of ``chromosome``, ``start`` and ``end`` by name, with the last two as numbers from 1."""
    cells = places[["start", "end"]]
    numbers = (
        cells.astype(str)
        .replace(_GROUPING, "", regex=True)
        .apply(pd.to_numeric, errors="coerce")
        .astype(float)
    )
    blank = cells.astype(object).map(lambda cell: is_missing(as_cell(cell)))
    wrong = ~(blank | ((numbers % 1 == 0) & numbers.abs().lt(1e15) & (numbers >= 0))).all(axis=1).to_numpy()
    if (wrong := wrong | (numbers["start"] > numbers["end"]).to_numpy()).any():
        name, (start, end) = places.index[wrong][0], cells[wrong].iloc[0]
        raise EcapError(
            f"{label}: {quoted(name)} lies from {quoted(start)} to {quoted(end)}. Positions must be whole "
            "numbers of bases, and the start must not come after the end."
        )
    if from_zero:  # a BED's interval of no length, such as 5 to 5, stays at its end
        numbers["start"] = np.minimum(numbers["start"] + 1, numbers["end"])
    return numbers.assign(chromosome=places["chromosome"].to_numpy(object))


def _titled(titles: list[Any]) -> dict[str, int]:
    """The first column for each part of a position that these titles name."""
    plain = [re.sub(r"[\W_]", "", str(title).lower()) for title in titles]
    found = {
        part: [j for j, t in enumerate(plain) if re.fullmatch(form, t)] for part, form in _TITLES.items()
    }
    return {part: columns[0] for part, columns in found.items() if columns}


def _from_frame(frame: Any, label: str) -> tuple[pd.DataFrame, bool]:
    if not isinstance(frame, pd.DataFrame):
        raise EcapError(f"{label} must be a path or a data frame. {_FORM}")
    return frame.reset_index(allow_duplicates=True).astype(object).map(as_cell), False


def _read(location: str) -> tuple[pd.DataFrame, bool]:
    """The first columns of a file, and whether it is laid out as a BED: chromosome, start, end, name."""
    named_bed = bool(re.search(r"\.bed(\.\w+)?$", location, re.IGNORECASE))
    lines = TextFile(location) if named_bed else detect(location).lines()
    top, titles, delimiter = _header(lines) or (0, None, lines.delimiter)
    rows: list[list[str]] = []
    for number, line in lines:
        if number > top and not re.match(r"track |browser |#", line):
            delimiter = delimiter or _delimiter(line)
            cells = split(line, delimiter)[:_MOST_COLUMNS]
            if len(cells) < (len(rows[0]) if rows else 4 if named_bed else 3):
                raise EcapError(f"{location}, line {number} has only {counted(len(cells), 'field')}. {_FORM}")
            rows.append(cells[: len(rows[0])] if rows else cells)
    if not rows:
        raise EcapError(f"{location} holds no positions. {_FORM}")
    width = len(rows[0])
    if titles is None:
        if not (named_bed or (width == 3 and is_numeric(rows[0][2]))):
            raise EcapError(f"{location} has no header that names the chromosome and the position. {_FORM}")
        titles = ["chromosome", "start", "end", "name"] if named_bed else ["name", "chromosome", "position"]
    elif len(titles) == width - 1 and rows[0][-1]:  # R names every column but the first
        titles = ["", *titles]
    titles = [*titles, *[""] * width][:width]
    bed = [_titled(titles).get(part) for part in ("chromosome", "start", "end")] == [0, 1, 2]
    return pd.DataFrame(rows, columns=titles, dtype=object), bed or named_bed


def _header(lines: LineSource) -> tuple[int, list[str], str] | None:
    """The number, the titles and the delimiter of the first line that names the parts of a position."""
    for number, line in islice(lines, 200):
        delimiter = lines.delimiter or _delimiter(line)
        found = _titled(titles := trimmed(split(line, delimiter))[:_MOST_COLUMNS])
        if "chromosome" in found and not found.keys().isdisjoint({"position", "start"}):
            return number, titles, delimiter
    return None


def _delimiter(line: str) -> str:
    return next((mark for mark in "\t;,|" if mark in line), SPACE)
