"""The variants that a source of LD has, to be looked up by id or by position."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.variants.places import NOWHERE, Chromosomes, keys_of


class LdVariants:
    def __init__(
        self, count: int, names: np.ndarray | None = None, table: pd.DataFrame | None = None
    ) -> None:
        """``names`` are distinct, and ``table`` has the annotations that genotype readers give."""
        self.count, self.names = count, names
        self.table = pd.DataFrame() if table is None else table
        self.aliases: np.ndarray | None = None
        """The names as they were written, if they held alleles too."""
        self.chromosomes = Chromosomes()
        self.has_positions = {"chromosome", "position"} <= set(self.table) and bool((self.keys >= 0).any())

    @property
    def has_alleles(self) -> bool:
        return "counted_allele" in self.table

    @cached_property
    def keys(self) -> np.ndarray:
        return _keys(self.table, self.chromosomes.add)

    def keys_for(self, table: pd.DataFrame) -> np.ndarray:
        """The keys that the rows of another table would have here."""
        return _keys(table, self.chromosomes.find)

    def between(self, keys: np.ndarray) -> np.ndarray:
        """The variants from the least of these keys to the greatest, ascending."""
        if not self.has_positions or not len(keys := keys[keys != NOWHERE]):
            return np.zeros(0, np.int64)
        first, stop = np.searchsorted(self.keys, [keys.min(), keys.max() + 1], sorter=self._order)
        return np.sort(self._order[first:stop])

    def named(self, names: Any) -> np.ndarray:
        """The variant of each name, or -1."""
        at = np.full(len(names), -1) if self.names is None else self._index.get_indexer(names)
        return at if self.aliases is None else np.maximum(at, pd.Index(self.aliases).get_indexer(names))

    def places(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chromosomes and positions of these variants; None and NaN for -1."""
        known = (at >= 0) & (self.keys[at] != NOWHERE)
        rows = self.table.iloc[at]
        positions = pd.to_numeric(rows["position"], errors="coerce").to_numpy(float)
        chromosomes = rows["chromosome"].astype(str).to_numpy(object, copy=True)
        chromosomes[~known] = None
        return chromosomes, np.where(known, positions, np.nan)

    def alleles(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The counted and the other allele."""
        counted, other = (
            np.array([cell.upper() if isinstance(cell, str) else "." for cell in column], dtype=object)
            for column in self.table.iloc[at].reindex(columns=["counted_allele", "other_allele"]).to_numpy().T
        )
        return counted, other

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.keys, kind="stable")

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.names, dtype=object)


def _keys(table: pd.DataFrame, code_of: Any) -> np.ndarray:
    codes, names = pd.factorize(table["chromosome"])
    positions = pd.to_numeric(table["position"], errors="coerce").to_numpy(float, na_value=np.nan)
    return keys_of(np.array([*map(code_of, names), NOWHERE])[codes], positions)
