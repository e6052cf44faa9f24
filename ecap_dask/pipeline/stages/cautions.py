"""Reasons to doubt a fit, each in plain words and with its cure."""

from __future__ import annotations

from ecap_dask.messages import Notice
from ecap_dask.pipeline.stages.stopping import Budget, is_doubtful
from ecap_dask.posterior.convergence import Errors
from ecap_dask.results.fields import Diagnostics
from ecap_dask.settings import USUAL_CHAINS, Settings

AT_CAP = 0.05


def cautions(
    n_candidates: int, settings: Settings, diagnostics: Diagnostics, errors: Errors, settled: bool
) -> list[str]:
    """``settled``: every column has been tested against the best model."""
    n_chains, warnings = diagnostics.n_chains, list[str]()
    if n_chains == 1 or is_doubtful(errors):
        doubt = (
            "one chain cannot be checked against another"
            if n_chains == 1
            else f"the chains still disagree (Monte Carlo error up to {errors.largest:.3f}, "
            f"split-R̂ {errors.r_hat:.2f}), so another seed can change a probability by 0.1 or more"
        )
        enough = max(4 * Budget.of(settings).chains, USUAL_CHAINS)
        text = f"More chains are needed: {doubt}. Run again with {enough} chains (--chains, or n_chains)."
        warnings.append(Notice("more-chains", text))
    if diagnostics.partial:
        planned = settings.planned_chains
        text = f"Partial result: {n_chains} of {planned} chains. Run the other parts and merge again."
        warnings.append(Notice("partial", text))
    if diagnostics.probability_at_max_size > AT_CAP and diagnostics.max_size < n_candidates:
        text = (
            f"Models at the size cap of {diagnostics.max_size} hold "
            f"{diagnostics.probability_at_max_size:.0%} of the probability. Raise max_size; but if there are "
            "many small effects, ridge regression will predict better."
        )
        warnings.append(Notice("size-cap", text))
    if not settled:
        text = "Columns were still joining the working set when its rounds ran out. Raise the memory budget."
        warnings.append(Notice("rounds", text))
    return warnings
