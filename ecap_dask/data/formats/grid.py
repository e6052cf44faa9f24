"""A matrix from any table: which way round it is, and which columns are ids, annotation and values."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pandas as pd

from ecap_dask.data import ids
from ecap_dask.data.formats.genotypes.samples import plink_codes
from ecap_dask.data.formats.hints import Hints, assumption
from ecap_dask.data.io.cells import bad_number, is_missing, is_numeric, is_text, mostly_text, typed_column
from ecap_dask.data.io.parquet import ParquetTable
from ecap_dask.data.io.table import Grid
from ecap_dask.data.limits import check_shape
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.spool import Spool, SpooledMatrix
from ecap_dask.data.names import loose, make_distinct, repeated, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_EDGE = 50
"""How many columns at the left may be told apart from values by their names alone."""
FEATURE_ANNOTATION = re.compile(
    r"#?(?:chr|chrom|chromosome)(?:.?name)?|pos|position|bp|mbp?|\(?c\)?m|(?:start|end|stop)(?:.?position)?|"
    r"strand|(?:gene.?)?(?:length|description|title)|ref|alt|counted|alleles?|maf|gweight",
    re.IGNORECASE,
)
_ALLELE = re.compile(r"[ACGTN]+|[A-Z0.*-]|NA|<.+>", re.IGNORECASE)
_PLACE = re.compile(r"#?chr(?:om(?:osome)?)? pos(?:ition)?", re.IGNORECASE)
_HAPMAP_COLUMNS = 11
_PLINK_RAW = ("FID", "IID", "SID", "PAT", "MAT", "SEX", "PHENOTYPE")


@dataclass
class ColumnRoles:
    rows_are_features: bool
    id_column: int | None
    text_columns: list[int]
    """Ascending: all that are not values, the ids included."""
    guessed: list[int] = field(default_factory=list)
    """Those among them that were judged by their first cells alone, and are checked once read."""
    notices: list[str] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)
    """What the format calls some of the text columns."""


def spooled(grid: Grid, plan: ColumnRoles, hints: Hints) -> tuple[Spool, dict[int, list[str]]]:
    """The values, and the cells of the text columns."""
    n_values, order = grid.width - len(plan.text_columns), -1 if plan.rows_are_features else 1
    if isinstance(grid, ParquetTable):
        check_shape((grid.n_rows, n_values)[::order], grid.label)
        if not plan.rows_are_features:
            spool = Spool(rows_are_features=True, folder=hints.folder)
            for values in grid.by_columns(plan.text_columns):
                spool.append(values)
            return spool, {j: grid.cells(j) for j in plan.text_columns}
    spool, n_rows = Spool(rows_are_features=plan.rows_are_features, folder=hints.folder), 0
    text: dict[int, list[str]] = {j: [] for j in plan.text_columns}
    for cells, values in grid.values(plan.text_columns):
        n_rows += len(values)
        check_shape((n_rows, n_values)[::order], grid.label)
        for column, more in zip(text.values(), cells, strict=True):
            column.extend(more)
        spool.append(values)
    return spool, text


def read_grid(grid: Grid, hints: Hints, plan: ColumnRoles | None = None) -> Matrix:
    plan = plan or _plan(grid, hints)
    plan.text_columns = sorted({*plan.text_columns, *grid.always_text})
    if len(plan.text_columns) == grid.width:
        example = f" (such as {grid.peek(grid.width - 1)[0]!r} at {grid.place(0, grid.width - 1)})"
        raise EcapError(
            f"{grid.label} has no column of numbers, only text{example}. Code the values as numbers."
        )
    spool, text = spooled(grid, plan, hints)
    matrix = SpooledMatrix(spool, grid.label)
    for column in plan.guessed:
        _confirm_text(grid, plan, column, text[column])
    row_ids = _take_row_ids(grid, plan, text, hints)
    if row_ids and not plan.rows_are_features and "" in row_ids:
        raise EcapError(
            f"{grid.place(row_ids.index(''), plan.id_column or 0)}: the sample has no id. Give it one."
        )
    table = _annotations(grid, plan, text)
    down = Axis(None if row_ids is None else text_array(name or "unnamed" for name in row_ids), table)
    across = Axis(np.delete(text_array(grid.header), plan.text_columns) if grid.header else None)
    if plan.rows_are_features and table is not None and "(C)M" in table:  # a .traw, which joins FID and IID
        parts = [name.split("_") for name in across.ids] if across.ids is not None else []
        if {*map(len, parts)} == {2}:
            across = Axis(across.ids, pd.DataFrame(parts, columns=["FID", "IID"], dtype=object))
    matrix.notices = [*grid.notices, *plan.notices]
    return matrix.with_axes(*((across, down) if plan.rows_are_features else (down, across)))


def _take_row_ids(
    grid: Grid, plan: ColumnRoles, text: dict[int, list[str]], hints: Hints
) -> list[str] | None:
    """The rows' ids, which leave ``text``. PLINK's columns stay there, read as those of a .fam are."""
    placed = plan.rows_are_features and _goes_by_place(grid, plan.id_column) and {0, 1} <= text.keys()
    if placed and (plan.id_column is None or repeated(text[0])):
        plan.names |= {0: "chromosome", 1: "position"}
        return [f"{chromosome}:{at}" for chromosome, at in zip(text[0], text[1], strict=True)]
    if plan.id_column is None:
        return None
    plink = {grid.name(j).lstrip("#").upper(): j for j in text}
    if plan.rows_are_features or "IID" not in plink:
        return text.pop(plan.id_column)
    plan.names |= {j: name for name, j in plink.items() if name in ("FID", "IID")}
    if "PAT" in plink and "SEX" in plink:
        text[plink["SEX"]] = [cell if cell in ("1", "2") else "" for cell in text[plink["SEX"]]]
    if (j := plink.get("PHENOTYPE")) is not None and 0 in plink_codes(
        text[j], hints.na_values.rule("PHENOTYPE")
    ):
        text[j] = ["" if cell == "0" else cell for cell in text[j]]
    if plan.id_column not in plan.names:
        return text.pop(plan.id_column)
    return ids.SampleIds.in_families(text[plink["FID"]] if "FID" in plink else None, text[plink["IID"]]).names


def _goes_by_place(grid: Grid, id_column: int | None) -> bool:
    """Whether rows have a chromosome and a position for an id, as vcftools writes them."""
    return id_column in (0, None) and bool(_PLACE.fullmatch(" ".join((grid.header or [])[:2])))


def _annotations(grid: Grid, plan: ColumnRoles, text: dict[int, list[str]]) -> pd.DataFrame | None:
    kept = [j for j, cells in text.items() if grid.name(j) or any(cells)]
    if len(plan.text_columns) == _HAPMAP_COLUMNS and plan.names.get(3) == "position":  # mostly left unused
        kept = [j for j in kept if not all(map(is_missing, text[j]))]
    names = [plan.names.get(j) or grid.name(j) or f"column {j + 1}" for j in kept]
    if {"COUNTED", "ALT"} <= set(names):  # PLINK's transposed text
        names = [{"COUNTED": "counted_allele", "ALT": "other_allele"}.get(name, name) for name in names]
    distinct, _ = make_distinct(np.array(names, dtype=object), grid.label)
    columns = {name: typed_column(text[j]) for name, j in zip(distinct, kept, strict=True)}
    return pd.DataFrame(columns) if columns else None


def _confirm_text(grid: Grid, plan: ColumnRoles, column: int, cells: list[str]) -> None:
    """Refuse a column that began like annotation but turned out to hold values."""
    numbers = [i for i, cell in enumerate(cells) if is_numeric(cell)]
    words = [i for i, cell in enumerate(cells) if is_text(cell)]
    beside_ids = column < len(plan.text_columns) and plan.text_columns[column] == column
    if not numbers or len(numbers) < len(words) * (1 if beside_ids else 0.05):
        return
    if words:
        raise bad_number(grid.place(words[0], column), cells[words[0]], ".")
    raise EcapError(
        f"{grid.place(numbers[0], column)} holds values, but the header does not name it. Name it."
    )


def fixed_plan(grid: Grid, hints: Hints) -> ColumnRoles | None:
    """For the tables whose format says what their columns are."""
    titles = [name.lower() for name in (grid.header or [])[:_HAPMAP_COLUMNS]]
    if grid.width > _HAPMAP_COLUMNS and titles[1:2] == ["alleles"] and titles[-1].startswith("qc"):
        return ColumnRoles(True, 0, list(range(_HAPMAP_COLUMNS)), names={2: "chromosome", 3: "position"})
    return _bimbam_plan(grid, hints)


def _bimbam_plan(grid: Grid, hints: Hints) -> ColumnRoles | None:
    """GEMMA's mean genotypes have no header. A row is a variant: its id, two alleles, and the dosages."""
    if grid.header or grid.width < 4 or hints.features_in == "columns":
        return None
    names, counted, other = map(grid.peek, range(3))
    alleles = [*counted, *other]
    if not all(map(_ALLELE.fullmatch, alleles)) or not mostly_text(alleles) or hints.sample_ids.among(names):
        return None
    if mostly_text(grid.peek(3)):
        return None
    notice = f"{grid.label}: read as BIMBAM mean genotypes, which count the first allele."
    return ColumnRoles(True, 0, [0, 1, 2], notices=[notice], names={1: "counted_allele", 2: "other_allele"})


