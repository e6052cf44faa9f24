"""A line to cells, and cells to numbers."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ecap_dask.data import limits
from ecap_dask.errors import EcapError
from ecap_dask.messages import quoted

SPACE = " "
"""As a delimiter: any run of spaces and tabs."""
MISSING = frozenset(
    {"", "na", "n/a", "nan", "-nan", "null", ".", "-", "–", "—", "#n/a", "#na", "<na>", "\\n", "--", "'--"}
    | {f"[not {word}]" for word in ("available", "applicable", "evaluated", "reported", "submitted")}
    | {f"[{word}]" for word in ("unknown", "discrepancy", "pending", "completed")}
)
"""In lower case. The words in brackets are those of TCGA's clinical tables, and the two dashes the GDC's."""
MISSING_SPELLINGS = sorted(
    {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"}
)
_PLAIN = r"(?:\d+{point}?\d*|{point}\d+)(?:[eE][+-]?\d+)?"
# Digits in groups count only where they cannot be a fraction: 1,234.5 and 1,234,567, but not 1,234.
_GROUPED = (
    r"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+{point}\d+|(?:{group}\d{{3}}){{2,}}"
    r"|(?:[ '’]\d{{3}})+(?:{point}\d+)?)"
)
_NUMBER = {
    mark: re.compile(
        f"[+-]?(?:{_PLAIN}|{_GROUPED})".format(point=re.escape(mark), group=re.escape(group)), re.ASCII
    )
    for mark, group in (".,", ",.")
}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPS = re.compile(r"[1-9]\d{0,2}(?:(?:[, '’]\d{3}){1,5}|(?:\.\d{3}){2,5})", re.ASCII)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes and stray spaces."""
    if '"' not in line:
        return line.split() if delimiter == SPACE else [*map(str.strip, line.split(delimiter))]
    if delimiter == SPACE:
        return [bare or quoted.replace('""', '"').strip() for quoted, bare in _WORD.findall(line)]
    if len(line) > csv.field_size_limit():
        csv.field_size_limit(limits.MAX_LINE_LENGTH)
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def declared_delimiter(line: str) -> str | None:
    """From the first line that Excel understands, such as ``sep=;``."""
    return declared[1] if (declared := re.fullmatch(r'"?sep=(.)"?\W*', line, re.IGNORECASE)) else None


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators make."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def as_cell(value: object) -> str:
    """A value of a typed format as text that reads back exactly. The id 7.0 is ``7``."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return str(int(value) if isinstance(value, bool) else value).strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The value of a cell: NaN if it is missing, None if it is text."""
    cell = cell.replace("−", "-")
    if _NUMBER[decimal].fullmatch(cell):
        return float(re.sub("[., '’]".replace(decimal, ""), "", cell).replace(",", "."))
    if is_missing(cell):
        return math.nan
    return math.inf if cell.lower().lstrip("+-") in ("inf", "infinity") else None


def to_position(cell: str) -> int | None:
    """A whole number of bases, such as 1,000 or R's 1e+05. None for 11.000, which may be 11 or 11,000."""
    if cell.isascii() and cell.isdigit() and len(cell) < 19:
        return int(cell)
    if _GROUPS.fullmatch(cell):
        return int(re.sub(r"\D", "", cell))
    number = None if _THOUSANDS.fullmatch(cell) else to_number(cell)
    return int(number) if number is not None and abs(number) < 2**53 and number.is_integer() else None


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    cell = cell.replace("−", "-")
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_text(cell: str) -> bool:
    return to_number(cell) is None and not is_numeric(cell)


def mostly_text(cells: Sequence[str]) -> bool:
    return sum(map(is_text, cells)) > sum(map(is_numeric, cells))


def decimal_mark(cells: Iterable[str], delimiter: str, place: str) -> str:
    """The decimal mark that these cells use. Refuses to guess whether 1,234 is a thousand or so, or one."""
    usual = "," if delimiter == ";" else "."
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        marks = [mark for mark in ".," if mark in cell]
        if marks and _THOUSANDS.fullmatch(cell):
            doubtful = cell if marks != [usual] else doubtful
        elif marks and len(valid := [mark for mark in ".," if to_number(cell, mark) is not None]) == 1:
            votes[valid[0]] += 1
            if votes[valid[0]] >= 50:
                break
    if any(votes.values()):
        return max(votes, key=lambda mark: (votes[mark], mark == usual))
    if doubtful:
        raise EcapError(
            f"{place}: {doubtful!r} could have a decimal mark or a thousands separator. "
            "Save the file as comma-separated, with decimal points and no thousands separators."
        )
    return usual


def bad_number(place: str, cell: str, decimal: str, takes_na_values: bool = True) -> EcapError:
    if to_number(cell, decimal) is not None:
        return EcapError(
            f"{place}: {cell!r} is infinite. Replace it with a number, or with NA if it is missing."
        )
    if is_numeric(cell):
        return EcapError(
            f"{place}: {cell!r} does not fit the decimal {'comma' if decimal == ',' else 'point'} of the "
            "other numbers. Use one decimal mark throughout, and no thousands separators."
        )
    cure = "name it in --na-values as missing" if takes_na_values else "write NA"
    return EcapError(f"{place}: {quoted(cell)} is not a number. Correct it, or {cure}.")


def parse_quickly(cells: str, count: int, decimal: str) -> np.ndarray | None:
    """``count`` cells, one a line, as numbers; None if any needs a closer look.

    Arrow is slow on a table of many columns but very quick on one long column, whatever the table's shape.
    """
    content = f"{cells}\n".encode()
    if len(content) == 2 * count:  # genotypes: a digit in each cell
        digits = np.frombuffer(content, np.uint8)[::2] - ord("0")
        if digits.max() <= 9:
            return digits.view(np.int8)

    try:
        column = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=["value"], use_threads=False, block_size=2**18),
            arrow_csv.ParseOptions(delimiter="\x1f", quote_char=False, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types={"value": pa.float64()}, null_values=MISSING_SPELLINGS, decimal_point=decimal
            ),
        )["value"]
    except pa.ArrowInvalid:
        return None
    values = column.to_numpy()
    return values if len(values) == count and not np.isinf(values).any() else None


def typed_column(cells: Sequence[str]) -> np.ndarray:
    """Annotation cells as integers if that loses nothing (``007`` stays text), else as text."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell) for cell in cells):
        return np.array(cells, dtype=object).astype(np.int64)
    return np.array(cells, dtype=object)
