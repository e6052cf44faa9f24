"""Finding the header and the delimiter of a table whose columns have roles, such as summary statistics."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ecap_dask.data.ids import shape
from ecap_dask.data.io.cells import SPACE, is_missing, is_numeric, is_text, split, trimmed
from ecap_dask.data.io.layout import DELIMITERS, best_delimiter, first_lines, laid_out, usual
from ecap_dask.data.io.lines import Line, LineSource
from ecap_dask.data.io.table import Roles
from ecap_dask.data.io.text_table import TextTable, is_comment, is_remark
from ecap_dask.errors import EcapError

_TITLES_LOOKED_AT = 1000
_PROSE = re.compile(r"[:,=] |\b(of|the|for|from|with|and)\b")


def find_named_layout(source: LineSource, roles: Roles) -> TextTable:
    """Without any ``roles.titles`` no line is taken for a header or a title."""
    lines, delimiter = first_lines(source, narrow=True)
    is_aside = is_comment if roles.hashed_rows else is_remark
    body = [line for _, line in lines if not is_aside(line)]
    if named := _named_header(lines, body, roles, [delimiter] if delimiter else DELIMITERS):
        top, delimiter = named
        has_header = True
    elif not (body or roles.titles):  # a list may well be empty
        return TextTable(source, SPACE, None, 1, hashed_rows=False)
    elif not body:
        raise EcapError(f"{source.label} is empty: it holds no table.")
    else:
        delimiter = delimiter or best_delimiter(body)
        top, has_header = _unnamed_top(lines, body, delimiter) if roles.titles else (0, False)
    table = TextTable(source, delimiter, None, 0, ragged=roles.ragged, hashed_rows=roles.hashed_rows)
    if has_header:
        table.header_line = lines[top][1]
    rows = {i: split(line, delimiter) for i, (_, line) in enumerate(lines) if i >= top + has_header}
    rows = {i: row for i, row in rows.items() if not is_aside(lines[i][1]) and table.holds_data(lines[i][1])}
    above = [line for _, line in lines[:top] if not is_aside(line)]
    return laid_out(table, lines, top, _titles(lines[top][1], delimiter) if has_header else None, rows, above)


def fixed_layout(
    source: LineSource, width: int = 0, *, skip: int = 0, ragged: bool = False, hashed_rows: bool = False
) -> TextTable:
    """Fields between spaces or tabs, as PLINK writes them, below line ``skip``.

    Each row has ``width`` of them, or as many as the first.
    """
    table = TextTable(source, SPACE, None, width, skip + 1, ragged=ragged, hashed_rows=False)
    if (first := next(table.lines(), None)) is None:
        raise EcapError(f"{source.label} is empty. Copy it again.")
    table.width = width or len(split(first[1], SPACE))
    table.top, table.hashed_rows = [table.cells(*first)], hashed_rows
    return table


def plink_header(source: LineSource, starts: Sequence[str]) -> tuple[int, list[str]]:
    """The number and titles of the line above the rows that has one of these ``starts``; else 0 and none."""
    for number, line in source:
        if (titles := line.split())[0].upper() in starts:
            return number, titles
        if not line.startswith("#"):
            break
    return 0, []


def _titles(line: str, delimiter: str) -> list[str]:
    cells = split(line, delimiter)
    return cells[1:] if delimiter == SPACE and cells[0] == "#" and len(cells) > 1 else cells


def _named_header(
    lines: list[Line], body: list[str], roles: Roles, delimiters: Sequence[str]
) -> tuple[int, str] | None:
    """The last line above the rows that names two roles, since a title or a comment may do so too."""

    def has_number(line: str, delimiter: str) -> bool:
        return not all(is_text(cell) for cell in split(line, delimiter) if cell)

    def is_header(i: int, line: str, delimiter: str) -> bool:
        if _PROSE.search(line) if delimiter == SPACE else delimiter not in line:
            return False
        titles = trimmed(_titles(line, delimiter))
        if any(map(is_numeric, titles[1:3])) or len({*roles.find(titles[:_TITLES_LOOKED_AT]).values()}) < 2:
            return False
        rows = [split(row, delimiter) for row in body[-10:] if row != line]
        following = next((row for _, row in lines[i + 1 :] if row in body), None)
        if following and not has_number(following, delimiter) and has_number(body[-1], delimiter):
            return False  # it is a title, above a header with other names
        return not rows or any(
            len(row) > 1 and (roles.ragged or len(trimmed(row)) - 1 <= len(titles) <= len(row) + 1)
            for row in rows
        )

    found = None
    for i, (_, line) in enumerate(lines):
        delimiter = (
            None if line.startswith("##") else next((d for d in delimiters if is_header(i, line, d)), None)
        )
        if delimiter and not (found and is_remark(line) and not is_remark(lines[found[0]][1])):
            found = i, delimiter
        elif found and not is_remark(line):
            break
    return found


def _unnamed_top(lines: list[Line], body: list[str], delimiter: str) -> tuple[int, bool]:
    """The position of the table's first line, and whether it is a header, with words above numbers."""
    later = [split(line, delimiter) for line in body[len(body) // 2 :]]
    width = usual([len(trimmed(row)) for row in later])
    numeric = [j for j in range(width) if any(is_numeric(cell) for row in later for cell in row[j : j + 1])]
    ids, header = {shape(row[0]) for row in later if not (row[0].isalpha() or is_numeric(row[0]))}, None
    for i, (_, line) in enumerate(lines):
        cells = _titles(line, delimiter)
        own = [cells[j] for j in numeric if j < len(cells) and cells[j]]
        if line not in body:
            prose = line.startswith("##") or (delimiter == SPACE and line.startswith("# "))
            if header is None and not prose and len(trimmed(cells)) == width and all(map(is_text, own)):
                header = i if numeric else None
        elif 2 * sum(is_numeric(c) or is_missing(c) for c in own) >= len(numeric) or (
            cells[0] and shape(cells[0]) in ids and len(body) > 1
        ):
            return (i, False) if header is None else (header, True)
        elif len(trimmed(cells)) >= width - 1 and (len(own) or len(cells) < width) and len(cells) > 1:
            header = i
    return 0, False