def _plan(grid: Grid, hints: Hints) -> ColumnRoles:
    text = [j for j in grid.not_plain_numbers() if mostly_text(grid.peek(j))]
    first = next((j for j in range(grid.width) if grid.name(j) or any(grid.peek(j))), 0)
    named = [j for j in range(min(grid.width, _EDGE)) if ids.names_ids(grid.name(j))]
    candidates = sorted({first, *named, *text[:_EDGE]})
    rows_are_features, notices = _orientation(grid, hints, candidates)
    if first not in {*text, *named} and not _are_ids(grid, first, hints, rows_are_features):
        candidates.remove(first)
    sides = hints.feature_names, hints.sample_ids
    down, across = sides if rows_are_features else sides[::-1]
    id_column = _id_column(grid, candidates, first, down)
    certain = {*_annotation_by_name(grid, rows_are_features), *named, *({first} & {*candidates} - {*text})}
    if rows_are_features:
        certain |= _unlike_samples(grid, hints, max((j for j in {*certain, *text} if j < _EDGE), default=0))
    certain |= {id_column} if id_column is not None else set()
    unnamed = [j for j, name in enumerate(grid.header or ()) if not name]
    guessed = sorted({*text, *unnamed} - certain)
    # A column headed by a sample's id holds values, whatever they look like.
    columns = sorted(j for j in {*certain, *guessed} if j == id_column or grid.name(j) not in across)
    if kept := [grid.name(j) for j in columns if j != id_column and grid.name(j)]:
        notices.append(f"{grid.label}: kept as annotation, not as values: {listing(kept)}.")
    if id_column is not None and (name := grid.name(id_column)) and not ids.names_ids(name):
        cells = grid.peek(id_column)
        if all(map(is_numeric, cells)) and not (
            hints.sample_ids.among(cells) or _goes_by_place(grid, id_column)
        ):
            notices.append(f"{grid.label}: took the numbers in {name!r} as ids, not as values.")
    return ColumnRoles(rows_are_features, id_column, columns, [j for j in guessed if j in columns], notices)


