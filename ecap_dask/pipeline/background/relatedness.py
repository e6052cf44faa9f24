"""Whether X holds genotypes, and whether these show samples that are related or structured.

Unlinked variants are uncorrelated among unrelated samples. Their mean χ², less 1, is the variance of the true
kinship's eigenvalues, and h times that is the inflation of every test. A cohort of sib pairs has 0.25.
"""

from __future__ import annotations

import numpy as np

from ecap_dask.data.derived.fills import unfilled
from ecap_dask.data.matrix import Matrix
from ecap_dask.pipeline.background.kinship import evenly
from ecap_dask.pipeline.passes import standardised

LEAST_FEATURES = 100  # fewer are not "many", and a background of them would hide their effects
_EXCESS, _STANDARD_ERRORS = 0.1, 5.0
_RUNS, _IN_A_RUN = 24, 12  # on each side, so that few chunks are read
_LINKED = 0.1  # a mean squared correlation that only linkage gives
_DECAY = 2.5  # of the mean squared correlation, from a tenth of a locus to over half
_LEVELS = 7  # of a hexaploid
_BEYOND_A_LOCUS = 5000  # linked variants
FAR = 10_000_000  # bases


def are_dosages(matrix: Matrix, columns: np.ndarray) -> bool:
    """Counts or dosages of an allele, from 0 to 2."""
    if "counted_allele" in matrix.annotations:
        return True
    values = unfilled(matrix).take_floats(_four_runs(columns))
    values = values[~np.isnan(values)]
    return bool((np.abs(values - 1) < 1.01).all() and (np.abs(values - values.round()) < 0.1).mean() > 0.5)


def are_genotypes(matrix: Matrix, columns: np.ndarray) -> bool:
    """Also where they are centred, scaled or polyploid: then most columns take only a few values."""
    if are_dosages(matrix, columns):
        return True
    ascending = np.sort(unfilled(matrix).take_floats(_four_runs(columns)), axis=0)
    levels = (np.diff(ascending, axis=0) > 0).sum(axis=0) + 1
    return bool(np.median(levels) <= min(_LEVELS, matrix.shape[0] // 4))


def _four_runs(columns: np.ndarray) -> np.ndarray:
    """Of neighbours, so that few chunks are read and yet no one stretch decides."""
    starts = np.arange(1, 5) * len(columns) // 5
    return np.unique(columns[np.minimum(starts[:, None] + np.arange(12), len(columns) - 1)])


def is_one_locus(matrix: Matrix, rows: np.ndarray, basis: np.ndarray, columns: np.ndarray) -> bool:
    """Whether linkage reaches over a tenth of these columns, and so would pass for relatedness.

    In a genome, a tenth of the way is another chromosome.
    """
    if {"chromosome", "position"} <= set(matrix.annotations):
        ends = matrix.annotations.iloc[columns[[len(columns) // 5, -1 - len(columns) // 5]]]
        first, last = ends["position"]
        if ends["chromosome"].nunique() > 1 or (ends["position"].dtype.kind in "iuf" and last - first > FAR):
            return False
    elif len(columns) >= _BEYOND_A_LOCUS:
        return False
    values = standardised(matrix, rows, basis, evenly(columns, 120))[0]
    places = np.arange(len(values)) / len(values)
    squares, lags = (values @ values.T) ** 2, np.abs(places[:, None] - places)
    near, far = squares[(lags >= 0.05) & (lags < 0.15)], squares[lags > 0.5]
    return len(near) == 0 or bool(near.mean() > min(_DECAY * far.mean(), _LINKED + 1 / len(rows)))


def are_related(matrix: Matrix, rows: np.ndarray, basis: np.ndarray, columns: np.ndarray) -> bool:
    """Beyond the covariates, by variants from the two ends of ``columns``, in the genome's order."""
    side, n = 2 * len(columns) // 5, len(rows)
    if side < _IN_A_RUN:
        return False
    step = max(min(matrix.chunk_columns, side // _RUNS) // _IN_A_RUN, 1)
    places = np.unique((np.arange(_RUNS)[:, None] * side // _RUNS + step * np.arange(_IN_A_RUN)) % side)
    sides = []
    for chosen in (np.sort(columns[places]), np.sort(columns[-1 - places])):
        parts = np.array_split(chosen, len(chosen) * n // 2**21 + 1)
        values = np.vstack(
            [standardised(matrix, rows, basis, p)[0].astype(np.float32) for p in parts if len(p)]
        )
        # A variant with a few carriers says little, and two of them can coincide.
        sides.append(values[((values**4).sum(axis=1) < 0.1) & values.any(axis=1)])
    first, last = sides
    if min(len(first), len(last)) < 10:
        return False
    excess = ((first @ last.T) ** 2).mean() * (n - len(basis) - 1) - 1
    variance = 2 * np.prod([((each @ each.T) ** 2).mean() for each in sides])
    return bool(excess > max(_EXCESS, _STANDARD_ERRORS * np.sqrt(variance)))


def warning(reason: str, cure: str) -> str:
    return (
        f"The samples are related or structured beyond their covariates, but {reason}. Features that only "
        f"mark a family or a population can then pass for sure effects. {cure}"
    )
