"""The variants of X in the order of their positions, which count from 1."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.variants.chromosomes import HUMAN_CODES, ChromosomesSeen, Naming, plain_chromosome
from ecap_dask.data.variants.positions import positions_in, read_positions
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing, quoted
from ecap_dask.scans.options import Region

_ACCESSION = re.compile(r"N[CTW]_\d+|CM\d{6}")


class Genome:
    """The columns of X in the order of their positions."""

    def __init__(self, chromosomes: Any, positions: Any) -> None:
        """Both have shape (p,). A column that lacks either lies in no region."""
        self.chromosomes = pd.Categorical([*map(as_cell, pd.unique(chromosomes))]).take(
            pd.factorize(chromosomes, use_na_sentinel=False)[0]
        )
        self.positions = pd.to_numeric(pd.Series(positions), errors="coerce").to_numpy(float, na_value=np.nan)
        self._side = ChromosomesSeen.of(self.chromosomes, self.positions)
        self._naming = Naming.of(self._side, ChromosomesSeen(frozenset("X")))
        self._arrange(self._naming)

    def meet(self, chromosomes: Any, positions: Any = None) -> list[str]:
        """Settle what 23 to 26 are, by the places that will be asked for too. Earlier spans become void."""
        other = ChromosomesSeen.of(chromosomes, positions)
        naming, names = Naming.of(self._side, other), self._side.names | other.names
        if naming.aliases != self._naming.aliases:
            self._arrange(naming)
        self._naming = naming
        if coded := sorted(names & HUMAN_CODES.keys() & naming.aliases.keys()):
            read = ", ".join(f"{code} as {HUMAN_CODES[code]}" for code in coded)
            return [f"Read the chromosomes {read}, as PLINK numbers them in humans. If not, rename them."]
        return [f"Chromosomes 23 to 26 are taken for autosomes: {naming.against}."] if naming.against else []

    def _arrange(self, naming: Naming) -> None:
        codes, keys = pd.factorize(self.chromosomes.categories.map(naming.key))
        codes = codes[self.chromosomes.codes]
        self._order = np.lexsort((self.positions, codes))
        self._sorted = self.positions[self._order]
        edges = np.searchsorted(codes[self._order], np.arange(len(keys) + 1)).tolist()
        self.extents = {key: range(*edges[code : code + 2]) for code, key in enumerate(keys) if key}

    @classmethod
    def of(cls, matrix: Matrix, given: Any, notices: list[str]) -> Genome:
        """From the table ``given``, or else from the annotations of the matrix."""
        if given is not None:
            places = read_positions(given, "variant_positions", matrix.feature_names, notices)
            return cls(places["chromosome"], places["start"])
        return cls(*positions_in(matrix))

    def span(self, region: Region) -> range:
        """The region's variants, as places in the order of positions."""
        extent = self._extent(region.chromosome)
        positions = self._sorted[extent.start : extent.stop]
        return extent[positions.searchsorted(region.start) : positions.searchsorted(region.end, "right")]

    def columns(self, span: range) -> np.ndarray:
        """The span's columns of X, ascending."""
        return np.sort(self._order[span.start : span.stop])

    def why_empty(self, region: Region) -> str:
        if self._extent(region.chromosome):
            return f"X has no variant in {region}."
        reason = f" 23 to 26 are taken for autosomes: {against}." if (against := self._naming.against) else ""
        if any(map(_ACCESSION.match, (plain_chromosome(region.chromosome), *self.extents))):
            reason += " Name them alike in both files, as `bcftools annotate --rename-chrs` does for a VCF."
        return f"X has no chromosome {quoted(region.chromosome)}; it has {self._listed}.{reason}"

    @cached_property
    def _listed(self) -> str:
        return listing(
            [name for name in dict.fromkeys(map(plain_chromosome, self.chromosomes.categories)) if name]
        )

    def _extent(self, chromosome: str) -> range:
        key = self._naming.key(chromosome)
        if (
            self._naming.doubtful
            and {"X": "25", "25": "X"}.get(key) in self.extents
            and key not in self.extents
        ):
            raise EcapError(
                "One file has a chromosome X and the other a chromosome 25, which is either an autosome or "
                "PLINK's code for the pseudoautosomal part of the human X. If it is that, rename it to X, as "
                "`plink2 --output-chr MT` does. If it is an autosome, leave out the traits on the other one."
            )
        return self.extents.get(key, range(0))