def _id_column(grid: Grid, candidates: list[int], first: int, known: ids.Known) -> int | None:
    columns = {j: grid.peek(j) for j in candidates}
    if first not in columns:  # values come first, so a later column of text may be anything
        columns = {j: c for j, c in columns.items() if ids.names_ids(grid.name(j)) or known.among(c)}
    if len(columns) > 1 and known and not any(map(known.among, columns.values())):
        columns = dict(zip(columns, map(list, zip(*grid.scan(list(columns)), strict=True)), strict=True))
    return ids.choose_id_column(columns, grid.name, known) if columns else None


def _annotation_by_name(grid: Grid, rows_are_features: bool) -> list[int]:
    names = (grid.header or [])[:_EDGE]
    if rows_are_features:
        return [j for j, name in enumerate(names) if FEATURE_ANNOTATION.fullmatch(name)]
    names = [name.lstrip("#").upper() for name in names]
    return [j for j, name in enumerate(names) if name in _PLINK_RAW] if "IID" in names else []


def _unlike_samples(grid: Grid, hints: Hints, last_annotation: int) -> set[int]:
    """Leading columns that are annotation, going by a header in which only the samples' ids have digits."""
    numbered = [any(map(str.isdigit, name)) for name in (grid.header or [])[: 2 * _EDGE]]
    start = numbered.index(True) if True in numbered else 0
    if len(numbered) - start < 3 or not all(numbered[start:]):
        return set()
    return {j for j in range(start) if hints.sample_ids or j < last_annotation}


