"""A study's summary statistics: read once, and then looked up by region."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ecap_dask._version import __version__
from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.gwas.gwas_vcf import VcfTable, is_vcf
from ecap_dask.data.gwas.layouts import check_roles, header_roles
from ecap_dask.data.gwas.sorted_rows import BATCH_ROWS, SortedRows, write_sorted
from ecap_dask.data.gwas.standard import COLUMNS, Metadata, Standardiser, several_traits
from ecap_dask.data.io.cells import is_text
from ecap_dask.data.io.digests import checksum, digest, file_digest
from ecap_dask.data.io.files import is_readable
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.locations import is_url, shown, split_part
from ecap_dask.data.io.table import Table
from ecap_dask.data.io.text_table import TextTable, is_remark
from ecap_dask.data.variants.places import NOWHERE, Chromosomes, natural_order
from ecap_dask.errors import EcapError
from ecap_dask.messages import Notice, codes_of, counted

if TYPE_CHECKING:
    from ecap_dask.data.gwas.ld import LdSource

_LARGEST_HELD = 2**21
"""Bytes of a file whose table stays in memory."""
_STRONG = 4.0


class SummaryStatistics:
    """Its tables have the standard ``COLUMNS``, in the file's order, with each row's number for index.

    A row with no statistic is kept, with NaN for z: an LD matrix may have a row for it.
    It pickles without its rows if it has a ``work`` folder.
    """

    def __init__(self, label: str, fingerprint: str, work: Path | None, held: bool) -> None:
        self.label, self.fingerprint = label, fingerprint
        self.notices: list[str] = []
        self._folder, self._held = work, held
        self._rows: SortedRows

    def __len__(self) -> int:
        return self._rows.rows

    @property
    def has_positions(self) -> bool:
        return self._rows.placed > 0

    @property
    def traits(self) -> list[str]:
        """Empty unless the table was opened for several, and has a column of them."""
        return list(self._rows.traits)

    def of_trait(self, trait: str) -> pd.DataFrame:
        tables = self._rows.tables(self._rows.traits[trait])
        return self._frame(table.filter(pc.equal(table["trait"], trait)) for table in tables)

    def has(self, names: Sequence[str]) -> np.ndarray:
        """Whether each is the name of a variant."""
        wanted, found = pa.array(names, pa.string()), set[str]()
        for table in self._rows.tables():
            found.update(table["variant"].filter(pc.is_in(table["variant"], wanted)).to_pylist())
        return np.array([name in found for name in names], bool)

    def has_values(self, column: str) -> bool:
        return any(np.isfinite(table[column].to_numpy()).any() for table in self._rows.tables())

    def everything(self) -> pd.DataFrame:
        return self._frame(self._rows.tables())

    def within(self, chromosome: str, start: float, end: float) -> pd.DataFrame:
        """Positions count from 1, and both ends are included."""
        if not self.has_positions:
            raise EcapError(
                f"{self.label} does not say where its variants lie, so it cannot be cut into regions. Name "
                "the columns with --column chromosome=NAME --column position=NAME, or give a --reference."
            )
        first, last = Chromosomes(self._rows.chromosomes).span(chromosome, start, end)
        return self._frame(
            table.filter((first <= (keys := table["key"].to_numpy())) & (keys <= last))
            for table in self._rows.tables(self._rows.between(first, last))
        )

    def most_within(self, chromosome: str, start: float, end: float) -> int:
        """A bound on the rows of ``within``, for which nothing is read."""
        keys = Chromosomes(self._rows.chromosomes).span(chromosome, start, end)
        return BATCH_ROWS * len(self._rows.between(*keys))

    def stronger_than(self, size: float) -> pd.DataFrame:
        """The rows with a position whose |z| is at least ``size``."""
        chosen = (j for j, (_, _, largest) in enumerate(self._rows.batches) if largest >= size)
        return self._frame(
            table.filter((np.abs(table["z"].to_numpy()) >= size) & (table["key"].to_numpy() != NOWHERE))
            for table in self._rows.tables(chosen)
        )

    def for_plot(self, limit: int) -> pd.DataFrame:
        """``chromosome``, ``position`` and ``z``: each with |z| ≥ 4, and about ``limit`` of the rest."""
        step, parts = max(math.ceil(self._rows.placed / max(limit, 1)), 1), []
        for table in self._rows.tables():
            size, placed = np.abs(table["z"].to_numpy()), table["key"].to_numpy() != NOWHERE
            # Larger ones are rarer, and are thinned less so that the plot has no empty band.
            steps = np.maximum(step * np.exp(-np.square(np.minimum(size, _STRONG)) / 2) * 3, 1) // 1
            keep = (size >= _STRONG) | (table["row"].to_numpy() % steps == 0) | (step == 1)
            parts.append(table.select(["chromosome", "position", "z"]).filter(keep & placed & (size >= 0)))
        frame = pa.concat_tables(parts).to_pandas()
        ranks = {name: j for j, name in enumerate(sorted(self._rows.chromosomes, key=natural_order))}
        return frame.iloc[np.lexsort((frame["position"], frame["chromosome"].map(ranks)))].reset_index(
            drop=True
        )

    def locate(self, source: LdSource) -> None:
        """Take positions from the LD's variants of the same ids, if these statistics have none."""
        if self.has_positions or not source.variants.has_positions:
            return

        def tables() -> Iterator[pa.Table]:
            for table in unplaced.tables():
                at = source.variants.named(table["variant"].to_numpy())
                chromosomes, positions = source.variants.places(at)
                table = table.set_column(1, "chromosome", pa.array(chromosomes, pa.string()))
                positions = pa.array(positions, from_pandas=True).cast(pa.int64())
                yield table.set_column(2, "position", positions).drop_columns("key")

        unplaced, name = self._rows, digest(self.fingerprint, source.fingerprint)
        if not self._reuse(name):
            self._write(name, tables(), lambda: self.notices)
        if not self.has_positions:
            raise EcapError(
                f"{self.label} has no positions, and none of its ids is in {source.label}. Give both the "
                "same kind of id, or name the columns with --column chromosome=NAME --column position=NAME."
            )
        found = f"{self._rows.placed:,} of its {counted(len(self), 'variant')}"
        self.notices.append(f"{self.label} has no positions; {source.label} gave those of {found}, by id.")

    def _frame(self, tables: Iterable[pa.Table]) -> pd.DataFrame:
        table = pa.concat_tables(tables)
        table = table.take(pc.sort_indices(table["row"]))
        frame = table.select(COLUMNS).to_pandas(use_threads=False).set_axis(table["row"].to_numpy())
        frame.attrs["rows"] = len(self)  # an LD matrix without ids may have a row for each
        return frame

    def _read(
        self,
        table: Table,
        columns: Mapping[str, str],
        trait: str | None,
        n: float | None,
        stated: Metadata,
        several: bool,
    ) -> None:
        if isinstance(table, TextTable) and is_vcf(table):
            table = VcfTable(table, trait)
            trait, stated = None, Metadata(table.n)
        standardiser = Standardiser(table, columns, trait, n, stated, several)
        self._write(self.fingerprint, standardiser.tables(), standardiser.notices)

    def _reuse(self, name: str) -> bool:
        """Whether an earlier run left this table in the work folder, and it is still as that run wrote it."""
        if self._folder is None:
            return False
        path = self._folder / f"statistics-{name}.arrow"
        try:
            stored = json.loads(path.with_suffix(".json").read_text())
            if stored.pop("checksum") != _seal(stored, path):
                return False
            codes, self._rows = stored["codes"], SortedRows(str(path), **stored["rows"])
            self.notices = [
                Notice(codes[text], text) if text in codes else text for text in stored["notices"]
            ]
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return False
        return True

    def _write(self, name: str, tables: Iterable[pa.Table], notices: Any) -> None:
        if self._folder is None and self._held:
            self._rows, self.notices = write_sorted(tables, None), notices()
            return
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="ecap-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        path = self._folder / f"statistics-{name}.arrow"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            # Written aside, since the jobs of an array may come here at once.
            with tempfile.TemporaryDirectory(dir=self._folder) as aside:
                rows = write_sorted(tables, os.path.join(aside, "table"))
                index = {key: value for key, value in asdict(rows).items() if key != "file"}
                stored = {"rows": index, "notices": (told := notices()), "codes": codes_of(told)}
                sealed = stored | {"checksum": _seal(stored, Path(aside, "table"))}
                Path(aside, "index").write_text(json.dumps(sealed))
                os.replace(rows.file, path)
                os.replace(Path(aside, "index"), path.with_suffix(".json"))
        except OSError as error:
            raise EcapError(f"Cannot write a temporary file in {self._folder}: {error}.") from error
        self._rows, self.notices = replace(rows, file=str(path)), told


