"""Reading tables of responses and covariates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ecap_dask.data.formats import anndata, bare_arrays, geo_gct
from ecap_dask.data.formats.detect import Detected, Format, detect
from ecap_dask.data.formats.genotypes.samples import fam_samples, oxford_samples, psam_samples
from ecap_dask.data.io.cells import SPACE, as_cell, is_numeric, is_text
from ecap_dask.data.io.layout import find_layout
from ecap_dask.data.io.lines import Line
from ecap_dask.data.io.locations import shown
from ecap_dask.data.io.parquet import ParquetTable
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.data.limits import check_limits
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues
from ecap_dask.data.names import loosest
from ecap_dask.data.samples import bed, tassel
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_NAME_COLUMNS = 4
"""Where samples are in columns, one of this many leading columns names the variables."""


def read_table(
    location: str, wanted: Sequence[str], prefix: str = "PHENO", na_values: NaValues = NO_NA_VALUES
) -> SampleTable:
    """A row for each sample. Columns without a header are called ``prefix`` 1, 2 and so on, as in PLINK 2."""
    found = detect(location, "samples")
    if found.format is not Format.TABLE:
        return replace(_typed_table(found, wanted, prefix, na_values), na_values=na_values)
    layout = table_layout(found, wanted)
    lines = bed.wanted_lines(layout, wanted) if isinstance(layout, bed.BedLayout) else layout.lines()
    return table_of_lines(layout, lines, wanted, prefix, na_values)


def table_layout(found: Detected, wanted: Sequence[str] = ()) -> TextTable:
    """Where the header and the rows of a text table or a workbook are."""
    source = found.lines(wanted)
    return bed.layout_of(source) or tassel.layout_of(source) or find_layout(source, names=wanted)


def table_of_lines(
    layout: TextTable,
    lines: Iterable[Line],
    wanted: Sequence[str] = (),
    prefix: str = "PHENO",
    na_values: NaValues = NO_NA_VALUES,
) -> SampleTable:
    """The table of all of ``layout.lines()``, or of some."""
    numbers, rows = [], []
    for number, line in lines:
        numbers.append(number)
        rows.append(layout.cells(number, line))
        check_limits(len(rows), 0, layout.label)
    names = list(layout.header or [""] * layout.width)
    table = SampleTable(layout.label, names, [], lambda i, j: layout.at(numbers[i], j), layout.delimiter)
    table.notices, table.na_values = layout.notices, na_values
    if isinstance(layout, bed.BedLayout):
        return bed.traits(table, layout, rows)
    table.columns = list(zip(*rows, strict=True))
    if isinstance(layout, tassel.TasselLayout):
        return replace(table, categorical=layout.factors, missing_code=tassel.MISSING)
    if layout.header is None:
        table = _named(table, _id_names(table.columns, layout.delimiter), wanted, prefix)
    plink_names = [name.lstrip("#").upper() for name in table.names[:2]]
    table.plink = plink_names == ["FID", "IID"] or (
        plink_names[0] == "IID" and layout.delimiter in "\t" + SPACE
    )
    if table.plink:
        table.names[: plink_names.index("IID") + 1] = plink_names[: plink_names.index("IID") + 1]
    return _with_samples_in_rows(table, wanted)


def _typed_table(found: Detected, wanted: Sequence[str], prefix: str, na_values: NaValues) -> SampleTable:
    location = found.location
    match found.format:
        case Format.PARQUET:
            return _with_samples_in_rows(parquet_table(ParquetTable(location)), wanted)
        case Format.NPY:
            return _npy_table(location, wanted, prefix)
        case Format.GEO:
            samples = geo_gct.geo_samples(found.lines())[1]
        case Format.GCT:
            samples = geo_gct.gct_samples(found.lines())[1]
        case Format.PLINK:
            samples = fam_samples(found.files()[2], na_values)
        case Format.PGEN:
            samples = psam_samples(found.files()[2], na_values)
        case Format.BGEN:
            samples = oxford_samples(found.files()[1])
        case Format.ANNDATA_HDF5 | Format.ANNDATA_ZARR:
            samples = anndata.anndata_samples(found.location, found.format is Format.ANNDATA_HDF5)
        case Format.STORE:
            samples = StoreMatrix(found.location).samples
        case _:
            raise EcapError(f"{location} holds no table of samples. Give a CSV with a column of sample ids.")
    return SampleTable.of_samples(samples, shown(location))


def _id_names(columns: list[Sequence[str]], delimiter: str) -> list[str]:
    """What the columns of ids are called, in a table without a header."""

    def may_be_ids(cells: Sequence[str]) -> bool:
        return not any(is_numeric(cell) and not cell.isdigit() for cell in cells)

    def nearly_distinct(keys: Sequence[object]) -> bool:
        """A few repeats are a mistake in the ids, which is reported later."""
        return len(set(keys)) > 0.9 * len(keys) - 1

    if len(columns) == 1 or not may_be_ids(columns[0]):
        return []
    if len(columns) > 2 and may_be_ids(columns[1]) and nearly_distinct([*zip(*columns[:2], strict=True)]):
        distinct = len(set(columns[1])) == len(columns[1])
        in_families = len(set(columns[0])) < len(columns[0])
        spaced = delimiter in "\t" + SPACE
        if columns[0] == columns[1] or in_families or (distinct and (spaced or is_text(columns[1][0]))):
            return ["FID", "IID"]
    return ["id"] if is_text(columns[0][0]) or nearly_distinct(columns[0]) else []


def _named(table: SampleTable, id_names: list[str], wanted: Sequence[str], prefix: str) -> SampleTable:
    """A table without a header, with names for its columns."""
    count = len(table.columns) - len(id_names)
    named = replace(table, names=id_names + [f"{prefix}{i + 1}" for i in range(count)])
    named.aliases = {str(i + 1): len(id_names) + i for i in range(count)}
    if count == 1 and wanted and named.find(wanted[0]) is None:
        named.names[-1] = wanted[0]  # the only column of values must be the one asked for
    notice = f"{table.label} has no header, so its columns were read as {listing(named.names)}."
    named.notices = [*table.notices, notice]
    if id_names and not any(is_text(cell) for column in table.columns[: len(id_names)] for cell in column):
        named.without_ids = _named(table, [], wanted, prefix)
    return named


def parquet_table(table: ParquetTable, most_rows: int | None = None) -> SampleTable:
    check_limits(0 if most_rows else table.n_rows, 0, table.label)
    columns = [table.peek(j)[:most_rows] if most_rows else table.cells(j) for j in range(table.width)]
    categorical = frozenset(filter(table.is_categorical, range(table.width)))
    plink = table.header[:2] == ["FID", "IID"]
    return SampleTable(
        table.label, table.header, [*columns], table.place, ",", plink, categorical, notices=[*table.notices]
    )


def _npy_table(location: str, wanted: Sequence[str], prefix: str) -> SampleTable:
    values, path, location = bare_arrays.load_npy(location), location, shown(location)
    if values.ndim not in (1, 2) or not values.size or values.dtype.kind not in "biuf":
        raise EcapError(f"{location} must hold numbers, a row for each sample; it has shape {values.shape}.")
    columns = [[*map(as_cell, column)] for column in np.reshape(values, (len(values), -1)).T.tolist()]
    table = SampleTable(location, [], [*columns], lambda i, j: f"{location}, row {i + 1}, column {j + 1}")
    if ids := bare_arrays.samples_beside(path, len(values)):
        table.columns.insert(0, ids)
    return _named(table, ["id"] if ids else [], wanted, prefix)


def _with_samples_in_rows(table: SampleTable, wanted: Sequence[str]) -> SampleTable:
    """The table with samples in rows: transposed, if the wanted names are in a column and not the header."""
    if not wanted or table.find(wanted[0]) is not None:
        return table
    spellings = set(map(loosest, wanted if all(table.find(name) is None for name in wanted) else wanted[:1]))
    for j, cells in enumerate(table.columns[:_NAME_COLUMNS]):
        if (j == 0 or is_text(cells[0])) and not spellings.isdisjoint(map(loosest, cells)):
            return table.transposed(j)
    return table
