import csv
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecap_dask.messages import printable, shorten
from ecap_dask.results import text
from ecap_dask.results.tsv import write_table


def written(table, separator="\t"):
    buffer = io.BytesIO()
    write_table(table, buffer, separator)
    return buffer.getvalue().decode()


def cells(table, separator="\t", split_at=None):
    return list(
        csv.reader(io.StringIO(written(table, separator), newline=""), delimiter=split_at or separator)
    )


@pytest.mark.parametrize(
    "name", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "\r=1", '=HYPERLINK("a")']
)
@pytest.mark.parametrize("separator", "\t,")
def test_a_name_is_never_a_formula(name, separator):
    assert cells(pd.DataFrame({name: [name]}), separator) == [[f"'{name}"], [f"'{name}"]]


@pytest.mark.parametrize(
    "name", ["-", "+", "-1.5e-3", "HLA-A", "a=b", "1415965_at", "β,γ", 'say "a"', "a\tb\nc"]
)
def test_other_names_are_written_exactly(name):
    assert cells(pd.DataFrame({"feature": [name], "n": [-1]}))[1] == [name, "-1"]


def test_a_spreadsheet_that_splits_at_commas_finds_no_formula():
    rows = cells(pd.DataFrame({"feature": ["a,=1+1"]}), split_at=",")
    assert rows[1] == ["a,=1+1"]


@given(st.lists(st.floats(allow_infinity=False), min_size=1, max_size=8))
def test_numbers_keep_every_digit(values):
    table = pd.DataFrame({"row": range(len(values)), "value": values})
    read = pd.read_csv(io.StringIO(written(table)), sep="\t", float_precision="round_trip", dtype=float)
    np.testing.assert_array_equal(read["value"], values)


def test_columns_of_mixed_and_missing_values():
    table = pd.DataFrame(
        {"chromosome": [1, "X", None], "kind": pd.Categorical(["=a", None, "b"]), "on": [True, False, True]}
    )
    assert cells(table)[1:] == [["1", "'=a", "True"], ["X", "NA", "False"], ["NA", "b", "True"]]


@given(st.text())
def test_printable_text_has_no_control_characters(name):
    assert not any(unicodedata.category(character) == "Cc" for character in printable(name))


@given(st.text(), st.integers(5, 40))
def test_shortened_names_fit(name, width):
    assert len(shorten(name, width)) <= width


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.12345, "0.123"), (-0.0, "0"), (123.4, "123"), (12345.6, "12,346"), (2e-7, "2.00e-07")],
)
def test_numbers_show_three_digits(value, shown):
    assert text.number(value) == shown


def test_no_probability_is_shown_as_certain():
    assert [text.probability(value) for value in (0, 0.5, 1)] == ["<0.001", "0.500", ">0.999"]


def test_folder_names_are_distinct_and_stay_inside_the_folder():
    names = [text.folder_name(name) for name in ("a b", "a/b", "a_b", "..", "../a", "", "β")]
    assert len(set(names)) == len(names)
    assert names[2] == "a_b"
    assert all(name and not set(name) & set("./\\ ") for name in names)


def test_columns_that_seldom_vary_are_written_as_any_others():
    rng = np.random.default_rng(0)

    def seldom(usual, others):
        return np.where(rng.random(500) < 0.05, others, usual)

    table = pd.DataFrame(
        {
            "a": seldom(0.0, rng.normal(size=500)),
            "b": seldom(np.nan, 1.5),
            "c": seldom(False, True),
            "dense": rng.normal(size=500),
            "d": seldom(-1, 3),
            "e": seldom(2.0, np.nan),
        }
    )
    write_table(table, file := io.BytesIO())
    read = pd.read_csv(io.BytesIO(file.getvalue()), sep="\t", float_precision="round_trip")
    pd.testing.assert_frame_equal(read, table, check_exact=True)
