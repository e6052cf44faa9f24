"""Reading tables of responses and covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecap_dask.data.detect import Detected, Format, detect
from ecap_dask.data.limits import check_limits
from ecap_dask.data.locations import shown
from ecap_dask.data.names import loose
from ecap_dask.data.readers import anndata, annotated, plain, plink
from ecap_dask.data.readers.genotypes.samples import oxford_samples, psam_samples
from ecap_dask.data.samples.table import Table
from ecap_dask.data.store import StoreMatrix
from ecap_dask.data.text.cells import SPACE, as_cell, is_numeric, is_text
from ecap_dask.data.text.layout import find_layout
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing


def read_table(location: str, wanted: Sequence[str], prefix: str = "PHENO") -> Table:
    """A row for each sample. Columns without a header are called ``prefix`` 1, 2 and so on, as in PLINK 2."""
    found = detect(location)
    match found.format:
        case Format.TABLE:
            return _turned_if_needed(_text_table(found, wanted, prefix), wanted)
        case Format.PARQUET:
            return _turned_if_needed(_parquet_table(found.location), wanted)
        case Format.NPY:
            return _npy_table(found.location, wanted, prefix)
        case Format.GEO:
            samples = annotated.geo_samples(found.lines())[1]
        case Format.GCT:
            samples = annotated.gct_samples(found.lines())[1]
        case Format.PLINK:
            samples = plink.fam_samples(found.files()[2])
        case Format.PGEN:
            samples = psam_samples(found.files()[2])
        case Format.BGEN:
            samples = oxford_samples(found.files()[1])
        case Format.ANNDATA_HDF5 | Format.ANNDATA_ZARR:
            samples = anndata.anndata_samples(found.location, found.format is Format.ANNDATA_HDF5)
        case Format.STORE:
            samples = StoreMatrix(found.location).samples
        case _:
            raise EcapError(f"{location} holds no table of samples. Give a CSV with a column of sample ids.")
    return Table.of_samples(samples, shown(location))


def _text_table(found: Detected, wanted: Sequence[str], prefix: str) -> Table:
    layout = find_layout(found.lines(wanted), names=wanted)
    numbers, rows = [], []
    for number, line in layout.lines():
        numbers.append(number)
        rows.append(layout.cells(number, line))
        check_limits(len(rows), 0, layout.label)
    names = list(layout.header or [""] * layout.width)
    columns: list[Sequence[str]] = list(zip(*rows, strict=True))
    table = Table(layout.label, names, columns, lambda i, j: layout.place(numbers[i], j), layout.delimiter)
    table.notices = [*layout.source.notices, *layout.notices]
    if layout.header is None:
        _name_columns(table, _id_names(columns, layout.delimiter), wanted, prefix)
    plink_names = [name.lstrip("#").upper() for name in table.names[:2]]
    table.plink = plink_names == ["FID", "IID"] or (
        plink_names[0] == "IID" and layout.delimiter in "\t" + SPACE
    )
    if table.plink:
        table.names[: plink_names.index("IID") + 1] = plink_names[: plink_names.index("IID") + 1]
    return table


def _id_names(columns: list[Sequence[str]], delimiter: str) -> list[str]:
    """What the columns of ids are called, in a table without a header."""

    def may_be_ids(cells: Sequence[str]) -> bool:
        return not any(is_numeric(cell) and not cell.isdigit() for cell in cells)

    if len(columns) == 1 or not may_be_ids(columns[0]):
        return []
    if len(columns) > 2 and may_be_ids(columns[1]):
        distinct = len(set(columns[1])) == len(columns[1])
        in_families = len(set(columns[0])) < len(columns[0])
        spaced = delimiter in "\t" + SPACE
        if columns[0] == columns[1] or in_families or (distinct and (spaced or is_text(columns[1][0]))):
            return ["FID", "IID"]
    return ["id"]


def _name_columns(table: Table, id_names: list[str], wanted: Sequence[str], prefix: str) -> None:
    count = len(table.columns) - len(id_names)
    table.names = id_names + [f"{prefix}{i + 1}" for i in range(count)]
    table.aliases = {str(i + 1): len(id_names) + i for i in range(count)}
    if count == 1 and wanted and table.find(wanted[0]) is None:
        table.names[-1] = wanted[0]  # the only column of values must be the one asked for
    table.notices.append(f"{table.label} has no header, so its columns were read as {listing(table.names)}.")


def _parquet_table(location: str) -> Table:
    from ecap_dask.data.readers.parquet import open_parquet

    with open_parquet(location) as grid:
        columns = range(grid.width)
        categorical = frozenset(filter(grid.is_categorical, columns))
        plink = grid.header[:2] == ["FID", "IID"]
        return Table(
            grid.label, grid.header, [*map(grid.cells, columns)], grid.place, ",", plink, categorical
        )


def _npy_table(location: str, wanted: Sequence[str], prefix: str) -> Table:
    values, location = plain.load_npy(location), shown(location)
    if values.ndim not in (1, 2) or not values.size or values.dtype.kind not in "biuf":
        raise EcapError(f"{location} must hold numbers, a row for each sample; it has shape {values.shape}.")
    columns = [[*map(as_cell, column)] for column in np.reshape(values, (len(values), -1)).T.tolist()]
    table = Table(location, [], [*columns], lambda i, j: f"{location}, row {i + 1}, column {j + 1}")
    _name_columns(table, [], wanted, prefix)
    return table


def _turned_if_needed(table: Table, wanted: Sequence[str]) -> Table:
    """The table with samples in rows: transposed, if its first column names the wanted variable."""
    if (
        not wanted
        or table.find(wanted[0]) is not None
        or loose(wanted[0]) not in map(loose, table.columns[0])
    ):
        return table
    rows = list(zip(*table.columns[1:], strict=True))
    return replace(
        table,
        names=["", *table.columns[0]],
        columns=[table.names[1:], *rows],
        place=lambda i, j: table.place(max(j - 1, 0), i + 1),
        categorical=frozenset(),
    )
