"""Finding a matrix in a text file: its delimiter, its header, and what stands above it."""

from __future__ import annotations

import re
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from itertools import groupby, islice, takewhile

from ecap_dask.data import limits
from ecap_dask.data.ids import NOTHING_KNOWN, Known, names_ids, numbers_rows, shape
from ecap_dask.data.io.cells import SPACE, declared_delimiter, is_missing, is_numeric, is_text, split, trimmed
from ecap_dask.data.io.lines import Line, LineSource
from ecap_dask.data.io.text_table import TextTable, is_comment
from ecap_dask.data.limits import check_table
from ecap_dask.data.names import loose
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted

DELIMITERS = ("\t", ";", ",", "|", SPACE)
_PEEK_LINES, _PEEK_CHARACTERS, _PEEK_CELLS, _PEEK_COMMENTS = 200, 2**18, 200, 1000
_EXCEL_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")


def find_layout(
    source: LineSource, *, names: Sequence[str] = (), known: Known = NOTHING_KNOWN, narrow: bool = False
) -> TextTable:
    """``names`` are columns that the header should have, and ``known`` are ids that it may have."""
    lines, delimiter = first_lines(source, narrow)
    lines = _numbered_comments(lines)
    body = [line for _, line in lines if not is_comment(line)]
    if not body:
        raise EcapError(f"{source.label} is empty: it holds no table.")
    delimiter = delimiter or best_delimiter(body)
    rows = [split(line, delimiter) for _, line in lines]
    top, has_header = _named_header(lines, rows, names) or _find_top(lines, rows, source.label)
    below = [row for row, (_, line) in zip(rows[top + 1 :], lines[top + 1 :], strict=True) if line[0] != "#"]
    has_header = _is_header(rows[top], below, names, known, has_header)
    if hidden := _commented_header(lines, rows, top, below, names, has_header):
        top, has_header, rows[hidden[0]] = hidden[0], True, hidden[1]
    data = {i: rows[i] for i in range(top + has_header, len(rows)) if not is_comment(lines[i][1])}
    if not data:
        raise EcapError(f"{source.label} has a header (line {lines[top][0]}) but no rows of data.")
    above = [line for _, line in lines[:top] if not is_comment(line)]
    return laid_out(
        TextTable(source, delimiter, None, 0), lines, top, rows[top] if has_header else None, data, above
    )


def laid_out(
    table: TextTable,
    lines: list[Line],
    top: int,
    titles: list[str] | None,
    data: dict[int, list[str]],
    above: list[str],
) -> TextTable:
    """Complete a table that starts at ``lines[top]``. ``data`` has its first rows, by their places there."""
    rows, table.first_line = list(data.values()), lines[top][0] + (titles is not None)
    table.header = titles and _header(titles, rows)
    table.width = len(table.header) if table.header else max(len(trimmed(row)) for row in rows)
    if titles and table.hashed_rows:
        _skip_remarks(table, lines[top + 1 :])
    kept = [i for i in data if lines[i][0] >= table.first_line] or list(data)
    table.padded = bool(kept) and usual([len(data[i]) for i in kept]) == table.width + 1
    table.may_have_totals = len(kept) > 2
    kept = [i for i in kept if table.holds_data(lines[i][1])] or kept
    table.top = [data[i] if len(data[i]) == table.width else table.cells(*lines[i]) for i in kept]
    if titles and table.width > len(trimmed(titles)):
        table.assumed.append(_row_names_notice(table, *lines[top]))
    if above:
        skipped = quoted(above[0].strip(f"{table.delimiter} "))
        table.assumed.append(
            f"{table.label}: skipped {counted(len(above), 'line')} above the table ({skipped})."
        )
    return table


def first_lines(source: LineSource, narrow: bool = False) -> tuple[list[Line], str | None]:
    """Enough lines to show the layout, and the delimiter if the file or its format states it."""
    lines = _peek(source)
    delimiter = declared_delimiter(lines[0][1]) if lines else None
    for _, line in lines if narrow else ():
        if len(line) > limits.MAX_COLUMNS and not line.startswith("##"):
            check_table(0, len(split(line, best_delimiter([line]))), source.label)
    return lines[bool(delimiter) :], delimiter or source.delimiter


