"""Seeded property-based round trips: what is written is what is read, bit for bit."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ecap_dask import convert
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.errors import EcapError
from tests.data.files import (
    PHENOTYPES,
    X,
    assert_holds,
    assert_is_the_clean_data,
    load,
    read,
    values,
    write,
    write_plink,
)

CALLS = st.sampled_from([0.0, 1.0, 2.0, np.nan])
CELLS = [
    CALLS,
    st.integers(-200, 10**6).map(float),
    st.floats(allow_infinity=False, width=32),
    st.floats(allow_infinity=False),
]
NAMES = st.text("ab0 é中,;'\"#-.", max_size=6).map(lambda text: f"k{text}z")


@st.composite
def frames(draw):
    samples, features = (draw(st.lists(NAMES, min_size=2, max_size=7, unique=True)) for _ in range(2))
    cells = draw(arrays(float, (len(samples), len(features)), elements=draw(st.sampled_from(CELLS))))
    return pd.DataFrame(cells, samples, features)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    frame=frames(),
    turned=st.booleans(),
    dialect=st.sampled_from([(",", "."), ("\t", "."), (";", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", "NA", ".", "#N/A"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    corner=st.sampled_from(["", "id"]),
)
def test_text(frame, turned, dialect, encoding, line_end, missing, quoting, corner):
    text = (frame.T if turned else frame).to_csv(
        sep=dialect[0],
        decimal=dialect[1],
        lineterminator=line_end,
        na_rep=missing,
        quoting=quoting,
        index_label=corner,
    )
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, "X"), text.encode(encoding))
        assert_holds(read(path, features_in="rows" if turned else "columns", na_values="none"), frame)


@given(frame=frames(), turned=st.booleans())
def test_parquet_to_store(frame, turned):
    with tempfile.TemporaryDirectory() as folder:
        (frame.T if turned else frame).to_parquet(path := Path(folder, "X"))
        store = convert(
            path, Path(folder, "store"), features_in="rows" if turned else "columns", na_values="none"
        )
        assert_holds(as_matrix(store), frame)


@given(arrays(float, st.tuples(st.integers(1, 11), st.integers(1, 5)), elements=CALLS))
def test_plink(counts):
    pytest.importorskip("bed_reader")
    with tempfile.TemporaryDirectory() as folder:
        np.testing.assert_array_equal(values(read(write_plink(Path(folder, "g"), counts))), counts)


@given(
    counts=arrays(float, st.tuples(st.integers(3, 7), st.integers(3, 6)), elements=CALLS),
    calls=st.sampled_from(
        ["AA AG GG NN", "A R G N", "A/A G/A G/G ./.", "A H B -", "AA AB BB --", "0/0 0|1 1/1 ./."]
    ),
    layout=st.sampled_from(["rows", "columns", "hapmap", "parquet", "frame"]),
)
def test_calls_in_letters(counts, calls, layout):
    counts[:2] = [[1], [0]]  # so that both alleles show
    frame = pd.DataFrame(counts).add_prefix("rs").rename(index="s{}".format)
    letters = frame.fillna(3).map(lambda count: calls.split()[int(count)])
    with tempfile.TemporaryDirectory() as folder:
        path, side = Path(folder, "X"), "rows" if layout == "rows" else "columns"
        if layout == "hapmap":
            titles = ["alleles", "chrom", "pos", "strand", *"abcde", "QCcode"]
            described = pd.DataFrame([["NA", 1, 5, "+", *["NA"] * 6]], frame.columns, titles)
            described.join(letters.T).to_csv(path, sep="\t", index_label="rs#")
        elif layout == "parquet":
            letters.to_parquet(path)
        else:
            (letters.T if layout == "rows" else letters).to_csv(path)
        assert_holds(as_matrix(letters) if layout == "frame" else read(path, features_in=side), frame)


@given(arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 5)), elements=CALLS))
def test_vcftools_012(counts):
    frame = pd.DataFrame(counts).rename(index="s{}".format).iloc[::-1]
    frame.columns = [f"2:{j + 1}" for j in range(frame.shape[1])]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "out.012")
        frame.fillna(-1).astype(int).reset_index(drop=True).to_csv(path, sep="\t", header=False)
        write(Path(f"{path}.indv"), "\n".join(frame.index))
        write(Path(f"{path}.pos"), "\n".join(frame.columns).replace(":", "\t"))
        assert_holds(read(path), frame)
        write(Path(f"{path}.indv"), "\n".join([*frame.index, "more"]))
        with pytest.raises(EcapError, match="do not belong together"):
            read(path)


REMARKS = ["# made by hand", "##x=1", "#q2:types|numeric|categorical", "#STRING|STRING|STRING", "#"]


@settings(max_examples=40)
@given(
    above=st.lists(st.sampled_from([*REMARKS, "#1|1|1"]), max_size=4),
    below=st.lists(st.sampled_from([*REMARKS, "#scale|1|1"]), max_size=3),
    corner=st.sampled_from(["sample", "#SampleID", "#id", "cow"]),
    delimiter=st.sampled_from("\t,"),
)
def test_a_header_among_remarks(above, below, corner, delimiter):
    header, *rows = PHENOTYPES.to_csv(sep="|", index_label=corner).splitlines()
    above = [line for line in above if corner[0] != "#" or line != "#1|1|1"]
    text = "\n".join([*above, header, *below, *rows]).replace("|", delimiter)
    with tempfile.TemporaryDirectory() as folder:
        x, y = write(Path(folder, "x"), X.to_csv()), write(Path(folder, "y"), text)
        assert_is_the_clean_data(load(x, y, covariates=["sex"]))
        write(Path(y), "\n".join(line.rpartition(delimiter)[0] or line for line in text.splitlines()))
        with pytest.raises(EcapError, match="no response 'height'"):
            load(x, y, "height")


@pytest.mark.slow
@settings(max_examples=200)
@given(
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 40), st.text(',\t;"\n #.-e1', max_size=3)), max_size=4
    ),
    which=st.sampled_from("xy"),
)
def test_a_garbled_file_is_read_or_refused_but_never_crashes(edits, which):
    texts = {"x": X.to_csv(), "y": PHENOTYPES.to_csv()}
    for where, length, new in edits:
        at = int(where * len(texts[which]))
        texts[which] = texts[which][:at] + new + texts[which][at + length :]
    with tempfile.TemporaryDirectory() as folder:
        try:
            dataset = load(*(write(Path(folder, name), text) for name, text in texts.items()))
        except EcapError as error:
            assert folder in str(error) or "No sample is left" in str(error)
        else:
            assert len(dataset.y) == len(dataset.rows) <= dataset.matrix.shape[0]
