"""The one table that ``predict`` or ``screen`` gives, in a file or on stdout."""

from __future__ import annotations

import gzip
import io
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ecap_dask.atomic import replacing_file
from ecap_dask.cli.options import OutputPath
from ecap_dask.errors import EcapError
from ecap_dask.messages import printable

if TYPE_CHECKING:
    import pandas as pd

table_file_option = click.option(
    "--out",
    type=OutputPath(dir_okay=False),
    metavar="FILE",
    callback=lambda _context, _option, path: None if path == Path("-") else path,
    help="Table to write: CSV if its name ends in .csv or .csv.gz, else TSV. Default: standard output.",
)


def check_replaceable(out: Path | None, columns: tuple[str, ...], overwrite: bool) -> None:
    """Only an earlier table of the same kind is replaced unasked: another file may be the user's data."""
    if out is None or overwrite or not out.is_file():
        return
    try:
        with (gzip.open if _is_gzip(out) else open)(out, "rt", errors="replace") as file:
            header = file.readline(10_000).replace("\t", ",").strip()
    except (gzip.BadGzipFile, EOFError):
        header = "unknown"
    if out.stat().st_size and not header.removeprefix("response,").startswith(",".join(columns)):
        raise EcapError(f"{out} exists, and holds something else. Choose another --out, or add --overwrite.")


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The table of one response, or those of several under a first column that names the response."""
    import pandas as pd

    if len(tables) == 1:
        return next(iter(tables.values()))
    return pd.concat(tables, names=["response"]).reset_index(level=0)


def write_table_file(table: pd.DataFrame, out: Path | None) -> None:
    from ecap_dask.results.tsv import write_table

    content = io.BytesIO()
    if out is None:  # stdout may be a terminal, so control characters are spelt out
        text = table.select_dtypes(exclude="number").map(printable, na_action="ignore")
        write_table(table.assign(**text), content)
        sys.stdout.buffer.write(content.getvalue())
        sys.stdout.buffer.flush()
        return
    write_table(table, content, "," if out.name.lower().endswith((".csv", ".csv.gz")) else "\t")
    with replacing_file(out) as file:
        file.write(gzip.compress(content.getvalue(), mtime=0) if _is_gzip(out) else content.getvalue())


def _is_gzip(path: Path) -> bool:
    return path.suffix.lower() == ".gz"
