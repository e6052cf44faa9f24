"""Reasons to doubt a fit, each in plain words and with its cure."""

from __future__ import annotations

from ecap_dask.results.fields import Diagnostics
from ecap_dask.settings import Settings

_SLACK = 1.1  # over the tolerated error: three runs then differ by 0.1 often enough to matter
AT_CAP = 0.05


def cautions(
    n_candidates: int,
    settings: Settings,
    diagnostics: Diagnostics,
    tolerated_error: float,
    lone_best: bool,
    settled: bool,
) -> list[str]:
    """``lone_best``: the answer rests on a model that hardly any chain came near."""
    found, n_chains, warnings = diagnostics.chains_finding_best, diagnostics.n_chains, []
    doubts = []
    if n_chains == 1:
        doubts.append("one chain cannot be checked against another")
    elif lone_best:
        few = ("none", "only one", "only two")[found]
        doubts.append(f"{few} of the {n_chains} chains found the best model unaided")
    if n_chains > 1 and diagnostics.monte_carlo_error > _SLACK * tolerated_error:
        doubts.append(
            f"probabilities have a Monte Carlo error of up to {diagnostics.monte_carlo_error:.2f}, "
            "so another seed can change them by 0.1 or more"
        )
    if doubts:
        enough = max(4 * n_chains, Settings.n_chains)
        warnings.append(
            f"More chains are needed: {', and '.join(doubts)}. "
            f"Run again with {enough} chains (--chains, or n_chains)."
        )
    if diagnostics.partial:
        warnings.append(
            f"Partial result: {n_chains} of {settings.n_chains} chains. Run the other parts and merge again."
        )
    if diagnostics.probability_at_max_size > AT_CAP and diagnostics.max_size < n_candidates:
        warnings.append(
            f"Models at the size cap of {diagnostics.max_size} hold "
            f"{diagnostics.probability_at_max_size:.0%} of the probability. Raise max_size; but if there are "
            "many small effects, ridge regression will predict better."
        )
    if not settled:
        warnings.append(
            "Columns were still joining the working set when its rounds ran out. Raise the memory budget."
        )
    return warnings
