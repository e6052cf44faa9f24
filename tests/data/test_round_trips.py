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

from ecap_dask.data.convert import convert
from ecap_dask.data.reading.sources import as_matrix
from ecap_dask.errors import EcapError
from tests.data.files import PHENOTYPES, X, assert_holds, load, read, values, write, write_plink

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
