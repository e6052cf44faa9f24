"""Zarr, Parquet and Excel files that mean more than their plain cells say."""

import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from pyarrow import parquet

from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.errors import EcapError
from tests.data.files import PHENOTYPES, X, assert_holds, load, read, said, values

REAL = np.array([[1.5, np.nan, 3], [4, 5, 6.25]])
PACKED = np.array([[-6, -32768, 0], [4, 8, 13]], "i2")
SCALING = {"scale_factor": 0.25, "add_offset": 3}
DIMENSIONS = {"_ARRAY_DIMENSIONS": ["sample", "gene"]}


@pytest.mark.parametrize(
    ("stored", "version", "fill", "attributes"),
    [
        (PACKED, 3, 0, SCALING | {"_FillValue": -32768}),
        (PACKED, 2, -32768, SCALING | DIMENSIONS),
        (PACKED, 3, 0, SCALING | {"missing_value": [-32768, 99]}),
        (np.nan_to_num(REAL, nan=-9999), 3, np.nan, {"_FillValue": "AAAAAICHw8A="}),
        (np.nan_to_num(REAL, nan=1e20).astype("f4"), 2, 1e20, DIMENSIONS),
        (
            np.array([[48, 255, 96], [128, 160, 200]], "u1").view("i1"),
            3,
            0,
            {"_Unsigned": "true", "scale_factor": 1 / 32, "_FillValue": -1},
        ),
    ],
)
def test_packed_zarr_is_unpacked(tmp_path, stored, version, fill, attributes):
    options = {"data": stored, "zarr_format": version, "fill_value": fill, "attributes": attributes}
    zarr.create_array(tmp_path / "X.zarr", **options)
    assert said(read(tmp_path / "X.zarr").notices, "unpacked", "is missing")
    for matrix in (read(tmp_path / "X.zarr"), as_matrix(zarr.create_array({}, **options))):
        np.testing.assert_array_equal(values(matrix), REAL)


def test_zarrs_own_fill_value_is_a_value(tmp_path):
    genotypes = np.array([[0, 1], [2, 0]], "i1")
    zarr.create_array(tmp_path / "X.zarr", data=genotypes, zarr_format=2, attributes=DIMENSIONS)
    np.testing.assert_array_equal(values(read(tmp_path / "X.zarr")), genotypes)


@pytest.mark.parametrize("name", ["sample", "tube", None])
def test_a_parquet_range_index_gives_the_ids(tmp_path, name):
    ids = pd.RangeIndex(101, 113, 2, name=name)
    X.set_axis(ids).to_parquet(tmp_path / "X.pq", row_group_size=4)
    PHENOTYPES.set_axis(ids)[["weight"]][::-1].to_parquet(tmp_path / "y.pq")
    assert "tube" not in parquet.read_schema(tmp_path / "y.pq").names
    dataset = load(tmp_path / "X.pq", tmp_path / "y.pq")
    assert_holds(dataset.matrix, X.set_axis(ids.astype(str)))
    np.testing.assert_array_equal(dataset.y, PHENOTYPES["weight"])


def test_a_parquet_range_index_names_features_in_rows(tmp_path):
    X.T.set_axis(pd.RangeIndex(1, 9, name="probe")).to_parquet(tmp_path / "X.pq", row_group_size=3)
    assert_holds(read(tmp_path / "X.pq", features_in="rows"), X.set_axis(list("12345678"), axis=1))


def test_a_range_index_that_no_longer_fits_is_left_out(tmp_path):
    table = pa.Table.from_pandas(X.set_axis(pd.RangeIndex(1, 7, name="sample")))
    parquet.write_table(table.slice(2), tmp_path / "X.pq")
    assert read(tmp_path / "X.pq", features_in="columns").sample_ids is None


@pytest.mark.slow
def test_a_parquet_footer_may_pass_thrifts_usual_limits(tmp_path):
    # Half a million columns pass them as this note does, but take a minute to write.
    table = pa.Table.from_pandas(X)
    with parquet.ParquetWriter(tmp_path / "X.pq", table.schema) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"note": "x" * 100_000_001})
    with pytest.raises(OSError, match="size limit"):
        parquet.ParquetFile(tmp_path / "X.pq")
    assert_holds(read(tmp_path / "X.pq", features_in="columns"), X)


def workbook(path, saved):
    """X with a formula in C3, whose cell has this type and value, as XML."""
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(draft := path.with_name("draft.xlsx"), engine="openpyxl") as writer:
        X.to_excel(writer, sheet_name="X", index_label="sample")
        writer.sheets["X"]["C3"] = "=1+1"
    with zipfile.ZipFile(draft) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            cell = '<c r="C3"{}><f>1+1</f>{}</c>'.format(*saved).encode()
            target.writestr(name, re.sub(rb'<c r="C3".*?</c>', cell, source.read(name)))
    return path


@pytest.mark.parametrize("value", ["", "<v/>", "<v>0</v>"])
def test_a_formula_without_a_saved_value_is_refused(tmp_path, value):
    with pytest.raises(EcapError, match=r"X\.xlsx.*'C3' have no saved value"):
        read(workbook(tmp_path / "X.xlsx", ("", value)))


@pytest.mark.parametrize(("saved", "expected"), [(("", "<v>2</v>"), 2), ((' t="str"', "<v></v>"), np.nan)])
def test_a_formula_gives_its_saved_value(tmp_path, saved, expected):
    frame = X.copy()
    frame.iloc[1, 1] = expected
    assert_holds(read(workbook(tmp_path / "X.xlsx", saved)), frame)
