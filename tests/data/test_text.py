"""Delimited text: ordinary mess changes nothing, and what is wrong is named."""

import bz2
import gzip

import numpy as np
import pandas as pd
import pytest

from ecap_dask.data import limits
from ecap_dask.errors import EcapError
from tests.data.files import (
    GENES,
    PHENOTYPES,
    SAMPLES,
    X,
    assert_holds,
    assert_is_the_clean_data,
    load,
    read,
    said,
    values,
    write,
)
from tests.data.mess import MESS


@pytest.mark.parametrize("mess", MESS)
@pytest.mark.parametrize("turned", [False, True])
def test_mess_changes_nothing(tmp_path, mess, turned):
    x = write(tmp_path / "X.txt", MESS[mess]((X.T if turned else X).to_csv(index_label="id")))
    y = write(tmp_path / "y.txt", MESS[mess](PHENOTYPES[::-1].to_csv(index_label="id")))
    assert_is_the_clean_data(load(x, y, covariates=["sex"]))


@pytest.mark.parametrize(
    "word",
    [
        "NA",
        "NaN",
        "nan",
        "null",
        "NULL",
        ".",
        "-",
        "#N/A",
        "n/a",
        " NA ",
        "",
        "[Not Available]",
        "[not applicable]",
        "'--",
    ],
)
def test_spellings_of_missing(tmp_path, word):
    gappy = PHENOTYPES.assign(weight=PHENOTYPES["weight"].mask(PHENOTYPES.index == "007"))
    gappy.loc["s6", "sex"] = None
    x, y = write(tmp_path / "X", X.to_csv(na_rep=word)), write(tmp_path / "y", gappy.to_csv(na_rep=word))
    dataset = load(x, y, covariates=["sex"])
    assert_holds(dataset.matrix, X)
    assert list(dataset.sample_ids) == SAMPLES[1:-1]
    assert said(dataset.notices, "1 sample without weight", "007")
    assert said(dataset.notices, "1 sample without sex", "s6")


def test_annotation_is_kept_and_repeated_names_made_distinct(tmp_path, y_csv):
    table = X.T.rename(index={"g3": "g1"})
    table.insert(0, "symbol", [f'Sym, "{j}"\nnote' for j in range(8)])
    table.insert(1, "chr", ["1"] * 7 + ["X"])
    table.insert(2, "start", range(100, 108))
    table["remark"] = "fine"
    dataset = load(write(tmp_path / "X.csv", table.to_csv(index_label="probe")), y_csv)
    assert_holds(dataset.matrix, X.rename(columns={"g3": "g1#2"}))
    assert dataset.matrix.annotations.iloc[7].tolist() == ['Sym, "7" note', "X", 107, "fine"]
    assert said(dataset.notices, "repeated", "g1")


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "features", [GENES, [str(j) for j in range(101, 109)], [f"{j}.25" for j in range(8)]]
)
def test_numbers_as_ids(tmp_path, turned, features):
    ids = ["3", "1", "2", "6", "05", "4"]
    frame = X.set_axis(ids).set_axis(features, axis=1)
    y = write(tmp_path / "y.csv", PHENOTYPES.set_axis(ids)[::-1].to_csv(index_label="id"))
    dataset = load(write(tmp_path / "X.csv", (frame.T if turned else frame).to_csv(index_label="id")), y)
    assert_holds(dataset.matrix, frame)
    np.testing.assert_array_equal(dataset.y, PHENOTYPES["weight"])


def test_numeric_annotation_and_wells_named_like_alleles(tmp_path):
    frame = X.set_axis(["A1", "A2", "A3", "B1", "B2", "B3"])
    table = frame.T.assign(gc=0.5, note="ok")[["gc", "note", *frame.index]]
    assert_holds(matrix := read(write(tmp_path / "X.csv", table.to_csv(index_label="gene"))), frame)
    assert list(matrix.annotations) == ["gc", "note"]


def test_ids_that_look_like_comments_and_counts_that_look_like_a_header(tmp_path):
    matrix = read(write(tmp_path / "X.csv", "#1,5,6,7\n# 9,9,9,9\n#2,1,2,3\n"), features_in="columns")
    assert (list(matrix.sample_ids), values(matrix).tolist()) == (["#1", "#2"], [[5, 6, 7], [1, 2, 3]])


def test_row_counter_is_neither_id_nor_feature(tmp_path):
    x = write(tmp_path / "X.csv", X.reset_index(names="sample").to_csv())
    y = write(tmp_path / "y.csv", PHENOTYPES[::-1].reset_index(names="mouse").to_csv())
    assert_is_the_clean_data(load(x, y, covariates=["sex"]))


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("table", [X.fillna(0), (X > 0).astype(int) + (X > 2)])
def test_first_column_of_values_is_not_taken_for_ids(tmp_path, header, table):
    matrix = read(write(tmp_path / "X.csv", table.to_csv(index=False, header=header)))
    assert matrix.sample_ids is None
    np.testing.assert_array_equal(values(matrix), table)


def test_orientation_is_assumed_aloud_or_given(tmp_path):
    path = write(tmp_path / "X.csv", X.T.to_csv())
    assert_holds(matrix := read(path), X)
    assert said(matrix.notices, "assumed", "in rows", "--features-in columns")
    assert_holds(matrix := read(path, features_in="columns"), X.T)
    assert not matrix.notices