def with_top(table: TextTable) -> bool:
    """Look at the first rows of a table whose layout its format gives, and say whether there are any."""
    table.top = [table.cells(*line) for line in _peek(table.lines())]
    return bool(table.top)


def best_delimiter(lines: list[str]) -> str:
    # Not pandas' sep=None, which goes by the first line alone.
    return max(DELIMITERS, key=lambda delimiter: _score(lines, delimiter))


def _skip_remarks(table: TextTable, lines: list[Line]) -> None:
    """Start the data after the ``#`` lines below the header, unless they may be rows with such names."""
    remarks = list(takewhile(lambda line: line[1][0] == "#" and not _EXCEL_ERROR.match(line[1]), lines))
    shaped = [line for line in remarks if table.holds_data(line[1])]
    numbered = len(shaped) == len(remarks) and not any(is_comment(line) for _, line in remarks)  # #1, #2
    rest = [line for _, line in lines[len(remarks) :] if table.holds_data(line)]
    if shaped and not numbered and rest and not any(line[0] == "#" for line in rest):
        table.first_line = remarks[-1][0] + 1
        table.assumed.append(
            f"{table.label}: skipped the # lines below the header, such as {quoted(shaped[0][1])}."
        )


def _numbered_comments(lines: list[Line]) -> list[Line]:
    """``#1`` may be an id, but not above a header, where cBioPortal puts it. There it gets a second ``#``."""
    count = sum(1 for _ in takewhile(lambda line: line[1].lstrip('"')[:1] == "#", lines))
    cells = re.split(r'"?[\t,;|]"?|\s+', lines[count][1][:2000].strip('"')) if count < len(lines) else []
    if not cells or (_has_numbers(cells) and not names_ids(cells[0])):
        return lines
    return [(n, line if is_comment(line) else f"#{line}") for n, line in lines[:count]] + lines[count:]


def _commented_header(
    lines: list[Line],
    rows: list[list[str]],
    top: int,
    below: list[list[str]],
    names: Sequence[str],
    found: bool,
) -> tuple[int, list[str]] | None:
    """The ``#`` line that is the header, as QIIME and PLINK write it, and its cells; if ``top`` is none."""
    first, wanted = rows[top], set(map(loose, names))
    if found and (not first[0] or names_ids(first[0]) or not wanted.isdisjoint(map(loose, first))):
        return None
    like_data = not found or any(
        shape(first[0]) == shape(row[0]) or first[-1] == row[-1] != "" for row in below
    )
    width, merits = usual([len(trimmed(row)) for row in (first, *below)]), {}
    for i in takewhile(lambda i: is_comment(lines[i][1]), reversed(range(top))):
        # A header that was typed by hand need not have the rows' delimiter.
        readings = map(_uncommented, (rows[i], *(split(lines[i][1], mark) for mark in DELIMITERS)))
        if not (cells := next((c for c in readings if width <= len(trimmed(c)) <= len(first)), None)):
            continue
        asked, distinct = not wanted.isdisjoint(map(loose, cells[1:])), len(set(cells)) == len(cells)
        of_ids = names_ids(cells[0]) or cells[0].upper() == "FID"
        retyped = cells != _uncommented(rows[i])
        prose = (rows[i][0] == "#" and i < top - 1) or (retyped and not lines[i][1][1:2].isalpha())
        if asked or (like_data and of_ids) or not (found or prose):
            merits[asked, not retyped, of_ids, distinct, not _has_numbers(cells), i] = i, cells
    return merits[max(merits)] if merits else None


def _uncommented(cells: list[str]) -> list[str]:
    cells = cells[1:] if cells[0] == "#" and len(cells) > 1 else cells
    return [cells[0].lstrip("# "), *cells[1:]]


