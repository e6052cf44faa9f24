"""Keeping a matrix of LD within the memory budget, or saying what it needs."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field

from ecap_dask.errors import EcapError
from ecap_dask.settings import USUAL_MEMORY

_FACTOR_BYTES = 24  # for each number of the LD's factor, of which a fit holds three copies


@dataclass
class Allowance:
    """A budget that the user set is kept. The automatic one is exceeded, with a notice beforehand."""

    memory: float | str = math.inf
    label: str = "The LD"
    people: float = math.inf
    """Those behind the matrix, who limit its rank."""
    notices: list[str] = field(default_factory=list)

    @property
    def _budget(self) -> float:
        return USUAL_MEMORY if self.memory == "auto" else float(self.memory)

    def need(self, size: float, why: str) -> None:
        if size <= self._budget:
            return
        wanted = f"{math.ceil(size / 1e8) / 10:g}GB" if size > 1e8 else f"{math.ceil(size / 1e6)}MB"
        text = f"{self.label} needs up to {wanted} of memory, as {why}."
        if self.memory != "auto":
            raise EcapError(
                f"{text} Give --memory {wanted}, a smaller --region, or the genotypes as --reference."
            )
        if not self.notices:
            self.notices.append(text)
            logging.getLogger("ecap_dask").info("%s", text)

    def need_for_factor(self, matrix: int, variants: int, rank: int = 0) -> None:
        """``rank`` is that found so far. The size that is asked for suffices for any that is to come."""
        if matrix + _FACTOR_BYTES * variants * rank > self._budget:
            most = min(variants, self.people) if rank <= self.people else variants
            self.need(matrix + _FACTOR_BYTES * variants * most, f"it has {variants:,} variants here")
