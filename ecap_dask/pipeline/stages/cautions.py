"""Reasons to doubt a fit, each in plain words and with its cure."""

from __future__ import annotations

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.results.result import Diagnostics
from ecap_dask.settings import Settings

_HALF_DIFFERENCE = 0.25
_AT_CAP = 0.05


def cautions(
    dataset: Dataset, diagnostics: Diagnostics, n_candidates: int, wanted_chains: int, settled: bool
) -> list[str]:
    found, n_chains, warnings = diagnostics.chains_finding_best, diagnostics.n_chains, []
    doubts = []
    if n_chains == 1:
        doubts.append("one chain cannot be checked against another")
    elif found < 2:
        doubts.append(
            f"{'only one' if found else 'none'} of the {n_chains} chains found the best model by itself"
        )
    if (diagnostics.half_difference or 0) > _HALF_DIFFERENCE:
        doubts.append(
            f"two halves of the chains differ by up to {diagnostics.half_difference:.2f} in probability"
        )
    if doubts:
        enough = max(4 * n_chains, Settings.n_chains)
        warnings.append(f"More chains are needed: {', and '.join(doubts)}. Run again with {enough} chains.")
    if diagnostics.partial:
        warnings.append(
            f"Partial result: {n_chains} of {wanted_chains} chains. Run the other parts and merge again."
        )
    if diagnostics.probability_at_max_size > _AT_CAP and diagnostics.max_size < n_candidates:
        warnings.append(
            f"Models at the size cap of {diagnostics.max_size} hold "
            f"{diagnostics.probability_at_max_size:.0%} of the probability. Raise max_size; but if there are "
            "many small effects, ridge regression will predict better."
        )
    if not settled:
        warnings.append(
            "Columns were still joining the working set when its rounds ran out. Raise the memory budget."
        )
    if len(np.unique(dataset.y)) == 2:
        warnings.append(
            f"The response {dataset.response!r} has only two values, but the model is linear and Gaussian. "
            "Read the probabilities as a ranking, and confirm the features with a logistic model."
        )
    return warnings