def _row_names_notice(table: TextTable, number: int, header: str) -> str:
    """Refuses where the surplus field more likely comes from a comma in a number than from R."""
    first, second = ([row[j] for row in table.top] for j in (0, 1))
    name = (table.header or [])[1]
    if not table.hashed_rows and len(set(first)) < len(first):
        raise EcapError(f"{table.label} has more fields in its rows than in its header. Name every column.")
    if names_ids(name) and '"' not in header and all(map(is_numeric, second)) and not numbers_rows("", first):
        raise EcapError(
            f"{table.label}: every row has one field more than the header (line {number}), although that "
            f"names the ids ({name!r}). Look for a column without a name, or for unquoted decimal commas."
        )
    return f"{table.label}: the header is one field short, as R writes it, so each row starts with its name."


def _named_header(lines: list[Line], rows: list[list[str]], names: Sequence[str]) -> tuple[int, bool] | None:
    """The last line above the numbers that has the first of the names."""
    found = None
    for i, cells in enumerate(rows if names else ()):
        if not is_comment(lines[i][1]):
            if any(map(is_numeric, cells)):
                break
            # A name in the first column may head a row instead, where samples are in columns.
            if loose(names[0]) in map(loose, cells[1:]):
                found = i, True
    return found


def _is_header(
    cells: list[str], below: list[list[str]], names: Sequence[str], known: Known, guess: bool
) -> bool:
    """What the caller expects to find overrules a guess from the look of the line."""
    spellings = {loose(name) for name in names if not name.isdigit()}
    if spellings and any(loose(cell) in spellings for cell in cells):
        return True
    if len(cells) > 3 and len(set(cells)) == len(cells) and 2 * known.among(cells) > len(cells):
        return True
    if cells[0] in known and not is_numeric(cells[0]) and all(map(is_numeric, cells[1:_PEEK_CELLS])):
        return False
    # A table of samples has no column called 2 or NA, unless it is asked for or samples are in columns.
    numbered = len(cells) <= 3 and not is_text(cells[-1]) and cells[-1] and cells[-1] not in names
    shapes = {shape(row[0]) for row in below}
    word = cells[0].isalpha() and is_text(cells[0])
    titled = word and len(shapes) == 1 and shape(cells[0]) not in shapes  # "cow" above c1, c2
    return guess and not (names and numbered and cells[0] and not names_ids(cells[0]) and not titled)


def _peek(source: Iterable[Line]) -> list[Line]:
    """Of a long run of comments, only the two ends."""
    lines: list[Line] = []
    count = size = 0
    for are_comments, run in groupby(source, lambda line: is_comment(line[1])):
        if are_comments:
            lines += [*islice(run, _PEEK_COMMENTS), *deque(run, _PEEK_COMMENTS)]  # noqa: B031
            continue
        for number, line in run:
            lines.append((number, line))
            count, size = count + 1, size + len(line)
            # Very long lines are surely the table, and a few of them are enough.
            enough = size > _PEEK_CHARACTERS and sum(len(text) > len(line) / 20 for _, text in lines) >= 4
            if enough or count >= _PEEK_LINES:
                return lines
    return lines


def _score(lines: list[str], delimiter: str) -> float:
    """How well a delimiter makes the lines a table of numbers."""
    lines = lines[:20] + lines[20:][-10:]
    if delimiter != SPACE and not any(delimiter in line for line in lines):
        return -1
    widths = [
        len(split(line, delimiter)) if '"' in line or delimiter == SPACE else line.count(delimiter) + 1
        for line in lines
    ]
    width = usual(widths)
    if width == 1:
        return 0
    fitting = sum(w == width or (w > 1 and abs(w - width) == 1) for w in widths) / len(widths)
    cells = [cell for line in lines[-5:] for cell in split(line[:2000], delimiter)[1:] if cell]
    numeric = sum(not is_text(cell) for cell in cells) / max(len(cells), 1)
    # Tabs are seldom part of a cell, and spaces often are.
    return fitting + numeric + {"\t": 0.5, SPACE: -0.25}.get(delimiter, 0)


