"""The lists of samples that come with genotypes: .sample, .psam and .fam."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from ecap_dask.data.ids import SampleIds
from ecap_dask.data.io.cells import to_number
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.named_layout import fixed_layout, plink_header
from ecap_dask.data.matrix import Axis
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues, Rule
from ecap_dask.data.names import repeated, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

_NO_VALUE = ("NA", "NAN", "NONE")


def oxford_samples(location: str) -> Axis:
    """Of a .sample file. Its second line gives each column's type, 0 for the ids."""
    label, (names, *rows) = _rows(location)
    if not rows or rows[0][0] != "0":
        raise EcapError(
            f"{label} is no .sample file: below its header, a line that starts with 0 must give the "
            "columns' types. Add one, such as '0 0 0'."
        )
    types, n_ids = rows[0], 2 if names[1:2] and names[1].upper() in ("ID_2", "ID2", "IID") else 1
    names = [*["FID", "IID"][-n_ids:], *names[n_ids:]]
    table = _table(rows[1:], names, label)
    for name, kind in list(zip(names, types, strict=True))[n_ids:]:
        table[name] = _blanked(table[name], [])
        if kind == "D":
            table[name] = table[name].astype("category")
    return _axis(table)


def psam_samples(location: str, na_values: NaValues = NO_NA_VALUES) -> Axis:
    """Of a .psam file, which without a header is laid out as a .fam."""
    number, header = plink_header(TextFile(location), ("#FID", "#IID"))
    label, rows = _rows(location, len(header), number)
    names = [header[0].lstrip("#").upper(), *header[1:]] if header else _fam_columns(len(rows[0]))
    if "IID" not in names or len(rows[0]) != len(names):
        raise EcapError(f"{label} is no .psam file: its header must start with '#FID IID' or '#IID'. Add it.")
    return _plink_samples(rows, names, label, na_values)


def fam_samples(location: str, na_values: NaValues = NO_NA_VALUES) -> Axis:
    """Columns after the sixth, as GEMMA takes them, are PHENOTYPE2, PHENOTYPE3 and so on."""
    label, rows = _rows(location)
    if len(rows[0]) < 6:
        raise EcapError(f"{label} has {counted(len(rows[0]), 'field')} where 6 are expected. Copy it again.")
    return _plink_samples(rows, _fam_columns(len(rows[0])), label, na_values)


def _fam_columns(width: int) -> list[str]:
    return ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *(f"PHENOTYPE{j}" for j in range(2, width - 4))]


def _plink_samples(rows: list[list[str]], names: list[str], label: str, na_values: NaValues) -> Axis:
    table = _table(rows, names, label)
    for name in names:
        if name == "SEX":
            table[name] = table[name].str.upper().map({"1": "1", "M": "1", "2": "2", "F": "2"}).fillna("")
        elif name not in ("FID", "IID", "SID", "PAT", "MAT"):
            table[name] = _blanked(table[name], plink_codes(table[name], na_values.rule(name)))
    return _axis(table)


def plink_codes(cells: Iterable[str], rule: Rule) -> list[int]:
    """What is missing in a trait: −9, and 0 if it is case/control. With 1 and no 2, 0 is GEMMA's control."""
    found = {number for number in map(to_number, set(cells)) if number is not None and number == number} - {
        -9
    }
    return [] if not rule.guess else [-9, 0] if found <= {0, 1, 2} and found != {0, 1} else [-9]


def _rows(location: str, width: int = 0, skip: int = 0) -> tuple[str, list[list[str]]]:
    table = fixed_layout(TextFile(location, quoted_breaks=False), width, skip=skip, hashed_rows=True)
    return table.label, [table.cells(*line) for line in table.lines()]


def _table(rows: list[list[str]], names: list[str], label: str) -> pd.DataFrame:
    if twice := repeated(names):
        raise EcapError(f"{label} has two columns named {twice[0]!r}. Rename one of them.")
    if not rows:
        raise EcapError(f"{label} lists no samples. Copy it again.")
    return pd.DataFrame(rows, columns=names)


def _blanked(cells: pd.Series, codes: list[int]) -> pd.Series:
    return cells.mask(cells.str.upper().isin(_NO_VALUE) | cells.map(to_number).isin(codes), "")


def _axis(table: pd.DataFrame) -> Axis:
    return Axis(text_array(SampleIds.in_families(table.get("FID"), table["IID"]).names), table)
