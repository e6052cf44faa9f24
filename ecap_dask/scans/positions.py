"""Where traits and variants lie. Everything here counts from 1, so a BED's starts move up by one."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data import ids
from ecap_dask.data.decorated import split_alleles
from ecap_dask.data.formats.detect import detect
from ecap_dask.data.formats.known import by_first_line, by_suffix, plain_name
from ecap_dask.data.io.cells import SPACE, as_cell, is_missing, is_numeric, split, to_position, trimmed
from ecap_dask.data.io.lines import Line, LineSource, TextFile
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import without_version
from ecap_dask.data.variants.chromosomes import HUMAN_CODES, Naming, Side, plain_chromosome
from ecap_dask.data.variants.genes import gene_positions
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
_UNIT = re.compile(r"(pos|position|start|end)?(mb|kb)p?")
_BASES = {"mb": 10**6, "kb": 10**3}
_SIDE_CONTIG = re.compile(
    r"_(?:alt|fix|random|hap\d+|patch)$|^(?:chrUn|(?:CHR_)?HSCHR|N[TW]_)", re.IGNORECASE
)
_ACCESSION = re.compile(r"N[CTW]_\d+|CM\d{6}")
_MOST_CHROMOSOMES = 99
_FORM = "Give a BED, or a table with a name, then chromosome and position (or start and end)."


class Genome:
    """The columns of X in the order of their positions."""

    def __init__(self, chromosomes: Any, positions: Any) -> None:
        """Both have shape (p,). A column that lacks either lies in no region."""
        self.chromosomes = pd.Categorical([*map(as_cell, pd.unique(chromosomes))]).take(
            pd.factorize(chromosomes, use_na_sentinel=False)[0]
        )
        self.positions = pd.to_numeric(pd.Series(positions), errors="coerce").to_numpy(float, na_value=np.nan)
        self._side = Side.of(self.chromosomes, self.positions)
        self._naming = Naming.of(self._side, Side(frozenset("X")))
        self._arrange(self._naming)

    def meet(self, chromosomes: Any, positions: Any = None) -> list[str]:
        """Settle what 23 to 26 are, by the places that will be asked for too. Earlier spans become void."""
        other = Side.of(chromosomes, positions)
        naming, names = Naming.of(self._side, other), self._side.names | other.names
        if naming.aliases != self._naming.aliases:
            self._arrange(naming)
        self._naming = naming
        if coded := sorted(names & HUMAN_CODES.keys() & naming.aliases.keys()):
            read = ", ".join(f"{code} as {HUMAN_CODES[code]}" for code in coded)
            return [f"Read the chromosomes {read}, as PLINK numbers them in humans. If not, rename them."]
        return [f"Chromosomes 23 to 26 are taken for autosomes: {naming.against}."] if naming.against else []

    def _arrange(self, naming: Naming) -> None:
        codes, keys = pd.factorize(self.chromosomes.categories.map(naming.key))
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
        bases = table.iloc[:, position]
        if bases.dtype.kind not in "iu" or _unit(bases.name) > 1:
            bases = _in_bases(bases.set_axis(matrix.feature_names), matrix.label, _unit(bases.name))
        return cls(table.iloc[:, found["chromosome"]], bases.to_numpy())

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
        reason = f" 23 to 26 are taken for autosomes: {against}." if (against := self._naming.against) else ""
        if any(map(_ACCESSION.match, (plain_chromosome(region.chromosome), *self.extents))):
            reason += " Name them alike in both files, as `bcftools annotate --rename-chrs` does for a VCF."
        return f"X has no chromosome {quoted(region.chromosome)}; it has {self._listed}.{reason}"

    @cached_property
    def _listed(self) -> str:
        return listing(
            [name for name in dict.fromkeys(map(plain_chromosome, self.chromosomes.categories)) if name]
        )

    def _extent(self, chromosome: str) -> range:
        key = self._naming.key(chromosome)
        if (
            self._naming.doubtful
            and {"X": "25", "25": "X"}.get(key) in self.extents
            and key not in self.extents
        ):
            raise EcapError(
                "One file has a chromosome X and the other a chromosome 25, which is either an autosome or "
                "PLINK's code for the pseudoautosomal part of the human X. If it is that, rename it to X, as "
                "`plink2 --output-chr MT` does. If it is an autosome, leave out the traits on the other one."
            )
        return self.extents.get(key, range(0))


def read_positions(
    given: Any, what: str, names: Sequence[str] | np.ndarray, notices: list[str]
) -> pd.DataFrame:
    """``chromosome``, ``start`` and ``end`` for each of ``names``; missing for those that the table lacks."""
    label = os.fspath(given) if isinstance(given, str | os.PathLike) else what
    table, bed = _read(label, names) if isinstance(given, str | os.PathLike) else _from_frame(given, label)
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
    plain = [part[0] for part in parts] if parts else lacking.tolist()
    found = ids.positions(plain, offered, (without_version,))[0]
    names = {offered[at]: name for name, at in zip(lacking, found, strict=True) if at >= 0}
    return own.map(lambda name: names.get(name, name)) if names else own


def _unit(title: object) -> int:
    found = _UNIT.fullmatch(_bare(title))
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


def _bare(title: object) -> str:
    return re.sub(r"[\W_]", "", str(title).lower())


def _titled(titles: list[Any]) -> dict[str, int]:
    """The first column for each part of a position that these titles name."""
    plain = [unit[1] or "pos" if (unit := _UNIT.fullmatch(t)) else t for t in map(_bare, titles)]
    order = sorted(range(len(titles)), key=lambda j: _unit(titles[j]))  # bases are the most exact
    found = {part: [j for j in order if re.fullmatch(form, plain[j])] for part, form in _TITLES.items()}
    return {part: columns[0] for part, columns in found.items() if columns}


def _from_frame(frame: Any, label: str) -> tuple[pd.DataFrame, bool]:
    if not isinstance(frame, pd.DataFrame):
        raise EcapError(f"{label} must be a path or a data frame. {_FORM}")
    return frame.reset_index(allow_duplicates=True).astype(object).map(as_cell), False


def _read(location: str, names: Sequence[str] | np.ndarray) -> tuple[pd.DataFrame, bool]:
    """The first columns of a file, and whether it is laid out as a BED: chromosome, start, end, name."""
    named_bed = bool(re.search(r"\.bed(\.\w+)?$", location, re.IGNORECASE))
    lines = TextFile(location) if named_bed else detect(location, "positions").lines()
    first = next((line for _, line in lines if not line.startswith("#")), "")
    if (known := by_first_line(first) or by_suffix(location)) and ".gtf" in known.suffixes:
        return gene_positions(TextFile(location, quoted_breaks=False), names), False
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
    if titles is None and plain_name(location).lower().endswith((".map", ".bim", ".pvar")):
        # Their column of centimorgans may be left out. PLINK skips a variant whose position is negative.
        titles = ["chromosome", "name", *["cM"] * (width in (4, 6)), "position"]
        rows = [row for row in rows if not row[len(titles) - 1].startswith("-")]
    elif titles is None and not named_bed and _has_position_first(rows):
        titles = ["name", "position", "chromosome"]
    elif titles is None:
        if not (named_bed or (width == 3 and is_numeric(rows[0][2]))):
            raise EcapError(f"{location} has no header that names the chromosome and the position. {_FORM}")
        titles = ["chromosome", "start", "end", "name"] if named_bed else ["name", "chromosome", "position"]
    elif len(titles) == width - 1 and rows[0][-1]:  # R names every column but the first
        titles = ["", *titles]
    titles = [*titles, *[""] * width][:width]
    bed = [_titled(titles).get(part) for part in ("chromosome", "start", "end")] == [0, 1, 2]
    return pd.DataFrame(rows, columns=titles, dtype=object), bed or named_bed


def _has_position_first(rows: list[list[str]]) -> bool:
    """As in GEMMA's annotation file: the second column is too large for chromosomes, and the third is not."""
    if len(rows[0]) > 4 or not all(row[1].isdecimal() or is_missing(row[1]) for row in rows):
        return False
    second, third = (max((to_position(row[j]) or 0 for row in rows), default=0) for j in (1, 2))
    return third <= _MOST_CHROMOSOMES < second and not any(
        "." in row[2][1:] and is_numeric(row[2]) for row in rows
    )


def _header(lines: LineSource) -> tuple[int, list[str], str] | None:
    """The number, the titles and the delimiter of the first line that names the parts of a position."""
    for number, line in _top(lines):
        delimiter = lines.delimiter or _delimiter(line)
        found = _titled(titles := trimmed(split(line, delimiter))[:_MOST_COLUMNS])
        if "chromosome" in found and not found.keys().isdisjoint({"position", "start"}):
            return number, titles, delimiter
    return None


def _top(lines: LineSource) -> Iterator[Line]:
    """Any number of # lines, and then enough others to get past a title."""
    rest = iter(lines)
    for line in rest:
        yield line
        if not line[1].startswith("#"):
            break
    yield from islice(rest, 200)


def _delimiter(line: str) -> str:
    return next((mark for mark in "\t;,|" if mark in line), SPACE)