def _are_ids(grid: Grid, column: int, hints: Hints, rows_are_features: bool) -> bool:
    """Whether a first column of numbers names the rows."""
    cells, name = grid.peek(column), grid.name(column)
    distinct = len(set(cells)) > len(cells) / 2 and not any(map(is_missing, cells))
    known = hints.feature_names if rows_are_features else hints.sample_ids
    if grid.header and (not name or ids.numbers_rows(name, cells)):
        return True
    if name in hints.sample_ids or name in hints.feature_names or loose(name) in map(loose, hints.variables):
        return False
    if len(set(cells)) == len(cells) and known.among(cells) > len(cells) / 2:
        return True
    if not grid.header or grid.width == column + 1 or ids.shape(name) == ids.shape(grid.name(column + 1)):
        return False
    if rows_are_features and hints.sample_ids.among(grid.header):
        return True
    return distinct and all(cell.isdigit() for cell in cells)


def _orientation(grid: Grid, hints: Hints, candidates: list[int]) -> tuple[bool, list[str]]:
    """Whether rows are features, and a notice if that is a guess."""
    if hints.features_in:
        return hints.features_in == "rows", []
    corners = [grid.name(j) for j in candidates[:2]]
    by_corner = next(
        (ids.names_features(n) for n in corners if ids.names_samples(n) or ids.names_features(n)), None
    )
    for known, are_features in ((hints.sample_ids, False), (hints.feature_names, True)):
        down, across = _agreement(grid, candidates, known) if known else (0, 0)
        if down and across and by_corner is not None:
            return by_corner, []
        if down and across and max(down, across) < 1.5 * min(down, across):
            raise EcapError(
                f"{grid.label}: both its header and its row names match the "
                f"{'features of the fit' if are_features else 'sample ids'}. "
                "Say where the features are, with --features-in rows or --features-in columns."
            )
        if down or across:
            found = (down > across) == are_features
            notice = assumption(grid.label, found, "as the ids fit better so")
            return found, [notice] if down and across else []
    if hints.variables and not {*map(loose, hints.variables)}.isdisjoint(map(loose, grid.header or ())):
        return False, []
    return _guess(grid, hints, candidates[0], by_corner)


def _guess(grid: Grid, hints: Hints, first: int, by_corner: bool | None) -> tuple[bool, list[str]]:
    variables = {*map(loose, hints.variables)}
    if variables and any(loose(row[0]) in variables for row in grid.scan([first])):
        return True, []
    if by_corner is not None:
        return by_corner, [assumption(grid.label, by_corner, "going by the name of the id column")]
    likeness = ids.feature_likeness(grid.peek(first)) - ids.feature_likeness((grid.header or [])[-_EDGE:])
    if abs(likeness) > 0.5:
        return likeness > 0, [assumption(grid.label, likeness > 0, "going by the look of the names")]
    most = max(grid.width, hints.n_samples or 0, hints.n_features or 0)
    n_rows = sum(1 for _ in islice(grid.scan([first]), most + 1))
    n_columns = grid.width - mostly_text(grid.peek(first))
    if (by_count := hints.by_count(n_rows, n_columns)) is not None:
        return by_count, [assumption(grid.label, by_count, "going by its size")]
    return n_rows > n_columns, [assumption(grid.label, n_rows > n_columns, "the longer side")]


def _agreement(grid: Grid, candidates: list[int], known: ids.Known) -> tuple[float, float]:
    """Jaccard's index of the known names with the rows' names, and with the header."""
    header = grid.header or []
    across = known.among(header)
    down = max(known.among(grid.peek(j)) for j in candidates)
    n_rows = len(grid.peek(0))
    if not (down and not across) and not (not down and 2 * across > min(len(known), len(header))):
        found: list[set[str]] = [set() for _ in candidates]
        for n_rows, row in enumerate(grid.scan(candidates), 1):  # noqa: B007
            for cell, seen in zip(row, found, strict=True):
                if cell in known:
                    seen.add(cell)
        down = max(map(known.among, found))
    return down / (len(known) + n_rows - down), across / (len(known) + len(header) - across)