def _seal(index: dict[str, Any], table: Path) -> str:
    """Of both cached files and of the version, since another release may read the input in another way."""
    return digest(__version__, json.dumps(index), checksum(table))


def open_statistics(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    n: float | None = None,
    trait: str | None = None,
    work: Path | None = None,
    several: bool = False,
) -> SummaryStatistics:
    """From a path, a URL or a data frame. ``columns`` gives the column of a role; ``n`` is the sample size.

    With ``several``, it may hold more than one trait. A large table is kept in ``work``, where a later call
    finds it, or else in a temporary folder.
    """
    columns, work = dict(columns or {}), None if work is None else Path(work).absolute()
    check_roles(columns)
    if n is not None and not 2 < n < math.inf:
        raise EcapError(f"n is the study's number of samples, and must exceed 2; got {n!r}.")
    # A stopped run is known by these, so they keep their form.
    options = (1, sorted(columns.items()), n and float(n), trait)
    table = _with_lone_title(open_table(source, header_roles(columns), "statistics"))
    if isinstance(source, str | os.PathLike):
        location = os.fspath(source)
        file, part = split_part(location)
        stated = _metadata_beside(file)
        small = not is_url(file) and os.path.getsize(os.path.expanduser(file)) <= _LARGEST_HELD
        fingerprint = digest(file_digest(file), part, stated.n, options, *[0] * (stated.first_position == 0))
        statistics = SummaryStatistics(shown(location), fingerprint, work, small)
        if not statistics._reuse(fingerprint):
            statistics._read(table, columns, trait, n, stated, several)
        if len(statistics.traits) > 1 and not several:
            raise several_traits(statistics.label, statistics.traits)
        return statistics
    statistics = SummaryStatistics("statistics", "", None, True)
    statistics._read(table, columns, trait, n, Metadata(), several)
    content = statistics._rows.file
    assert isinstance(content, bytes)
    statistics.fingerprint = hashlib.sha256(content).hexdigest()[:32]
    return statistics


def _with_lone_title(table: Table) -> Table:
    """A header is known by two titles, but PAINTOR's table may have only a column of z."""
    if isinstance(table, TextTable) and table.header is None and table.width == 1:
        number, line = next(line for line in table.source if not is_remark(line[1]))
        if is_text(title := line.strip(' \t"')):
            return replace(table, header=[title], first_line=number + 1, assumed=[])
    return table


def _metadata_beside(file: str) -> Metadata:
    """The GWAS Catalog gives the size of each cohort, and where positions start, in a file of its own."""
    if is_url(file) or not is_readable(metadata := f"{file}-meta.yaml"):
        return Metadata()
    total, first = 0, 1
    for _, line in TextFile(metadata, quoted_breaks=False, narrow=True):
        if size := re.match(r"[\s-]*sample_size: *(\d+)", line):
            total += int(size[1])
        elif re.match(r"coordinate_system:\W*0-based", line):
            first = 0
    return Metadata(float(total) or None, first)
