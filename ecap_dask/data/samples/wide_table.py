"""A table of thousands of variables, a piece at a time, so that its cells are never all in memory as text."""

from __future__ import annotations

import marshal
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ecap_dask.data.formats.detect import Format, detect
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.read import read_matrix
from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.io.parquet import ParquetTable
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.spool import by_columns
from ecap_dask.data.matrix.values import widen
from ecap_dask.data.missing_codes import MATRIX, NaValues
from ecap_dask.data.samples.bed import BedLayout
from ecap_dask.data.samples.matching import id_candidates, oriented, possible_ids
from ecap_dask.data.samples.phenotypes import parquet_table, read_table, table_layout, table_of_lines
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.data.variants.alleles import names_alleles

PIECE_CELLS = 100_000
_LEAST_LINES = 8
_MATRICES = (Format.GCT, Format.GEO, Format.ANNDATA_HDF5, Format.ANNDATA_ZARR, Format.STORE)


class WideTable(ExitStack):
    """Text with a header is read in pieces, as is Parquet with samples in rows. The rest is read whole.

    The variables of a matrix file are its features, and those of its samples' annotations that are ``named``.
    """

    def __init__(
        self, location: str, na_values: NaValues, folder: Path | None, named: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self._named = named
        self._matrix: Matrix | None = None
        self._location, self._na_values, self._folder = location, na_values, folder
        self._layout: TextTable | None = None
        self._read: Callable[[int], Sequence[str]] | None = None
        """Gives a whole column, where ``_top`` has only the first rows."""
        self._transposed = False

    def __enter__(self) -> WideTable:
        try:
            self._open()
        except BaseException:
            self.close()
            raise
        return self

    def _open(self) -> None:
        found = detect(self._location, "samples")
        if found.format is Format.TABLE and (layout := table_layout(found)).header:
            self._layout, blocks = layout, self._blocks(layout)
            self._top = next(blocks, None) or table_of_lines(layout, ())
            if not isinstance(layout, BedLayout) and next(blocks, None):
                self._spool(layout)
        elif found.format is Format.PARQUET:
            grid = ParquetTable(found.location)
            self._top = replace(parquet_table(grid, _LEAST_LINES), na_values=self._na_values)
            self._read, self._height = grid.cells, grid.n_rows
        elif found.format in _MATRICES:
            # Codes for missing values are judged trait by trait, later.
            words = NaValues(("none", *self._na_values.rule(MATRIX).words))
            matrix = read_matrix([found], Hints(folder=self._folder, na_values=words))
            self._top = replace(
                SampleTable.of_samples(matrix.samples, matrix.label), na_values=self._na_values
            )
            if matrix.sample_ids is not None and not names_alleles(
                matrix.annotations
            ):  # genotypes are no traits
                self._matrix = by_columns(matrix, self._folder)
        else:
            self._top = read_table(self._location, (), na_values=self._na_values)

    @property
    def label(self) -> str:
        return self._top.label

    def possible_ids(self) -> tuple[frozenset[str], frozenset[str]]:
        """The ids of the samples if these are in rows, and if they are in columns."""
        across = frozenset(() if isinstance(self._layout, BedLayout) or self._matrix else self._top.names[1:])
        return possible_ids(self.id_columns(), ()), across

    def orient(self, matrix: Matrix) -> None:
        """Settle which way round the table is, by the samples of the matrix."""
        if isinstance(self._layout, BedLayout) or self._matrix:
            return
        top = oriented(self._top, matrix)
        if self._read is None or top is self._top:
            self._top, self._layout = top, None
        elif self._layout is None:
            self._top, self._read = self._piece(range(len(self._top.names))).transposed(), None
        else:
            self._top, self._read, self._transposed = top, None, True

    def id_columns(self) -> SampleTable:
        """The columns that may hold the ids of the samples."""
        columns = {*id_candidates(self._top, ())}
        columns |= {j for j, name in enumerate(self._top.names[:2]) if self._top.plink and name == "FID"}
        return self._piece(sorted(columns))

    def pieces(self) -> Iterator[SampleTable]:
        """Every column, ids included, in tables with samples in rows. Call ``orient`` first."""
        if self._matrix:
            yield self._piece(sorted({0, *(j for j in map(self._top.find, self._named) if j is not None)}))
            yield from self._features(self._matrix)
        elif self._layout is not None:
            for number, block in enumerate(self._blocks(self._layout)):
                block = block.transposed() if self._transposed else block
                yield _some_columns(block, range(1, len(block.names)), block.columns[1:]) if number else block
        elif self._read is None:
            yield self._top
        else:
            width, step = len(self._top.names), max(PIECE_CELLS // self._height, 1)
            for start in range(0, width, step):
                yield self._piece(range(start, min(start + step, width)))

    def _features(self, matrix: Matrix) -> Iterator[SampleTable]:
        samples, step = self._top.columns[0], max(PIECE_CELLS // matrix.shape[0], 1)

        def piece(start: int, values: np.ndarray) -> SampleTable:
            names = matrix.feature_names[start : start + values.shape[1]].tolist()
            cells = widen(values, has_missing_code=matrix.has_missing_code).T.tolist()
            return SampleTable(
                matrix.label,
                names,
                [[*map(as_cell, column)] for column in cells],
                lambda i, j: f"{matrix.label}, sample {samples[i]!r}, {names[j]!r}",
                na_values=self._na_values,
            )

        for start, slab in matrix.slabs():
            yield from (piece(start + j, slab[:, j : j + step]) for j in range(0, slab.shape[1], step))

    def _piece(self, columns: Sequence[int]) -> SampleTable:
        return _some_columns(self._top, columns, [*map(self._read or self._top.columns.__getitem__, columns)])

    def _blocks(self, layout: TextTable) -> Iterator[SampleTable]:
        lines = layout.lines()
        while block := list(islice(lines, max(PIECE_CELLS // layout.width, _LEAST_LINES))):
            yield table_of_lines(layout, block, na_values=self._na_values)

    def _spool(self, layout: TextTable) -> None:
        """Copy the cells to a temporary file in tiles, from which a run of columns is quick to read."""
        file = self.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        numbers = [number for number, _ in layout.lines()]
        step = max(PIECE_CELLS // len(numbers), 1)
        tiles: list[list[tuple[int, int]]] = [[] for _ in range(0, layout.width, step)]
        for block in self._blocks(layout):
            for run, places in enumerate(tiles):
                tile = marshal.dumps(block.columns[run * step : (run + 1) * step])
                places.append((file.tell(), len(tile)))
                file.write(tile)
        held: dict[int, list] = {}

        def read(column: int) -> list[str]:
            run, inside = divmod(column, step)
            if run not in held:
                held.clear()
                held[run] = []
                for offset, size in tiles[run]:
                    file.seek(offset)
                    held[run].append(marshal.loads(file.read(size)))
            return [cell for tile in held[run] for cell in tile[inside]]

        self._read, self._height = read, len(numbers)
        self._top = replace(self._top, place=lambda i, j: layout.at(numbers[i], j))


def _some_columns(table: SampleTable, columns: Sequence[int], cells: list[Sequence[str]]) -> SampleTable:
    return replace(
        table,
        names=[table.names[j] for j in columns],
        columns=cells,
        place=lambda i, j: table.place(i, columns[j]),
        categorical=frozenset(i for i, j in enumerate(columns) if j in table.categorical),
        aliases={},
        notices=list(table.notices),
        without_ids=None,
    )
