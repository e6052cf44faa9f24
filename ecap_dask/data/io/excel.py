"""A sheet of an Excel workbook as tab-separated lines, so that it is read as any other table is.

Not by pandas.read_excel, which drops the zeros of an id that is shown as 007, and reads a formula that was
never computed as missing or as 0.
"""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import IO, Any

from ecap_dask.data.io.cells import as_cell, is_numeric
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.lines import Line, LineSource, normalised
from ecap_dask.data.io.locations import require, shown, split_part
from ecap_dask.data.names import loose, nearest
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_ROWS_LOOKED_AT = 20
_FORMULA = re.compile(rb"</(?:\w+:)?f>")
_COMPUTE_ON_LOAD = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


class Sheet(LineSource):
    """The sheet named as in ``book.xlsx#Sheet2``; else the first that has the wanted column, or numbers."""

    delimiter: str | None = "\t"

    def __init__(self, location: str, wanted: Sequence[str] = (), *, glance: bool = False) -> None:
        """A ``glance`` at the first lines checks nothing of the rest."""
        self._checked = glance
        self.label, self._wanted = shown(location), {loose(name) for name in wanted[:1]}
        self._path, self._name = split_part(location)
        self.notices = []

    def __iter__(self) -> Iterator[Line]:
        openpyxl = require("openpyxl", "excel", self.label)
        try:
            with open_binary(self._path) as file:
                sheet = self._choose(_load(openpyxl, file, values=True))
                if not self._checked:
                    self._require_saved_values(openpyxl, file, sheet)
                    self._checked = True
                yield from _lines(sheet)
        except EcapError:
            raise
        except Exception as error:  # openpyxl passes on whatever a damaged part makes it stumble over
            if isinstance(error.__cause__, EcapError):
                raise error.__cause__ from None
            raise EcapError(f"{self.label} is a damaged workbook ({error}). Save it again.") from error

    def _require_saved_values(self, openpyxl: Any, file: IO[bytes], sheet: Any) -> None:
        """Programs that write formulas but cannot compute them save no value, or 0 for every one."""
        with zipfile.ZipFile(file) as archive:
            if not _mentions(archive, "xl/worksheets/", _FORMULA):
                return
            never_computed = _mentions(archive, "xl/workbook.xml", _COMPUTE_ON_LOAD)
        written = _load(openpyxl, file, values=False)[sheet.title]
        for one in (sheet, written):
            one.reset_dimensions()
        empty, zeros = [], []
        for values, formulas in zip(sheet.iter_rows(), written.iter_rows(), strict=True):
            for cell in (value for value, f in zip(values, formulas, strict=True) if f.data_type == "f"):
                if cell.value is None and cell.data_type == "n":  # the empty text is a value
                    empty.append(cell.coordinate)
                elif cell.value == 0:
                    zeros.append(cell.coordinate)
                else:
                    never_computed = False
        if unsaved := empty + (zeros if never_computed else []):
            raise EcapError(
                f"{self.label}: in the sheet {sheet.title!r}, the formulas of {listing(unsaved)} have no "
                "saved value. Open the workbook in a spreadsheet program and save it, or write values."
            )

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
        self._name = max(filled, key=lambda title: self._merit(starts[title]))
        if others := [title for title in filled if title != self._name]:
            self.notices.append(
                f"{self.label}: read the sheet {self._name!r}, not {listing(others)}. "
                f"To choose another, write '{shown(self._path)}#{others[0]}'."
            )
        return book[self._name]

    def _merit(self, rows: list[list[str]]) -> tuple[bool, bool]:
        numbers = sum(any(map(is_numeric, row[1:])) for row in rows) > 1
        return numbers, any(loose(cell) in self._wanted for row in rows for cell in row)


def _load(openpyxl: Any, file: IO[bytes], *, values: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):  # about styles, which are of no concern
        return openpyxl.load_workbook(file, read_only=True, data_only=values)


def _mentions(archive: zipfile.ZipFile, prefix: str, pattern: re.Pattern[bytes]) -> bool:
    """Whether a part of the workbook matches, which is far quicker to tell than to parse it."""
    for name in (name for name in archive.namelist() if name.startswith(prefix)):
        with archive.open(name) as part:
            tail = b""
            while block := part.read(2**20):
                if pattern.search(tail + block):
                    return True
                tail = block[-64:]
    return False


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
