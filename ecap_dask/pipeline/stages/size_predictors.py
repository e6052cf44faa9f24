"""What may tell the size of a sample's error. A fit weights by it, and a scan permutes within its strata."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ecap_dask.model.contrasts import product
from ecap_dask.model.error_model.sizes import absolute_sizes, standardised
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.background.kinship import spread_out
from ecap_dask.pipeline.stages.leading import entry_threshold, read_standardised, strongest_columns
from ecap_dask.pipeline.stages.statistics import Statistics

_TO_TEST, _TO_FIT = 48, 384  # columns that show the samples' structure
_COMPONENTS = 3
_IN_FAMILIES = 0.005  # the chance that sizes seem to run in families


@dataclass(frozen=True)
class SizePredictors:
    """Also has the features that may belong in the mean."""

    statistics: Statistics
    background: Background
    found: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """Columns that a search has pointed to."""

    @property
    def threshold(self) -> float:
        return entry_threshold(self.statistics)

    @cached_property
    def candidates(self) -> np.ndarray:
        return read_standardised(self.statistics, np.union1d(strongest_columns(self.statistics), self.found))

    def predictors(self, errors: np.ndarray, thorough: bool) -> dict[str, np.ndarray]:
        dataset = self.statistics.dataset
        found = {"structure": self._fine_structure if thorough else self._structure(_TO_TEST)}
        if dataset.covariates.size:
            found["covariates"] = dataset.covariates.T
        if dataset.weights is not None:
            logs = np.log(dataset.weights)
            found["weights"] = np.array([logs, (logs - logs.mean()) ** 2])
        if thorough:
            found["relatives"] = self.among_relatives(errors)
        return found

    def among_relatives(self, errors: np.ndarray, with_own: bool = False) -> np.ndarray:
        """The sizes of each sample's relatives and group, as rows; none unless sizes run in families."""
        sizes, contrasts, rows = absolute_sizes(errors), self.background.contrasts, []
        if len(vectors := self.background.eigenvectors):
            values, along = contrasts.eigenvalues[: len(vectors)], product(sizes, vectors.T)
            excess = values - contrasts.eigenvalues[-1]
            own = np.einsum("j,ji,ji->i", excess.astype(vectors.dtype), vectors, vectors)
            others = product(along * excess, vectors) - own * sizes
            rows.append([others, product(along * np.maximum(values - 1, 0), vectors)])
        if (groups := contrasts.noise.groups) is not None:
            totals, counts = np.bincount(groups, sizes)[groups], np.bincount(groups)[groups]
            rows.append([(totals - sizes) / counts, totals / counts])
        both = np.reshape(rows, (-1, 2, len(sizes)))
        z = standardised(both[:, 0]) @ sizes * np.sqrt(len(sizes) / 2)  # each pair counts twice
        return both[z > -ndtri(_IN_FAMILIES), int(with_own)]

    @cached_property
    def _fine_structure(self) -> np.ndarray:
        return self._structure(_TO_FIT)

    def _structure(self, count: int) -> np.ndarray:
        """How unusual each sample's features are, and its place along the leading components.

        These show a group that no covariate labels, such as another ancestry.
        """
        values = read_standardised(self.statistics, spread_out(self.statistics.usable, count))
        if self.background.has_kinship:
            components = self.background.eigenvectors[:_COMPONENTS]
        else:
            components = _leading_components(values)
        return np.vstack([np.log(np.einsum("ij,ij->j", values, values) + 0.1 / values.shape[1]), components])


def _leading_components(values: np.ndarray) -> np.ndarray:
    """Roughly, by a few power steps from waves over the samples. A whole decomposition costs far more."""
    components = np.cos(np.outer(np.arange(1, _COMPONENTS + 1), np.arange(values.shape[1]) * 0.7))
    for _ in range(4):
        components = (components @ values.T) @ values
    return np.linalg.qr(components.T)[0].T
