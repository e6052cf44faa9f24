"""Where traits and variants lie. Everything here counts from 1, so a BED's starts move up by one."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data import ids
from ecap_dask.data.formats.detect import Format, detect_table
from ecap_dask.data.formats.known import by_first_line, by_suffix, plain_name
from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.id_affixes import split_alleles
from ecap_dask.data.io.cells import as_cell, is_missing, is_numeric, to_position
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.locations import shown
from ecap_dask.data.io.table import Roles, plain
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import without_version
from ecap_dask.data.variants.genes import gene_positions
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted

_TITLES = {
    "chromosome": r"chr|chrom|chromosome|chromosomename|contig|seqnames?|seqid|chromosomescaffoldname",
    "position": r"pos|position|bp|tss|phenotypepos|transcriptionstartsitetss",
    "start": r"(chrom|gene|tx)?start(position|bp)?|left|s1",
    "end": r"(chrom|gene|tx)?end(position|bp)?|stop|right|s2",
}
_MOST_COLUMNS = 20  # a table of traits may double as that of their positions
_UNIT = re.compile(r"(pos|position|start|end)?(mb|kb)p?")
_ROLES = Roles(_TITLES | {"position": f"{_TITLES['position']}|{_UNIT.pattern}"}, ragged=True)
_BASES = {"mb": 10**6, "kb": 10**3}
_SIDE_CONTIG = re.compile(
    r"_(?:alt|fix|random|hap\d+|patch)$|^(?:chrUn|(?:CHR_)?HSCHR|N[TW]_)", re.IGNORECASE
)
_PLINK_MAPS = (".map", ".bim", ".pvar")
_MOST_CHROMOSOMES = 99
_FORM = "Give a BED, or a table with a name, then chromosome and position (or start and end)."


def positions_in(matrix: Matrix) -> tuple[pd.Series, np.ndarray]:
    """The chromosomes and positions that the annotations of a matrix give."""
    table = matrix.annotations
    found = _titled(list(table.columns))
    position = found.get("position", found.get("start"))
    if "chromosome" not in found or position is None:
        raise EcapError(
            f"{matrix.label} does not say where its variants lie, so it cannot be cut into windows. "
            "Give --variant-positions a table of variant, chromosome and position."
        )
    bases = table.iloc[:, position]
    if bases.dtype.kind not in "iu" or _unit(bases.name) > 1:
        bases = _in_bases(bases.set_axis(matrix.feature_names), matrix.label, _unit(bases.name))
    return table.iloc[:, found["chromosome"]], bases.to_numpy()


def read_positions(
    given: Any, what: str, names: Sequence[str] | np.ndarray, notices: list[str]
) -> pd.DataFrame:
    """``chromosome``, ``start`` and ``end`` for each of ``names``; missing for those that the table lacks."""
    label = shown(os.fspath(given)) if isinstance(given, str | os.PathLike) else what
    table, bed = _read(given, what, names, notices)
    found = _titled(list(table.columns))
    if "position" in found:
        found["start"] = found["end"] = found["position"]
    others = [j for j in range(table.shape[1]) if j not in found.values()]
    if not {"chromosome", "start"} <= found.keys() or not others:
        raise EcapError(f"{label} has the columns {listing(table.columns)}. {_FORM}")
    # A table of genes may have both symbols and ids: take the column that the names are in.
    wanted = pd.Index(names, dtype=object)
    spelt = [(j, _respelt(table.iloc[:, j], wanted)) for j in others]
    column, own = max(spelt, key=lambda found: found[1].isin(wanted).sum())
    if not (used := own.isin(wanted)).any():
        raise EcapError(f"{label} has none of the names {listing(names, 3)}; it has {listing(own, 3)}.")
    if len(changed := np.flatnonzero(own != table.iloc[:, column])):
        notices.append(
            f"Matched {counted(len(changed), 'name')} of {label} without the version or allele, such as "
            f"{quoted(table.iloc[changed[0], column])} for {quoted(own.iloc[changed[0]])}."
        )
    table, own = table[used], own[used]
    columns = {
        "chromosome": found["chromosome"],
        "start": found["start"],
        "end": found.get("end", found["start"]),
    }
    places = table.iloc[:, list(columns.values())].set_axis(list(columns), axis=1).set_axis(own)
    unit = _unit(table.columns[columns["start"]])
    places = checked(places, label, from_zero=bed and "position" not in found, unit=unit)
    places = places[~places.reset_index(names="name").duplicated().to_numpy()]
    aside = places["chromosome"].isin([*filter(_SIDE_CONTIG.search, places["chromosome"].unique())])
    if (copies := aside.to_numpy() & places.index.isin(places.index[~aside])).any():
        copied = listing(places.index[copies].unique())
        notices.append(f"{label}: left out the copies on alternative or unplaced contigs of {copied}.")
        places = places[~copies]
    if len(twice := places.index[places.index.duplicated()]):
        raise EcapError(f"{label} gives several positions for {listing(twice.unique())}. Keep one for each.")
    counting = "0, as in a BED" if bed and "position" not in found else "1"
    notices.append(f"{label}: positions count from {counting}{f', in units of {unit:,} bases' * (unit > 1)}.")
    if len(lacking := wanted[~wanted.isin(places.index)]):
        notices.append(f"{label} has no position for {counted(len(lacking), 'name')}: {listing(lacking)}.")
    return places.reindex(wanted)


def _respelt(own: pd.Series, wanted: pd.Index) -> pd.Series:
    """A column of names, with those that differ from a wanted one only by a decoration replaced by it."""
    if not len(lacking := wanted[~wanted.isin(own)].unique()):
        return own
    parts, offered = split_alleles(lacking.tolist()), own[~own.isin(wanted)].unique().tolist()
    bare = [part[0] for part in parts] if parts else lacking.tolist()
    found = ids.positions(bare, offered, (without_version,))[0]
    names = {offered[at]: name for name, at in zip(lacking, found, strict=True) if at >= 0}
    return own.map(lambda name: names.get(name, name)) if names else own


def _unit(title: object) -> int:
    found = _UNIT.fullmatch(plain(title))
    return _BASES[found[2]] if found else 1


def _in_bases(column: pd.Series, label: str, unit: int = 1) -> pd.Series:
    """Positions by name, as floats with NaN. 11.000 is read only beside the likes of 1.200.000."""
    cells = [*map(as_cell, column.tolist())]
    grouped = any(cell.count(".") > 1 and to_position(cell) for cell in cells)
    bases: list[float | None] = []
    for name, cell in zip(column.index, cells, strict=True):
        if unit > 1 and re.fullmatch(r"\d*[.,]?\d+", cell):
            bases.append(round(float(cell.replace(",", ".")) * unit))
        else:
            bases.append(to_position(cell.replace(".", ",") if grouped else cell))
        if bases[-1] is None and not is_missing(cell):
            raise EcapError(
                f"{label}: {quoted(name)} lies at {quoted(cell)}. Positions must be whole numbers of bases. "
                "Remove any points between thousands; if the unit is Mb or kb, call the column pos_Mb or "
                "pos_kb. A map in cM cannot be used."
            )
    return pd.Series(bases, column.index, float)


def checked(places: pd.DataFrame, label: str, from_zero: bool, unit: int = 1) -> pd.DataFrame:
    """A table of ``chromosome``, ``start`` and ``end`` by name, with the last two as numbers from 1."""
    cells = places[["start", "end"]]
    both = _in_bases(pd.concat([cells["start"], cells["end"]]), label, unit).to_numpy()
    numbers = pd.DataFrame(both.reshape(2, -1).T, places.index, cells.columns)
    if (wrong := ((numbers["start"] < 0) | (numbers["start"] > numbers["end"])).to_numpy()).any():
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
    bare = [unit[1] or "pos" if (unit := _UNIT.fullmatch(t)) else t for t in map(plain, titles)]
    order = sorted(range(len(titles)), key=lambda j: _unit(titles[j]))  # bases are the most exact
    found = {part: [j for j in order if re.fullmatch(form, bare[j])] for part, form in _TITLES.items()}
    return {part: columns[0] for part, columns in found.items() if columns}


def _read(
    given: Any, what: str, names: Sequence[str] | np.ndarray, notices: list[str]
) -> tuple[pd.DataFrame, bool]:
    """The first columns of a table, and whether it is a file laid out as a BED: chromosome, start, end."""
    location = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if location and (found := detect_table(location)).format is Format.TABLE and not found.workbook:
        source = TextFile(found.location, quoted_breaks=False, narrow=True)
        first = next((line for _, line in source if not line.startswith("#")), "")
        if (known := by_first_line(first) or by_suffix(location)) and ".gtf" in known.suffixes:
            return gene_positions(source, names), False
    table, named_bed = open_table(given, _ROLES, what), bool(re.search(r"(?i)\.bed(\.\w+)?$", location))
    width = min(table.width, _MOST_COLUMNS) if location else table.width
    if not len(rows := table.read({str(j): j for j in range(width)})):
        raise EcapError(f"{table.label} holds no positions. {_FORM}")
    for role, cells in rows.columns.items() if isinstance(table, TextTable) else ():
        if cells[0].is_valid and len(short := np.flatnonzero(cells.is_null())):
            raise EcapError(f"{rows.place(short[0])} has only {counted(int(role), 'field')}. {_FORM}")
    frame = pd.DataFrame({role: rows.cells(role) for role in rows.columns}, dtype=object)
    titles = table.header
    if location and (titles is None or (named_bed and "chromosome" not in _titled(titles))):
        titles = _usual_titles(frame, location, named_bed)
    if titles is None or (location and not _titled(titles)):
        raise EcapError(f"{table.label} has no header that names the chromosome and the position. {_FORM}")
    frame = frame.set_axis([*titles, *[""] * width][:width], axis=1)
    places = _titled(list(frame.columns))
    if "position" in places and plain_name(location).lower().endswith(_PLINK_MAPS):
        frame = frame[~frame.iloc[:, places["position"]].str.startswith("-")]  # PLINK skips those variants
    notices += table.notices
    bed = [places.get(part) for part in ("chromosome", "start", "end")] == [0, 1, 2]
    return frame, bool(location) and (bed or named_bed)


def _usual_titles(table: pd.DataFrame, location: str, named_bed: bool) -> list[str] | None:
    """For a file without a header."""
    width = table.shape[1]
    if width < (4 if named_bed else 3):
        raise EcapError(f"{shown(location)} has only {counted(width, 'field')} in a row. {_FORM}")
    if named_bed:
        return ["chromosome", "start", "end", "name"]
    if plain_name(location).lower().endswith(_PLINK_MAPS):
        return ["chromosome", "name", *["cM"] * (width in (4, 6)), "position"]
    second, third = table.iloc[:, 1].tolist(), table.iloc[:, 2].tolist()
    # In GEMMA's annotation file the second column is too large for chromosomes, and the third is not.
    if width <= 4 and all(cell.isdecimal() or is_missing(cell) for cell in second):
        high, low = (max(to_position(cell) or 0 for cell in cells) for cells in (second, third))
        if low <= _MOST_CHROMOSOMES < high and not any(
            "." in cell[1:] and is_numeric(cell) for cell in third
        ):
            return ["name", "position", "chromosome"]
    return ["name", "chromosome", "position"] if width == 3 and is_numeric(third[0]) else None
