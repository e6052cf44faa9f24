"""The standard table in an Arrow file, in small batches that can be found by position.

Each block is sorted as it is written, so a region is quick to find even if the file was in no order.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ecap_dask.data.variants.places import NOWHERE, Chromosomes, keys_of

BATCH_ROWS = 2**12


@dataclass(frozen=True)
class SortedRows:
    file: str | bytes
    """A path, or the content itself."""
    chromosomes: list[str]
    batches: list[tuple[int, int, float]]
    """Of each: its first and last key, and its largest |z|."""
    rows: int
    placed: int
    traits: dict[str, list[int]]
    """The batches that hold each, if the table has that column."""

    def between(self, first: int, last: int) -> list[int]:
        """The batches that may have such keys."""
        return [j for j, (low, high, _) in enumerate(self.batches) if low <= last and high >= first]

    def tables(self, chosen: Iterable[int] | None = None) -> Iterator[pa.Table]:
        """The batches, a few at a time; at least one table, which may be empty."""
        numbers = list(range(len(self.batches)) if chosen is None else chosen)
        with pa.OSFile(self.file) if isinstance(self.file, str) else pa.BufferReader(self.file) as file:
            reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
            for start in range(0, max(len(numbers), 1), 32):
                batches = [reader.get_batch(number) for number in numbers[start : start + 32]]
                yield pa.Table.from_batches(batches, reader.schema)


def write_sorted(tables: Iterable[pa.Table], path: str | None) -> SortedRows:
    """Into memory, if there is no ``path``."""
    chromosomes, batches, rows, placed = Chromosomes(), list[tuple[int, int, float]](), 0, 0
    options = pa.ipc.IpcWriteOptions(compression="lz4" if path else None, use_threads=False)
    writer: Any = None
    traits: dict[str, list[int]] = {}
    with pa.OSFile(path, "wb") if path else pa.BufferOutputStream() as sink:
        for table in tables:
            names = table["trait"].unique().to_pylist() if "trait" in table.schema.names else []
            traits |= {name: [] for name in names if name not in traits}  # in the order of the file
            table, keys = _sorted(table, chromosomes)
            writer = writer or pa.ipc.new_file(sink, table.schema, options=options)
            sizes = np.nan_to_num(np.abs(table["z"].to_numpy()))
            for start in range(0, len(table), BATCH_ROWS):
                part = slice(start, start + BATCH_ROWS)
                writer.write_table(table[part])
                for name in table["trait"][part].unique().to_pylist() if names else ():
                    traits[name].append(len(batches))
                batches.append((int(keys[start]), int(keys[part][-1]), float(sizes[part].max())))
            rows, placed = rows + len(table), placed + int((keys != NOWHERE).sum())
        writer.close()
        return SortedRows(
            path or sink.getvalue().to_pybytes(), chromosomes.names, batches, rows, placed, traits
        )


def _sorted(table: pa.Table, chromosomes: Chromosomes) -> tuple[pa.Table, np.ndarray]:
    """With a ``key``, and one spelling of each chromosome."""
    encoded = pc.dictionary_encode(table["chromosome"].combine_chunks().fill_null(""))
    codes = np.array([*map(chromosomes.add, encoded.dictionary.to_pylist())])[encoded.indices.to_numpy()]
    keys = keys_of(codes, table["position"].to_numpy())
    names = pa.array(chromosomes.names, pa.string()).take(pa.array(codes, mask=codes < 0))
    table = table.set_column(1, "chromosome", names).append_column("key", pa.array(keys))
    if (np.diff(keys) < 0).any():
        order = np.argsort(keys, kind="stable")
        table, keys = table.take(order), keys[order]
    return table.combine_chunks(), keys
