"""Keeping a matrix of LD within the memory budget, or saying what it needs."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field

from ecap_dask.errors import EcapError
from ecap_dask.settings import USUAL_MEMORY


@dataclass
class Allowance:
    """A budget that the user set is kept. The automatic one is exceeded, with a notice beforehand."""

    memory: float | str = math.inf
    label: str = "The LD"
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

    def need_for_factor(self, matrix: int, factors: int, variants: int) -> None:
        """The factor grows with the rank, which is not known beforehand. So the need is that of full rank."""
        if matrix + factors > self._budget:
            self.need(matrix + 24 * variants**2, f"it has {variants:,} variants and a high rank")