def usual(widths: list[int]) -> int:
    """The commonest width among the later lines; of equally common ones, the last."""
    return Counter(reversed(widths[len(widths) // 2 :])).most_common(1)[0][0]


def _find_top(lines: list[Line], rows: list[list[str]], label: str) -> tuple[int, bool]:
    """The position of the table's first line, and whether that line is a header."""
    table = [i for i, (_, line) in enumerate(lines) if not is_comment(line)]
    width = usual([len(trimmed(rows[i])) for i in table])
    margin = min(next((j for j, cell in enumerate(rows[i]) if cell), 0) for i in table[len(table) // 2 :])
    # Of the lines wide enough to be a header, the last one before the numbers begin is it.
    wide = [
        i
        for i in table
        if sum(map(bool, rows[i])) >= (width - margin) / 2 and len(trimmed(rows[i])) >= width - 1
    ]
    top = wide[0] if wide else table[0]
    for i in table[table.index(top) + 1 :]:
        if not (_is_title(rows[top], rows[i]) and any(_has_numbers(rows[j]) for j in table if j > i)):
            break
        top = i
    if not _looks_like_data(rows[top], [rows[i] for i in table if i > top]):
        return top, True
    if (above := [i for i in table if i < top]) and len(names := trimmed(rows[above[-1]])) > 1:
        if len(rows[above[-1]]) >= width - 1:
            return above[-1], True
        if len(rows[top]) > 3:
            raise EcapError(
                f"{label}, line {lines[above[-1]][0]} has {counted(len(names), 'field')} but the rows below "
                f"it have {width:,}. If it is the header, mend it; if it is a title, start it with #."
            )
    return top, False


def _has_numbers(cells: list[str]) -> bool:
    return any(map(is_numeric, cells[1:_PEEK_CELLS]))


def _is_title(first: list[str], second: list[str]) -> bool:
    """Whether ``second`` makes a fuller header than ``first``."""
    named, filled = [cell for cell in second[1:] if cell], sum(map(bool, first))
    if not named or not all(map(is_text, named[:_PEEK_CELLS])) or names_ids(first[0]):
        return False
    if len(named) > 3 and 2 * len(set(named)) <= len(named):  # a row of categories, such as sex
        return False
    fuller = len(named) + bool(second[0]) - filled
    return fuller > 0 or (fuller == 0 and len(first) <= 3 and bool(first[0]) and all(second[1:]))


def _looks_like_data(first: list[str], below: list[list[str]]) -> bool:
    """Whether a first line is a row of values. Distinct whole numbers may well be ids, and so a header."""
    first = trimmed(first)[:_PEEK_CELLS]
    if not first[0] or (
        below and len(first) < min(len(trimmed(row)) for row in below) and is_text(first[-1])
    ):
        return False
    numeric = [j for j in range(len(first)) if any(j < len(row) and is_numeric(row[j]) for row in below[:20])]
    if len(first) > 2 and any(is_text(first[j]) for j in (0, 1)) and len(numeric) < len(first):
        numeric = [j for j in numeric if j]
    values = [first[j] for j in numeric]
    if not values or 2 * sum(map(is_text, values)) >= len(values):
        return False
    numbers = [cell for cell in values if not is_text(cell)]
    if any(not cell.isdigit() and not is_missing(cell) for cell in numbers):
        return not is_text(first[0]) or not names_ids(first[0])
    if len(numbers) < len(values):
        return False
    if len(set(numbers)) < len(numbers):
        return not names_ids(first[0])
    # There is only the first cell to go by: does it look like the ids below it?
    telling = len(numbers) <= 2 or is_text(first[0])
    return telling and bool(below) and shape(first[0]) == shape(below[0][0])


def _header(cells: list[str], rows: list[list[str]]) -> list[str]:
    names = trimmed(cells)
    filled = [len(trimmed(row)) for row in rows]
    # R's write.table names every column but the first. One long row among others is just ragged.
    all_longer = len(names) + 1 in filled and all(len(row) > len(names) for row in rows)
    by_one = 2 * filled.count(len(names) + 1) > len(rows) or all(len(row) == len(cells) + 1 for row in rows)
    return ["", *names] if names[0] and all_longer and by_one else names
