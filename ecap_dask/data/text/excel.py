"""A sheet of an Excel workbook as tab-separated lines, so that it is read as any other table is."""

from __future__ import annotations

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from ecap_dask.data.access.files import open_binary
from ecap_dask.data.locations import require, shown, split_part
from ecap_dask.data.names import loose, nearest
from ecap_dask.data.text.cells import as_cell, is_numeric
from ecap_dask.data.text.lines import Line, normalised
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_ROWS_LOOKED_AT = 20


class Sheet:
    """The sheet named as in ``book.xlsx#Sheet2``; else the first that has the wanted column, or numbers."""

    delimiter: str | None = "\t"

    def __init__(self, location: str, wanted: Sequence[str] = ()) -> None:
        self.label, self._wanted = shown(location), {loose(name) for name in wanted[:1]}
        self._path, self._name = split_part(location)
        self.notices: list[str] = []

    def __iter__(self) -> Iterator[Line]:
        openpyxl = require("openpyxl", "excel", self.label)
        try:
            with open_binary(self._path) as file:
                with warnings.catch_warnings(action="ignore"):  # about styles, which are of no concern
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                yield from _lines(self._choose(book))
        except EcapError:
            raise
        except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
            raise EcapError(f"{self.label} is a damaged workbook ({error}). Save it again.") from error

    def _choose(self, book: Any) -> Any:
        if self._name:
            if self._name not in book.sheetnames:
                raise EcapError(
                    f"{self._path} has no sheet {self._name!r}. {nearest(self._name, book.sheetnames)}"
                )
            return book[self._name]
        starts = {
            sheet.title: [line.split("\t") for _, line in islice(_lines(sheet), _ROWS_LOOKED_AT)]
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
        }
        filled = [title for title, rows in starts.items() if rows]
        if not filled:
            raise EcapError(f"{self.label} is empty: no sheet holds a table.")
        self._name = max(filled, key=lambda title: self._promise(starts[title]))
        if others := [title for title in filled if title != self._name]:
            self.notices.append(
                f"{self.label}: read the sheet {self._name!r}, not {listing(others)}. "
                f"To choose another, write '{shown(self._path)}#{others[0]}'."
            )
        return book[self._name]

    def _promise(self, rows: list[list[str]]) -> tuple[bool, bool]:
        numbers = sum(any(map(is_numeric, row[1:])) for row in rows) > 1
        return numbers, any(loose(cell) in self._wanted for row in rows for cell in row)


def _lines(sheet: Any) -> Iterator[Line]:
    sheet.reset_dimensions()  # some programs record a wrong size, and rows beyond it would be lost
    width = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell) for cell in row]
        if any(cells):
            width = max(width, len(cells))  # a workbook leaves out the empty cells that end a row
            yield number, "\t".join(cells) + "\t" * (width - len(cells))


def _text(cell: Any) -> str:
    text = as_cell(cell.value)
    if isinstance(cell.value, str):
        text = re.sub(r"[\t\r\n]+", " ", normalised(text)).strip()
        return '"{}"'.format(text.replace('"', '""')) if '"' in text else text
    if text.isdigit() and re.fullmatch("00+", cell.number_format or ""):  # 7 shown as 007
        return text.zfill(len(cell.number_format))
    return text