def test_orientation_is_asked_for_when_both_sides_match(tmp_path, y_csv):
    square = write(tmp_path / "X.csv", X.iloc[:, :6].set_axis(SAMPLES, axis=1).to_csv())
    with pytest.raises(EcapError, match="--features-in"):
        load(square, y_csv)
    assert load(square, y_csv, features_in="rows").matrix.read(0, 1)[:, 0].tolist() == X.iloc[0, :6].tolist()


def test_samples_far_down_the_file_settle_the_orientation(tmp_path, y_csv):
    others = pd.DataFrame(1.5, [f"other{i}" for i in range(400)], GENES)
    dataset = load(write(tmp_path / "X.csv", pd.concat([others, X]).to_csv()), y_csv)
    assert dataset.rows.tolist() == list(range(400, 406))


def test_types_widen_when_a_late_row_needs_it(tmp_path, monkeypatch):
    monkeypatch.setattr("ecap_dask.data.io.text_table._BATCH_CHARACTERS", 10)
    monkeypatch.setattr("ecap_dask.data.matrix.spool.SLAB_BYTES", 8)
    rows = {"a": [0, np.nan, 2], "b": [-127, 1, 1], "c": [0.1, 1e300, np.nan]}
    for count, dtype in enumerate(["int8", "float32", "float64"], 1):
        frame = pd.DataFrame(rows, list("uvw")).iloc[:, :count]
        for table, features_in in ((frame, "columns"), (frame.T, "rows")):
            matrix = read(write(tmp_path / "X.csv", table.to_csv()), features_in=features_in)
            assert_holds(matrix, frame)
            assert matrix.dtype == dtype


HEAD = "sample,a,b,c\ns1,1,2,3\ns2,4,5,6\n"
LONG = HEAD + "".join(f"t{i},1,2,3\n" for i in range(300))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + "s3,7,oops,9\n", r"line 4, column 3 \('b'\): 'oops' is not a number"),
        (HEAD.replace("1,2", "oops,2") + "s3,7,8,9\n", r"line 2, column 2 \('a'\): 'oops'"),
        (LONG + "\ns3,7,8,1e\n", r"line 305, column 4 \('c'\): '1e'"),
        (LONG.replace(",2,", ",<LOD,", 250), r"line 2, column 3 \('b'\): '<LOD'"),
        (HEAD + "s3,7,-inf,9\n", "line 4, column 3.*infinite"),
        (HEAD + "s3,7,1e999,9\n", "line 4, column 3.*infinite"),
        (HEAD + "s3,7,8\n", "line 4.* has 3 fields where 4"),
        (LONG + "s3,7,8,9,10\ns4,1,2\n", "line 304.* has 5 fields where 4"),
        (LONG.replace("\n", ",\n") + "s3,7,9,\n", "line 304.* has 3 fields where 4"),
        ("id,a\ns1,1,5\ns2,2,25\n", "one field more than the header.*decimal commas"),
        ("id,a\ns1,1,2,3,4\ns2,5,6,7,8\ns3,1,3,5,7\n", "line 1 has 2 fields"),
        (HEAD + "s1,7,8,9\n", "repeated: 's1'"),
        (HEAD + ",7,8,9\n", "line 4.*no id"),
        (HEAD.replace(",b,", ",,"), "column 3.*does not name it"),
        (HEAD + '"s3,7,8,9\n', "line 4: a quotation mark"),
        (HEAD + "s3,7,\0\0\0", "line 4 has a NUL"),
        ("sample\ta\tb\ns1\t1,234\t5\ns2\t2\t7,500\n", "decimal mark or a thousands separator"),
        ("sample;a;b\ns1;1,5;2,5\ns2;2.25;3,5\n", "line 3, column 2.*decimal comma"),
        ("sample,a,b\ns1,low,high\ns2,high,low\n", "no column of numbers"),
        ("sample,a,b\n", "no rows"),
        ("", "empty"),
        (gzip.compress(LONG.encode())[:-20], "truncated"),
        (gzip.compress(LONG.encode())[:-8] + bytes(8), "damaged"),
        (bz2.compress(LONG.encode())[:-20], "truncated"),
        ("##fileformat=VCFv4.3\n#CHROM\tPOS\n", "should be the header"),
        ("<!doctype html>\n<html>", "web page"),
        (bytes(range(256)) * 3, "neither text nor"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_errors_name_the_file_and_the_place(tmp_path, content, message):
    with pytest.raises(EcapError, match=f"bad.csv.*{message}"):
        read(write(tmp_path / "bad.csv", content), features_in="columns")


def test_paths_that_are_no_matrix(tmp_path, x_csv):
    with pytest.raises(EcapError, match=r"no such file.*X\.csv"):
        read(tmp_path / "x.cvs")
    with pytest.raises(EcapError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(EcapError, match="twice"):
        read(x_csv, x_csv)


@pytest.mark.parametrize(
    ("limit", "message"),
    [("MAX_LINE_LENGTH", "line 1 is longer"), ("MAX_FEATURES", "8 features"), ("MAX_SAMPLES", "6 samples")],
)
def test_limits(x_csv, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(EcapError, match=message):
        read(x_csv)
