"""Fits and stores of release 0.2, which recorded no ploidy on X, Y and MT.

It counted a haploid call as 0 or 1 in VCF Zarr, and in a wholly haploid file, whose ploidy it gave as 1.
Today a haploid call is always 0 or 2.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

NOTICES = {
    "halved": "The fit is from release 0.2, so haploid calls of {count} were counted 0 or 1, as it read VCF "
    "Zarr: {names}. If it was fitted on PLINK files, that is wrong: fit again.",
    "unsure": "The fit or {label} is from release 0.2, which counted haploid calls as 0 or 1 in VCF Zarr and "
    "as 0 or 2 elsewhere. If just one of them came from VCF Zarr, make it again: it affects {names}.",
}


def fitted_on_plink(notices: Sequence[str]) -> bool:
    """Until release 0.4, only a fit's notices showed which file it came from."""
    return any(".bed" in notice for notice in notices)


def current_ploidy(recorded: int | None) -> tuple[int, int]:
    """The highest count on today's scale, and the factor from the recorded scale to today's."""
    return (2, 2) if recorded == 1 else (2 if recorded is None else recorded, 1)


def scale_is_unknown(ploidy: int | None, may_be_haploid: bool, from_plink: bool) -> bool:
    return ploidy is None and may_be_haploid and not from_plink


def as_then_counted(counts: Any, fit_is_old: bool, matrix: Any, column: int) -> tuple[Any, str]:
    """The new samples' counts of a variant whose scale is unknown on one side; and a key of ``NOTICES``."""
    if not (fit_is_old and hasattr(matrix, "haploid_calls")):
        return counts, "unsure"
    haploid = matrix.haploid_calls(column)
    return counts / (1 + haploid), "halved" if haploid.any() else ""
